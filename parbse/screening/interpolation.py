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
        self.coarse = coarse
        self.small_q = small_q
        self._coulomb = coarse.coulomb
        self._vectors = coarse.at_zero[0]
        self._zero = int(locate(np.zeros(3, int), self._vectors))
        self._long_g = self._coulomb.long_ranged(self._vectors)
        cached = lru_cache(max(FEWEST_CACHED, CACHE_BYTES // (40 * len(self._vectors) ** 2)))
        # Caching methods would make reference cycles, which keep the files open after the run.
        self._node = cached(partial(_smooth_parts, coarse, small_q))
        self._gradient = cached(partial(_differences, self._node, coarse.grid.steps))
        self.curved = coarse.table.optical is not None and self._coulomb.dimension == 3
        self._to_steps_xi = np.linalg.inv(coarse.grid.steps)

    def __call__(self, q: np.ndarray) -> np.ndarray:
        """Return ε⁻¹ at q."""
        coulomb_g = self._coulomb(q + self._vectors)
        return _scaled(self._response(q, coulomb_g), np.sqrt(coulomb_g), 1.0)

    def screened(self, q: np.ndarray) -> np.ndarray:
        """Return W = v + v χ v at q."""
        coulomb_g = self._coulomb(q + self._vectors)
        return _scaled(self._response(q, coulomb_g), coulomb_g, coulomb_g)

    def at_corner(self, corner: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray | None, float]:
        """Return χ̄ at a point of the table's lattice, its differences along the steps if they are used, and the slope.

        What a point outside the first zone lacks is taken from the zone's boundary, on the way to it.
        """
        node = self._node(corner)
        if node is None or not node[0].all():
            chi_gg, slope = self._blend(self._coulomb.lattice.within_zone(np.array(corner)))
            if node is None:
                return chi_gg, None, slope
            node = node[0], np.where(node[0], node[1], chi_gg), node[2]
        differences_igg = self._gradient(corner).view(np.complex64).reshape(3, *node[1].shape) if self.curved else None
        return node[1], differences_igg, node[2]

    def _response(self, q: np.ndarray, coulomb_g: np.ndarray) -> np.ndarray:
        """Return the fully screened χ at q. It works in place, as passes over the matrix take most of the time."""
        from scipy.linalg.blas import zgemm

        chi_gg, slope = self._blend(q)
        long_l = np.flatnonzero(self._long_g)
        set_head(chi_gg, long_l, self._zero, np.asarray(self.small_q.susceptibility(q, slope)))
        coulomb_l = coulomb_g[long_l, None]
        block_ll = np.eye(len(long_l)) - coulomb_l * chi_gg[np.ix_(long_l, long_l)]
        rows_lg = np.linalg.solve(block_ll, coulomb_l * chi_gg[long_l])
        return zgemm(1, rows_lg.T, chi_gg[:, long_l].T, 1, chi_gg.T, overwrite_c=True).T

    def _blend(self, q: np.ndarray) -> tuple[np.ndarray, float]:
        """Return χ̄ and the slope y at q. Each element is interpolated between the corners that have it."""
        from scipy.linalg.blas import zaxpy

        size = len(self._vectors)
        chi_gg = np.zeros((size, size), complex)
        has_cg = np.zeros((0, size))  # which G-vectors each corner has
        share_c = np.zeros(0)
        slope = 0.0
        bend_p = np.zeros(2 * chi_gg.size * self.curved, np.float32)
        # A point of the table on the zone boundary is its own only corner, and may have the G-vectors of its image
        # across the zone. What it lacks comes from further in, as it does for the points next to it.
        for point, scale in ((q, 1.0), (INWARD * q, 1e-9)):
            for corner, share in self.coarse.grid.stencil.corners(point).items():
                if (node := self._node(corner)) is not None:
                    has_cg = np.vstack([has_cg, node[0].diagonal()])
                    share_c = np.append(share_c, scale * share)
                    zaxpy(node[1].reshape(-1), chi_gg.reshape(-1), a=scale * share)
                    if self.curved:
                        offset_i = scale * share / 2 * (point - corner) @ self._to_steps_xi
                        bend_p += offset_i.astype(np.float32) @ self._gradient(corner)
                    slope += scale * share * node[2]
            if has_cg.all(axis=1).any() or np.all(has_cg.T @ has_cg):
                break
        if self.curved:
            chi_gg += bend_p.view(np.complex64).reshape(size, size)
        total = share_c.sum()
        if not (has_cg.all() and abs(total - 1) < 1e-12):
            weight_gg = has_cg.T * share_c @ has_cg
            chi_gg *= 1 / np.where(weight_gg > 0, weight_gg, 1)
        return chi_gg, slope / total if total else self.small_q.slope_at_zero


def set_head(chi_gg: np.ndarray, long_l: np.ndarray, zero: int, susceptibility: np.ndarray) -> None:
    """Give χ̄, or each of a stack of them, the head -`susceptibility`. `zero` is the place of G = 0.

    A sheet's in-plane response is this head times its profile along z on either side.
    """
    old = chi_gg[..., zero, zero, None]
    sound = old.real < 0
    profile_l = np.where(sound, chi_gg[..., long_l, zero] / np.where(sound, old, 1), long_l == zero)
    change_l = (-susceptibility[..., None] - old) * profile_l
    chi_gg[..., long_l[:, None], long_l] += change_l[..., None] * profile_l[..., None, :].conj()


def _scaled(matrix_gg: np.ndarray, factor_g: np.ndarray, diagonal_g: np.ndarray | float) -> np.ndarray:
    """Multiply a complex matrix in place by a real factor on either side, and add to its diagonal."""
    parts_gp = matrix_gg.view(float)
    parts_gp *= factor_g[:, None]
    parts_gp *= np.repeat(factor_g, 2)
    matrix_gg.reshape(-1)[:: len(matrix_gg) + 1] += diagonal_g
    return matrix_gg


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
    response_gg = dyson(hermitian(inverse_gg) - np.eye(len(inverse_gg)), -1.0 * coulomb.long_ranged(vectors_gx))
    root_g = np.where(position_g >= 0, np.sqrt(coulomb(q + wanted_gx)), np.inf)
    chi_gg = response_gg[np.ix_(position_g, position_g)] / np.outer(root_g, root_g)
    return np.outer(position_g >= 0, position_g >= 0), chi_gg, float(small_q.slope(q, coarse.polarisability(q)))
