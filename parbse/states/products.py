"""Quantities that are bilinear in the orbitals, and so are summed over their spin components."""

import numpy as np

from parbse.crystal.lattice import Lattice


def overlaps(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return Σ left_n conj(right_n'), summed over all axes but that of the bands, as [n, n']."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).conj().T


def pair_densities(left_nar: np.ndarray, right_nar: np.ndarray) -> np.ndarray:
    """Return Σ_a left_n(r) conj right_n'(r) as [(n, n'), r]."""
    products = left_nar[:, None, 0] * right_nar[:, 0].conj()
    for a in range(1, left_nar.shape[1]):
        products += left_nar[:, None, a] * right_nar[:, a].conj()
    return products.reshape(-1, products.shape[-1])


def densities(psi_nar: np.ndarray) -> np.ndarray:
    """Return |ψ_n(r)|² as [n, r]."""
    return np.sum(np.abs(psi_nar) ** 2, axis=1)


def momentum(k_gx: np.ndarray, lattice: Lattice, coefficients_nag: np.ndarray, valence: int) -> np.ndarray:
    """Return the momentum matrix elements Σ_G conj(c_c) (k + G) c_v as [x, v, c]."""
    valence_vag = coefficients_nag[:valence]
    conduction_cag = coefficients_nag[valence:]
    return np.array([overlaps(valence_vag * k_g, conduction_cag) for k_g in (k_gx @ lattice.reciprocal).T])
