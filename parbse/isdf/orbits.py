"""Choosing interpolation points a whole orbit at a time, so that Θ has the crystal's symmetry."""

import numpy as np

from parbse.isdf.sampling import Moments
from parbse.isdf.selection import NEARLY_EXPLAINED

NEGLIGIBLE_RESIDUAL = 1e-4  # of the largest residual; smaller ones would only amplify rounding


class OrbitFactor:
    """A block Cholesky factorisation of the Gram matrix, whose next orbit is the one that most lowers the error.

    The points of an orbit may be linearly dependent, as those across a sheet's mirror are. Only their independent
    combinations are used. Each rank scores its own orbits.
    """

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        self._point_os = moments.image_si[:, np.unique(moments.image_si.min(axis=0))].T
        self._residual_oss = moments.gram_ic[self._point_os[:, :, None], moments.local_i[self._point_os[:, None]]]
        self._variance_o = moments.variance_i[self._point_os[:, 0]]
        self._used_g = np.flatnonzero(moments.weight_g > 0)
        self._scale_g = np.sqrt(moments.weight_g[self._used_g])
        self._covariance_osg = (moments.cross_it[:, self._used_g] * self._scale_g)[self._point_os]
        # Each orbit adds some orthonormal functions j: their covariance with this rank's candidates and with the
        # targets, and their coefficients in the points so far.
        self._lowers_ji: list[np.ndarray] = []
        self._projections_jt: list[np.ndarray] = []
        self._bases_jm: list[np.ndarray] = []
        self.orbits: list[np.ndarray] = []  # indices into the candidates
        self.explained_t: list[np.ndarray] = []  # the targets' power that the first 1, 2, ... orbits explain

    def grow(self) -> bool:
        """Add the best orbit and return True, or return False if the products are already spanned."""
        moments = self.moments
        gain, best, whitening_js = self._best()
        gain, owner = moments.comm.maxloc(gain)
        if gain == -np.inf:
            return False
        message = self._functions(best, whitening_js) if owner == moments.comm.rank else (whitening_js,) * 5
        points, whitening_js, earlier_jj, projection_jt, basis_jm = moments.comm.bcast(message, owner)
        lower_ji = whitening_js @ moments.gram_ic[:, points].T - _combined(
            earlier_jj, self._lowers_ji, len(moments.local_i)
        )
        lower_osj = lower_ji.T[self._point_os]
        self._residual_oss -= lower_osj @ lower_osj.mT
        if owner == moments.comm.rank:
            self._residual_oss[best] = 0
        self._covariance_osg -= np.tensordot(lower_osj, projection_jt[:, self._used_g] * self._scale_g, 1)
        self._lowers_ji.append(lower_ji)
        self._projections_jt.append(projection_jt)
        self._bases_jm.append(basis_jm)
        self.explained_t.append(np.sum(projection_jt**2, axis=0) + (self.explained_t[-1] if self.orbits else 0))
        self.orbits.append(np.unique(points))
        return True

    def hartley(self, count: int) -> np.ndarray:
        """Return the Hartley components of Θ_gm for the first `count` orbits."""
        projection_jg = np.vstack(self._projections_jt[:count])[:, : len(self.moments.vectors_gx)]
        return _combined(projection_jg.T, self._bases_jm[:count], self._bases_jm[count - 1].shape[1])

    def _functions(self, orbit: int, whitening_js: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what the other ranks need of the orthonormal functions that one of this rank's orbits adds."""
        own_s = self._point_os[orbit]
        cross_it = self.moments.cross_it
        earlier_jj = (
            whitening_js @ np.vstack([np.zeros((0, len(own_s))), *(each[:, own_s] for each in self._lowers_ji)]).T
        )
        projection_jt = whitening_js @ cross_it[own_s] - _combined(earlier_jj, self._projections_jt, cross_it.shape[1])
        before = sum(map(len, self.orbits))
        points = self.moments.local_i[own_s]
        distinct, place_s = np.unique(points, return_inverse=True)
        basis_jm = -_combined(earlier_jj, self._bases_jm, before + len(distinct))
        np.add.at(basis_jm.T, before + place_s, whitening_js.T)
        return points, whitening_js, earlier_jj, projection_jt, basis_jm

    def _best(self) -> tuple[float, int, np.ndarray]:
        """Return this rank's best gain, its orbit, and the combinations of its points with orthonormal residuals."""
        shares_oss = self._residual_oss / self._variance_o[:, None, None]
        worst = self.moments.comm.maxloc(np.linalg.norm(shares_oss, axis=(1, 2)).max(initial=0))[0]
        floor = max(NEARLY_EXPLAINED, NEGLIGIBLE_RESIDUAL * worst)
        # A ridge ranks the orbits as dropping their negligible directions would, and needs no eigenvectors.
        inverse_oss = np.linalg.inv(shares_oss + floor * np.eye(shares_oss.shape[1]))
        gain_o = np.sum(inverse_oss * (self._covariance_osg @ self._covariance_osg.mT), axis=(1, 2)) / self._variance_o
        for orbit in np.argsort(-gain_o, kind="stable").tolist():
            share_j, vectors_sj = np.linalg.eigh(shares_oss[orbit])
            if (usable_j := share_j > floor).any():
                return (
                    gain_o[orbit],
                    orbit,
                    (vectors_sj[:, usable_j] / np.sqrt(share_j[usable_j] * self._variance_o[orbit])).T,
                )
        return -np.inf, 0, np.zeros(0)


def _combined(weights_ij: np.ndarray, blocks: list[np.ndarray], width: int) -> np.ndarray:
    """Return the weights times the stacked blocks, whose rows are padded with zeros to `width`."""
    total = np.zeros((len(weights_ij), width))
    done = 0
    for block_jm in blocks:
        total[:, : block_jm.shape[1]] += weights_ij[:, done : done + len(block_jm)] @ block_jm
        done += len(block_jm)
    return total
