"""Matrix elements of the momentum."""

import numpy as np

from parbse.crystal.lattice import Lattice


def momentum(k_gx: np.ndarray, lattice: Lattice, coefficients_ng: np.ndarray, valence: int) -> np.ndarray:
    """Σ_G conj(c_c) (k + G) c_v as [x, v, c]."""
    cartesian_xg = (k_gx @ lattice.reciprocal).T
    return (coefficients_ng[:valence] * cartesian_xg[:, None]) @ coefficients_ng[valence:].conj().T
