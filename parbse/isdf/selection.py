"""Four ways to choose interpolation points."""

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.crystal.mesh import Mesh
from parbse.isdf.sampling import EXHAUSTED, Moments

# Points that are nearly explained often lower the error most, but make the terms of the fit cancel, which
# amplifies rounding. Below this share, only the least explained points may be chosen.
NEARLY_EXPLAINED = 1e-6
LLOYD_STEPS = 12
# The residuals are updated after so many points, or when they have shrunk by this factor.
DEFERRED = 32
SHRUNK = 1e-3


class Factor:
    """A partial Cholesky factorisation of the Gram matrix, for up to `most` points. Any leading part of it is one too.

    The next point is that with the largest residual, as in QRCP, or with `weight_g` that which most lowers the weighted
    error of the Fourier components. If `among` is given, only those candidates may be chosen. Each rank scores its own
    candidates, and all get the factor.
    """

    def __init__(
        self, moments: Moments, most: int, weight_g: np.ndarray | None = None, among: np.ndarray | None = None
    ) -> None:
        self.moments = moments
        self._weighted = weight_g is not None
        local_i = moments.local_i
        self._residual_i = moments.gram_ic[np.arange(len(local_i)), local_i] * (
            among is None or np.isin(local_i, among)
        )
        # Symmetry makes exact ties, which rounding would break differently for each rank count.
        self._tilt_i = 1 + 1e-3 * np.random.default_rng(0).random(len(moments.candidates_c))[local_i]
        self.chosen_m: list[int] = []  # indices into the candidates
        self.lower_mm = np.zeros((most, most))
        self._lower_mi = np.zeros((most, len(local_i)))
        self.projection_mt = np.zeros((most, len(moments.power_t)))  # the targets in the points' orthonormal basis
        self._left = _Covariances(moments, self._lower_mi, self.projection_mt, weight_g)
        self.spanned = False

    def grow(self, count: int) -> int:
        """Choose points until there are `count` or they span the products, and return how many are to be used."""
        while len(self.chosen_m) < min(count, len(self.lower_mm)) and not self.spanned:
            self._add()
        return min(count, len(self.chosen_m))

    def _add(self) -> None:
        """Choose the next pivot among all ranks' candidates, and add its column to the factor."""
        moments = self.moments
        comm = self.moments.comm
        left = self._left
        m = len(self.chosen_m)
        residual_i = self._residual_i
        lower_mi = self._lower_mi
        share_i = residual_i / moments.variance_i
        if (worst := comm.maxloc(share_i.max(initial=0))[0]) <= EXHAUSTED:
            self.spanned = True
            return
        left.catch_up(m, worst)
        usable_i = share_i > max(EXHAUSTED, min(worst / 4, NEARLY_EXPLAINED))
        score_i = left.squared_i / np.where(usable_i, residual_i, 1) if self._weighted else residual_i
        score_i = np.where(usable_i, score_i * self._tilt_i, -np.inf)
        owner = comm.maxloc(score_i.max(initial=-np.inf))[1]
        message = np.empty(2 + m + len(moments.power_t))
        if owner == comm.rank:
            best = int(np.argmax(score_i))
            root = np.sqrt(residual_i[best])
            message[:] = np.hstack([moments.local_i[best], lower_mi[:m, best], root, left.row(best, m) / root])
            residual_i[best] = 0
        comm.bcast_array(message, owner)
        pivot = int(message[0])
        self.chosen_m.append(pivot)
        self.lower_mm[m, : m + 1], self.projection_mt[m] = np.split(message[1:], [m + 1])
        lower_mi[m] = (moments.gram_ic[:, pivot] - self.lower_mm[m, :m] @ lower_mi[:m]) / self.lower_mm[m, m]
        residual_i -= lower_mi[m] ** 2
        left.remove(m)


class _Covariances:
    """The covariances of the residuals at this rank's candidates and at the targets, and their weighted squares.

    They lag some points behind, because one matrix product is far quicker than an update for each point.
    """

    def __init__(
        self, moments: Moments, lower_mi: np.ndarray, projection_mt: np.ndarray, weight_g: np.ndarray | None
    ) -> None:
        self._lower_mi = lower_mi
        self._projection_mt = projection_mt
        self._left_it = moments.cross_it.copy()
        self._weight_t = None if weight_g is None else np.pad(weight_g, (0, len(moments.power_t) - len(weight_g)))
        self._done = 0
        self._worst = np.inf
        self.squared_i = np.zeros(len(self._left_it))

    def catch_up(self, m: int, worst: float) -> None:
        """Apply the deferred updates up to point `m`, if they are many or the residuals have shrunk much."""
        if m - self._done >= DEFERRED or worst < SHRUNK * self._worst:
            self._left_it -= self._lower_mi[self._done : m].T @ self._projection_mt[self._done : m]
            self._done = m
            self._worst = worst
            if self._weight_t is not None:
                self.squared_i = self._left_it**2 @ self._weight_t

    def row(self, i: int, m: int) -> np.ndarray:
        """Return the covariances of candidate `i` that the points before `m` leave."""
        return self._left_it[i] - self._lower_mi[self._done : m, i] @ self._projection_mt[self._done : m]

    def remove(self, m: int) -> None:
        """Subtract what point `m` explains from the weighted squares."""
        if self._weight_t is not None:
            recent = slice(self._done, m)
            column_i = self._lower_mi[m]
            weighted_t = self._weight_t * self._projection_mt[m]
            along_i = self._left_it @ weighted_t - self._projection_mt[recent] @ weighted_t @ self._lower_mi[recent]
            self.squared_i += column_i * (column_i * (self._projection_mt[m] @ weighted_t) - 2 * along_i)


def randomised_qrcp(moments: Moments, count: int) -> np.ndarray:
    """Return the paper's choice of points: the first pivots of a QR factorisation of a random sketch of Z."""
    from scipy.linalg import qr

    tilt_c = 1 + 1e-3 * np.random.default_rng(0).random(len(moments.candidates_c))
    return qr(moments.sketch_sc * tilt_c, mode="r", pivoting=True)[1][:count]


def voronoi_centroids(lattice: Lattice, mesh: Mesh, density_r: np.ndarray, start_m: np.ndarray) -> np.ndarray:
    """Return distinct mesh points from Lloyd's iteration weighted by the density (Dong, Hu and Lin 2018)."""
    metric = lattice.vectors @ lattice.vectors.T

    def offsets(centre: np.ndarray) -> np.ndarray:
        offset = mesh.points - centre
        return offset - np.rint(offset)

    def squared_distances(centre: np.ndarray) -> np.ndarray:
        offset = offsets(centre)
        return np.einsum("rx,rx->r", offset @ metric, offset)

    # The centres start off the mesh, so that no point is equally far from two centres.
    centres = mesh.points[start_m] + 1e-3 * np.random.default_rng(0).random((len(start_m), 3))
    for _ in range(LLOYD_STEPS):
        owner_r = np.argmin([squared_distances(centre) for centre in centres], axis=0)
        pull_mx = np.zeros_like(centres)
        mass_m = np.bincount(owner_r, density_r, len(centres))
        np.add.at(pull_mx, owner_r, density_r[:, None] * offsets(centres[owner_r]))
        centres += 0.99 * pull_mx / np.maximum(mass_m, 1e-300)[:, None]
    taken_r = np.zeros(mesh.size, bool)
    for centre in centres:
        taken_r[np.argmin(np.where(taken_r, np.inf, squared_distances(centre)))] = True
    return np.flatnonzero(taken_r)
