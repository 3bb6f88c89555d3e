"""Dyson's equation, forwards and backwards. χ₀ does not depend on the Coulomb cutoff, so a table can take another."""

import numpy as np


def independent_response(inverse_gg: np.ndarray, coulomb_g: np.ndarray) -> np.ndarray:
    """Return χ₀ from ε = 1 - v^½ χ₀ v^½. It is lost, and given as 0, where v is 0."""
    root_g = np.sqrt(np.where(coulomb_g > 0, coulomb_g, np.inf))
    return (np.eye(len(root_g)) - np.linalg.inv(hermitian(inverse_gg))) / np.outer(root_g, root_g)


def inverse_dielectric(chi_gg: np.ndarray, coulomb_g: np.ndarray) -> np.ndarray:
    root_g = np.sqrt(coulomb_g)
    return np.linalg.inv(np.eye(len(root_g)) - root_g[:, None] * chi_gg * root_g)


def dyson(response_gg: np.ndarray, long_g: np.ndarray, sign: int) -> np.ndarray:
    """Add (+1) or remove (-1) the screening by the long-ranged part of v, in a response v^½ χ v^½."""
    block = np.eye(long_g.sum()) - sign * response_gg[np.ix_(long_g, long_g)]
    return response_gg + sign * response_gg[:, long_g] @ np.linalg.solve(block, response_gg[long_g])


def hermitian(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.conj().T) / 2
