"""The moments of a sample and all its images under symmetry, from those of the sample alone."""

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.crystal.mesh import Mesh
from parbse.crystal.symmetry import Symmetry


class Averages:
    """For candidates and test points in whole orbits. Only the rows of the first candidate of each orbit o are summed.

    The image of a row z(r) is z(gr). Its Fourier component at G is z's at RG, times exp(2πi RG·t).
    """

    def __init__(
        self, symmetry: Symmetry, mesh: Mesh, candidates_c: np.ndarray, vectors_gx: np.ndarray, tests: np.ndarray
    ) -> None:
        self.image_sc = np.searchsorted(candidates_c, mesh.images(symmetry, candidates_c))
        self.first_o = np.unique(self.image_sc.min(axis=0))
        turned_sgx = vectors_gx @ symmetry.reciprocal.mT
        tests_sp = len(vectors_gx) + np.searchsorted(tests, mesh.images(symmetry, tests))
        # A Hartley component of the image is cos times that at RG, less sin times that at -RG.
        self._same_st, self._opposite_st = (
            np.hstack([locate(sign * turned_sgx, vectors_gx), tests_sp]) for sign in (1, -1)
        )
        angle_st = np.hstack([2 * np.pi * (turned_sgx @ symmetry.translations[..., None])[..., 0], 0 * tests_sp])
        self._cos_st, self._sin_st = np.cos(angle_st), np.sin(angle_st)
        self._trivial = len(self.image_sc) == 1

    def gram(self, gram_cc: np.ndarray) -> np.ndarray:
        if self._trivial:
            return gram_cc
        total_oc = np.zeros((len(self.first_o), len(gram_cc)))
        for image_c in self.image_sc:
            total_oc += gram_cc[image_c[self.first_o]].take(image_c, axis=1)
        return total_oc / len(self.image_sc)

    def cross(self, cross_ct: np.ndarray) -> np.ndarray:
        if self._trivial:
            return cross_ct
        total_ot = np.zeros((len(self.first_o), cross_ct.shape[1]))
        for s, image_c in enumerate(self.image_sc):
            rows_ot = cross_ct[image_c[self.first_o]]
            total_ot += (
                self._cos_st[s] * rows_ot[:, self._same_st[s]] - self._sin_st[s] * rows_ot[:, self._opposite_st[s]]
            )
        return total_ot / len(self.image_sc)

    def even(self, values_t: np.ndarray) -> np.ndarray:
        """The mean over ±G and its images."""
        if self._trivial:
            return values_t
        count = len(values_t)
        return np.mean([values_t[self._same_st[:, :count]], values_t[self._opposite_st[:, :count]]], axis=(0, 1))

    def whole(self, gram_oc: np.ndarray, cross_ot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of all candidates."""
        if self._trivial:
            return gram_oc, cross_ot
        gram_cc, cross_ct = np.empty((gram_oc.shape[1],) * 2), np.empty((gram_oc.shape[1], cross_ot.shape[1]))
        for s, image_c in enumerate(self.image_sc):
            rows, back_t = image_c[self.first_o], np.argsort(self._same_st[s])
            gram_cc[rows] = gram_oc.take(np.argsort(image_c), axis=1)
            opposite_t = back_t[self._opposite_st[s]]
            cross_ct[rows] = (self._cos_st[s] * cross_ot + self._sin_st[s] * cross_ot[:, opposite_t])[:, back_t]
        return gram_cc, cross_ct
