"""Optical constants from the dielectric function."""

import numpy as np

from parbse.units import BOHR, HARTREE, LIGHT_SPEED


def optical_constants(energy: np.ndarray, eps: np.ndarray) -> dict[str, np.ndarray]:
    """Return n and k, the absorption coefficient 2ωk/c in 1/cm, and the loss function -Im 1/ε. Energies are in eV."""
    index = np.sqrt(eps)
    absorption = 2 * energy / HARTREE * index.imag / LIGHT_SPEED / (BOHR * 1e-8)
    return {"n": index.real, "k": index.imag, "absorption_per_cm": absorption, "loss": -(1 / eps).imag}


def absorbance(energy: np.ndarray, eps: np.ndarray, height: float) -> np.ndarray:
    """Return the fraction of normally incident light that a sheet absorbs, ω L ε₂ / c, for a cell L bohr high."""
    return energy / HARTREE * height * eps.imag / LIGHT_SPEED
