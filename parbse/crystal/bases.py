"""Bases of lattices, so that nothing need depend on the vectors that a user happened to choose."""

import itertools

import numpy as np


def neighbours(dimension: int) -> np.ndarray:
    """Return every combination of -1, 0 and 1. In a reduced basis these give all faces of the Wigner-Seitz cell."""
    return np.array(list(itertools.product((-1, 0, 1), repeat=dimension)), int).reshape(3**dimension, dimension)


def reducing(vectors: np.ndarray) -> np.ndarray:
    """Return the integer matrix that makes up to three vectors as short as possible (Minkowski's reduction).

    It is the identity for a basis that is reduced already.
    """
    change = np.eye(len(vectors), dtype=int)
    improved = len(vectors) > 1
    while improved:
        improved = False
        for row in np.argsort(-np.linalg.norm(change @ vectors, axis=1), kind="stable"):
            others = np.delete(change, row, axis=0)
            own = change[row] @ vectors
            nearest = np.rint(np.linalg.lstsq((others @ vectors).T, own)[0]).astype(int)
            candidates = change[row] - (nearest + neighbours(len(others))) @ others
            lengths = np.linalg.norm(candidates @ vectors, axis=1)
            if lengths.min() < (1 - 1e-6) * np.linalg.norm(own):
                change[row] = candidates[np.argmin(lengths)]
                improved = True
    return change


def spanning(generators: np.ndarray) -> np.ndarray:
    """Return a basis of the lattice that integer rows generate, by Euclid's algorithm on each column."""
    rows = np.unique(generators.reshape(-1, 3), axis=0)
    basis = []
    for column in range(3):
        while np.any(used := rows[:, column] != 0):
            pivot = rows[used][np.argmin(np.abs(rows[used, column]))]
            rows = rows - (rows[:, column] // pivot[column])[:, None] * pivot
            if not rows[:, column].any():
                basis.append(pivot)
            else:
                rows = np.vstack([rows, pivot])
    return np.array(basis, int).reshape(-1, 3)


def orthogonal(vectors: np.ndarray) -> np.ndarray:
    """Return a basis of the integer vectors whose dot product with each of these independent rows is zero."""
    if len(vectors) in (0, 3):
        return np.eye(3, dtype=int)[len(vectors) :]
    if len(vectors) == 2:
        normal = np.cross(*vectors)
        return normal[None] // np.gcd.reduce(normal)
    return spanning(np.cross(vectors[0] // np.gcd.reduce(vectors[0]), np.eye(3, dtype=int)))
