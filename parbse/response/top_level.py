"""Completing the highest stored level, which the DFT code's number of bands may have cut.

The fit takes one row for each orbit of the mesh, and so needs Green's functions with the crystal's exact symmetry.
Averaging the level's projector over the little group of k gives that, and is what the plain sum does by symmetrising.
"""

import numpy as np

from parbse.crystal.gvectors import on_list
from parbse.crystal.symmetry import Symmetry

NEGLIGIBLE = 1e-3  # an eigenvalue of the averaged projector below this comes from the DFT code's residuals


def averaged_level(
    symmetry: Symmetry, k: np.ndarray, vectors_gx: np.ndarray, coefficients_nag: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the orbitals that span a level and its images at the same k, and the weight of each."""
    images = []
    for sign in (1, -1):
        offset_sx = sign * symmetry.reciprocal @ k - k
        for operation in np.flatnonzero(np.abs(offset_sx - np.rint(offset_sx)).max(axis=1) < 1e-5).tolist():
            _, turned_gx, turned_nag = symmetry.apply(operation, k, vectors_gx, coefficients_nag)
            turned_nag = turned_nag if sign > 0 else symmetry.reversed(turned_nag)
            images.append(on_list(sign * turned_gx + np.rint(offset_sx[operation]).astype(int), turned_nag, vectors_gx))
    images_ij = np.concatenate(images).reshape(len(images) * len(coefficients_nag), -1) / np.sqrt(len(images))
    weight_n, mixing_in = np.linalg.eigh(images_ij.conj() @ images_ij.T)
    kept_n = weight_n > NEGLIGIBLE
    spanning_nj = (mixing_in[:, kept_n] / np.sqrt(weight_n[kept_n])).T @ images_ij
    return spanning_nj.reshape(-1, *coefficients_nag.shape[1:]), weight_n[kept_n]
