"""Lists of integer reciprocal vectors."""

import numpy as np


def locate(vectors: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the position of each integer vector in the list `among`, or -1 if it is not there."""
    radix = np.array([1 << 40, 1 << 20, 1])
    keys = among @ radix
    wanted = vectors @ radix
    order = np.argsort(keys)
    found = order.take(np.searchsorted(keys[order], wanted), mode="clip")
    return np.where(keys[found] == wanted, found, -1)


def on_list(vectors_gx: np.ndarray, u_nag: np.ndarray, among_gx: np.ndarray) -> np.ndarray:
    """Return the coefficients on the plane waves `among_gx`, with zero for those that `vectors_gx` lacks."""
    position_g = locate(among_gx, vectors_gx)
    return u_nag[..., position_g] * (position_g >= 0)
