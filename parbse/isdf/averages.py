"""The moments of a sample and all its images under symmetry, from those of the sample alone."""

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.crystal.mesh import Mesh
from parbse.crystal.symmetry import Symmetry


class Averages:
    """Symmetry averages over this rank's candidates i, all candidates c and the test points, each whole orbits.

    The image of a row z(r) is z(gr). Its Fourier component at G is z's at RG, times exp(2πi RG·t).
    """

    def __init__(
        self,
        symmetry: Symmetry,
        mesh: Mesh,
        image_sc: np.ndarray,
        local_i: np.ndarray,
        vectors_gx: np.ndarray,
        tests: np.ndarray,
    ) -> None:
        self._image_sc = image_sc
        self.image_si = np.searchsorted(local_i, image_sc[:, local_i])
        self._orbit_so = self.image_si[:, np.unique(self.image_si.min(axis=0))]
        turned_sgx = vectors_gx @ symmetry.reciprocal.mT
        tests_sp = len(vectors_gx) + np.searchsorted(tests, mesh.images(symmetry, tests))
        # A Hartley component of the image is cos times that at RG, less sin times that at -RG.
        self._same_st, self._opposite_st = (
            np.hstack([locate(sign * turned_sgx, vectors_gx), tests_sp]) for sign in (1, -1)
        )
        angle_st = np.hstack([2 * np.pi * (turned_sgx @ symmetry.translations[..., None])[..., 0], 0 * tests_sp])
        self._cos_st = np.cos(angle_st)
        self._sin_st = np.sin(angle_st)
        self._trivial = len(image_sc) == 1

    def averaged(self, gram_ic: np.ndarray, cross_it: np.ndarray) -> None:
        """Average the moments over the group, in place.

        Only the first candidate of each orbit o is summed, and the others are its images.
        """
        if self._trivial:
            return
        gram_oc, cross_ot = (np.zeros((self._orbit_so.shape[1], each.shape[1])) for each in (gram_ic, cross_it))
        for s, rows in enumerate(self._orbit_so):
            gram_oc += gram_ic[rows].take(self._image_sc[s], axis=1) / len(self._image_sc)
            rows_ot = cross_it[rows] / len(self._image_sc)
            cross_ot += (
                self._cos_st[s] * rows_ot[:, self._same_st[s]] - self._sin_st[s] * rows_ot[:, self._opposite_st[s]]
            )
        for s, rows in enumerate(self._orbit_so):
            back_t = np.argsort(self._same_st[s])
            gram_ic[rows] = gram_oc.take(np.argsort(self._image_sc[s]), axis=1)
            opposite_t = back_t[self._opposite_st[s]]
            cross_it[rows] = (self._cos_st[s] * cross_ot + self._sin_st[s] * cross_ot[:, opposite_t])[:, back_t]

    def even(self, values_t: np.ndarray) -> np.ndarray:
        """Return the mean of values at the targets over ±G and their images."""
        if self._trivial:
            return values_t
        count = len(values_t)
        return np.mean([values_t[self._same_st[:, :count]], values_t[self._opposite_st[:, :count]]], axis=(0, 1))
