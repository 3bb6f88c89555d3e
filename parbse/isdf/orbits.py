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
        self._moments, gram_cc = moments, moments.gram_cc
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

    def grow(self) -> bool:
        """Add an orbit, unless the products are spanned."""
        values_oi, vectors_osi = np.linalg.eigh(self._residual_oss)
        share_oi = values_oi / self._variance_o[:, None]
        usable_oi = share_oi > max(NEARLY_EXPLAINED, FAINT * share_oi.max())
        if not usable_oi.any():
            return False
        whitening_ois = (vectors_osi * (usable_oi / np.sqrt(np.where(usable_oi, values_oi, 1)))[:, None]).mT
        squares_oss = self._covariance_osg @ self._covariance_osg.mT
        gain_o = np.sum(whitening_ois @ squares_oss * whitening_ois, axis=(1, 2))
        best = int(np.argmax(np.where(usable_oi.any(axis=1), gain_o, -np.inf)))
        points, whitening_is = self._point_os[best], whitening_ois[best, usable_oi[best]]

        earlier_ij = whitening_is @ self._lower_jc[:, points].T
        lower_ic = whitening_is @ self._moments.gram_cc[points] - earlier_ij @ self._lower_jc
        projection_it = whitening_is @ self._moments.cross_ct[points] - earlier_ij @ self.projection_jt
        basis_ic = -earlier_ij @ self.basis_jc
        np.add.at(basis_ic.T, points, whitening_is.T)
        lower_osi = lower_ic.T[self._point_os]
        self._residual_oss -= lower_osi @ lower_osi.mT
        self._residual_oss[best] = 0
        self._covariance_osg -= np.tensordot(lower_osi, projection_it[:, self._used_g] * self._scale_g, 1)
        self._lower_jc, self.basis_jc = np.vstack([self._lower_jc, lower_ic]), np.vstack([self.basis_jc, basis_ic])
        self.projection_jt = np.vstack([self.projection_jt, projection_it])
        self.orbits.append(np.unique(points))
        return True
