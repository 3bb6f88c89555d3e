"""Choosing interpolation points a whole orbit at a time, so that Θ has the crystal's symmetry."""

import numpy as np

from parbse.isdf.sampling import Moments
from parbse.isdf.selection import EXHAUSTED, NEARLY_EXPLAINED

FAINT = 1e-4  # what is that much better explained than the worst would only amplify rounding


class OrbitFactor:
    """A block Cholesky factorisation of the Gram matrix, whose next orbit is the one that most lowers the error.

    The points of an orbit may say the same, as those across a sheet's mirror do. Only what is independent is used.
    """

    def __init__(self, moments: Moments) -> None:
        self.moments, gram_cc = moments, moments.gram_cc
        self._point_os = moments.image_sc[:, np.unique(moments.image_sc.min(axis=0))].T
        self._residual_oss = gram_cc[self._point_os[:, :, None], self._point_os[:, None]]
        self._variance_o = np.maximum(self._residual_oss[:, 0, 0], EXHAUSTED * gram_cc.max())
        self._used_g = np.flatnonzero(moments.weight_g > 0)
        self._scale_g = np.sqrt(moments.weight_g[self._used_g])
        self._covariance_osg = (moments.cross_ct[:, self._used_g] * self._scale_g)[self._point_os]
        # The orthonormal functions j so far: their covariance with the candidates, and their coefficients in them.
        self._lower_jc, self.basis_jc = np.zeros((2, 0, len(gram_cc)))
        self.projection_jt = np.zeros((0, moments.cross_ct.shape[1]))
        self.orbits: list[np.ndarray] = []
        self.ends: list[int] = []  # of each orbit among the functions

    def grow(self) -> bool:
        """Add an orbit, unless the products are spanned."""
        if (chosen := self._best()) is None:
            return False
        best, whitening_is = chosen
        points = self._point_os[best]
        earlier_ij = whitening_is @ self._lower_jc[:, points].T
        lower_ic = whitening_is @ self.moments.gram_cc[points] - earlier_ij @ self._lower_jc
        projection_it = whitening_is @ self.moments.cross_ct[points] - earlier_ij @ self.projection_jt
        basis_ic = -earlier_ij @ self.basis_jc
        np.add.at(basis_ic.T, points, whitening_is.T)
        lower_osi = lower_ic.T[self._point_os]
        self._residual_oss -= lower_osi @ lower_osi.mT
        self._residual_oss[best] = 0
        self._covariance_osg -= np.tensordot(lower_osi, projection_it[:, self._used_g] * self._scale_g, 1)
        self._lower_jc, self.basis_jc = np.vstack([self._lower_jc, lower_ic]), np.vstack([self.basis_jc, basis_ic])
        self.projection_jt = np.vstack([self.projection_jt, projection_it])
        self.orbits.append(np.unique(points))
        self.ends.append(len(self.projection_jt))
        return True

    def _best(self) -> tuple[int, np.ndarray] | None:
        """An orbit, and the combinations of its points whose residuals are orthonormal."""
        shares_oss = self._residual_oss / self._variance_o[:, None, None]
        floor = max(NEARLY_EXPLAINED, FAINT * np.linalg.norm(shares_oss, axis=(1, 2)).max())
        # A ridge ranks the orbits as dropping their faint directions would, and needs no eigenvectors.
        inverse_oss = np.linalg.inv(shares_oss + floor * np.eye(shares_oss.shape[1]))
        gain_o = np.sum(inverse_oss * (self._covariance_osg @ self._covariance_osg.mT), axis=(1, 2)) / self._variance_o
        for orbit in np.argsort(-gain_o, kind="stable").tolist():
            share_i, vectors_si = np.linalg.eigh(shares_oss[orbit])
            if (usable_i := share_i > floor).any():
                return orbit, (vectors_si[:, usable_i] / np.sqrt(share_i[usable_i] * self._variance_o[orbit])).T
        return None
