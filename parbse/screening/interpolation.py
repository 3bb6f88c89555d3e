"""The dielectric matrix between the q-points of a coarse table.

ε⁻¹ is not smooth at q = 0. The response χ̄ that only the short-ranged part of v screens is smooth, and in a
sheet it does not depend on the vacuum. So χ̄ is interpolated linearly, but for its head -q² α(q), which
follows `SmallQ`. The long-ranged screening is then restored with the exact v at each q. The table is
reproduced at its own points.
"""

import itertools
from functools import lru_cache

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.screening.small_q import SmallQ
from parbse.screening.table import TableGrid, dyson

REMEMBERED = 64  # points of the table

Node = tuple[np.ndarray, np.ndarray, float]


class DielectricInterpolation:
    """ε⁻¹ at any q ≠ 0 of the first zone, on the G-vectors that the table has at q = 0."""

    def __init__(self, coarse: TableGrid, small_q: SmallQ) -> None:
        self._coarse, self._small_q, self._coulomb = coarse, small_q, coarse.table.coulomb
        self._vectors = coarse.at_zero[0]
        self._zero = int(locate(np.zeros(3, int), self._vectors))
        self._long_g = self._coulomb.long_ranged(self._vectors)
        self._node = lru_cache(REMEMBERED)(self._smooth_parts)

    def __call__(self, q: np.ndarray) -> np.ndarray:
        chi_gg, slope = self._blend(q)
        zero, length = self._zero, self._coulomb.lattice.length(q)
        head = -(length**2) / (self._small_q.inverse_limit(q) + slope * length**self._small_q.power)
        # A sheet's in-plane response is this head times its profile along z on either side.
        profile_g = np.eye(len(chi_gg))[zero]
        if chi_gg[zero, zero].real < 0:
            profile_g = self._long_g * chi_gg[:, zero] / chi_gg[zero, zero]
        chi_gg += (head - chi_gg[zero, zero]) * np.outer(profile_g, profile_g.conj())
        root_g = np.sqrt(self._coulomb(q + self._vectors))
        return np.eye(len(chi_gg)) + dyson(root_g[:, None] * chi_gg * root_g, self._long_g, 1)

    def _blend(self, q: np.ndarray) -> tuple[np.ndarray, float]:
        """χ̄ and the slope y, each element from those corners of the cell that have it."""
        steps = q * self._coarse.grid.shape
        base = np.floor(steps + 1e-9).astype(int)
        shape = (len(self._vectors),) * 2
        chi_gg, weight_gg, slope = np.zeros(shape, complex), np.zeros(shape), 0.0
        for corner in itertools.product((0, 1), repeat=3):
            share = np.prod(np.where(corner, steps - base, 1 - steps + base))
            if share > 1e-8 and (node := self._node(tuple(base + corner))) is not None:
                weight_gg += share * node[0]
                chi_gg += share * node[1]
                slope += share * node[2]
        total = weight_gg[self._zero, self._zero]
        return chi_gg / np.where(weight_gg > 0, weight_gg, 1), slope / total if total else self._small_q.slope_at_zero

    def _smooth_parts(self, node: tuple[int, ...]) -> Node | None:
        """Which elements a grid point has, χ̄ there, and y; None if it is of no use."""
        coarse, zero = self._coarse, self._zero
        q = np.array(node) / coarse.grid.shape
        vectors_gx, inverse_gg = coarse.at(q)
        # Outside the first zone the stored G-set is shifted, and lacks some of ours.
        position_g = locate(self._vectors, vectors_gx)
        if position_g[zero] < 0 or (q.any() and not (q % 1).any()):
            return None
        response_gg = (inverse_gg + inverse_gg.conj().T) / 2 - np.eye(len(inverse_gg))
        response_gg = dyson(response_gg, self._coulomb.long_ranged(vectors_gx), -1)[np.ix_(position_g, position_g)]
        coulomb_g = self._coulomb((q if q.any() else coarse.table.approach) + self._vectors)
        known_g = (position_g >= 0) & (coulomb_g > 0)
        root_g = np.sqrt(np.where(known_g, coulomb_g, np.inf))
        chi_gg = response_gg / np.outer(root_g, root_g)
        if q.any():
            return np.outer(known_g, known_g), chi_gg, float(self._small_q.slope(q, coarse.polarisability(q)))
        chi_gg[zero, :] = chi_gg[:, zero] = 0
        return np.outer(known_g, known_g), chi_gg, self._small_q.slope_at_zero
