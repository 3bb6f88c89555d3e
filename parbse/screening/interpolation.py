"""The dielectric matrix between the q-points of a coarse table.

ε⁻¹ is not smooth at q = 0. The response χ̄ that only the short-ranged part of v screens is smooth, and in a
sheet it does not depend on the vacuum. So χ̄ is interpolated linearly, but for its head -q² α(q), which
follows `SmallQ`. The long-ranged screening is then restored with the exact v at each q. The table is
reproduced at its own points.

Linear interpolation misses χ̄'s curvature, which costs LiF's exciton 30 meV from a 6³ table. So in the RPA's own bulk
tables each corner adds half of what its gradient predicts, which is exact for a quadratic. A sheet gains nothing by
that, and other codes' tables have q = 0 along one direction only.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.response.dyson import dyson, hermitian
from parbse.screening.small_q import SmallQ
from parbse.screening.table_grid import TableGrid

CACHE_BYTES = 2**27  # for the table's q-points
FEWEST_CACHED = 64  # q-points, however large they are
INWARD = 0.97  # this factor moves a point off the zone boundary

Parts = tuple[np.ndarray, np.ndarray, float] | None


class DielectricInterpolation:
    """ε⁻¹ at any q ≠ 0 of the first zone, on the G-vectors that the table has at q = 0."""

    def __init__(self, coarse: TableGrid, small_q: SmallQ) -> None:
        self._coarse = coarse
        self._small_q = small_q
        self._coulomb = coarse.coulomb
        self._vectors = coarse.at_zero[0]
        self._zero = int(locate(np.zeros(3, int), self._vectors))
        self._long_g = self._coulomb.long_ranged(self._vectors)
        cached = lru_cache(max(FEWEST_CACHED, CACHE_BYTES // (40 * len(self._vectors) ** 2)))
        # Caching methods would make reference cycles, which keep the files open after the run.
        self._node = cached(partial(_smooth_parts, coarse, small_q))
        self._gradient = cached(partial(_differences, self._node, coarse.grid.steps))
        self._curved = coarse.table.optical is not None and self._coulomb.dimension == 3
        self._to_steps_xi = np.linalg.inv(coarse.grid.steps)

    def __call__(self, q: np.ndarray) -> np.ndarray:
        """Return ε⁻¹ at q."""
        chi_gg, slope = self._blend(q)
        zero = self._zero
        head = -self._small_q.susceptibility(q, slope)
        # A sheet's in-plane response is this head times its profile along z on either side.
        profile_g = np.eye(len(chi_gg))[zero]
        if chi_gg[zero, zero].real < 0:
            profile_g = self._long_g * chi_gg[:, zero] / chi_gg[zero, zero]
        chi_gg += (head - chi_gg[zero, zero]) * np.outer(profile_g, profile_g.conj())
        root_g = np.sqrt(self._coulomb(q + self._vectors))
        return np.eye(len(chi_gg)) + dyson(root_g[:, None] * chi_gg * root_g, self._long_g, 1)

    def _blend(self, q: np.ndarray) -> tuple[np.ndarray, float]:
        """Return χ̄ and the slope y at q. Each element is interpolated between the corners that have it."""
        shape = (len(self._vectors),) * 2
        chi_gg = np.zeros(shape, complex)
        weight_gg = np.zeros(shape)
        slope = 0.0
        bend_p = np.zeros(2 * chi_gg.size, np.float32)
        # A point of the table on the zone boundary is its own only corner, and may have the G-vectors of its image
        # across the zone. What it lacks comes from further in, as it does for the points next to it.
        for point, scale in ((q, 1.0), (INWARD * q, 1e-9)):
            for corner, share in self._coarse.grid.stencil.corners(point).items():
                if (node := self._node(corner)) is not None:
                    weight_gg += scale * share * node[0]
                    chi_gg += scale * share * node[1]
                    if self._curved:
                        offset_i = scale * share / 2 * (point - corner) @ self._to_steps_xi
                        bend_p += offset_i.astype(np.float32) @ self._gradient(corner)
                    slope += scale * share * node[2]
            if weight_gg.all():
                break
        chi_gg += bend_p.view(np.complex64).reshape(shape)
        total = weight_gg[self._zero, self._zero]
        return chi_gg / np.where(weight_gg > 0, weight_gg, 1), slope / total if total else self._small_q.slope_at_zero


def _differences(
    parts: Callable[[tuple[float, ...]], Parts], steps_ix: np.ndarray, node: tuple[float, ...]
) -> np.ndarray:
    """Return the finite differences of χ̄ along each step of the table, each flattened to real numbers.

    They are central, or one-sided where a neighbour lacks an element.
    """
    own = parts(node)
    assert own is not None
    total_igg = np.zeros((3, *own[1].shape), complex)
    count_igg = np.zeros((3, *own[1].shape))
    for (i, step), sign in product(enumerate(steps_ix), (1, -1)):
        if (step % 1).any() and (other := parts(tuple((node + sign * step).round(10) + 0.0))) is not None:
            total_igg[i] += sign * (own[0] & other[0]) * (other[1] - own[1])
            count_igg[i] += own[0] & other[0]
    return (total_igg / count_igg.clip(1)).astype(np.complex64).reshape(3, -1).view(np.float32)


def _smooth_parts(coarse: TableGrid, small_q: SmallQ, node: tuple[float, ...]) -> Parts:
    """Return which elements of χ̄ a grid point has, χ̄ and the slope y, or None if the point gives no head."""
    q = coarse.grid.snap(np.array(node))
    coulomb = coarse.coulomb
    wanted_gx = coarse.at_zero[0]
    vectors_gx, inverse_gg = coarse.at(q)
    # Outside the first zone the stored G-set is shifted, and lacks some of ours.
    position_g = locate(wanted_gx, vectors_gx)
    zero = int(locate(np.zeros(3, int), wanted_gx))
    if position_g[zero] < 0 or (q.any() and not (q % 1).any()):
        return None
    if not q.any():
        return (*coarse.smooth_at_zero, small_q.slope_at_zero)
    response_gg = dyson(hermitian(inverse_gg) - np.eye(len(inverse_gg)), coulomb.long_ranged(vectors_gx), -1)
    root_g = np.where(position_g >= 0, np.sqrt(coulomb(q + wanted_gx)), np.inf)
    chi_gg = response_gg[np.ix_(position_g, position_g)] / np.outer(root_g, root_g)
    return np.outer(position_g >= 0, position_g >= 0), chi_gg, float(small_q.slope(q, coarse.polarisability(q)))
