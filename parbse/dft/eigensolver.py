"""The lowest eigenpairs of H(k), by the locally optimal block preconditioned conjugate gradients of Knyazev (LOBPCG).

Vectors are rows. The search space holds the Ritz vectors, the directions in which they last moved, and their
preconditioned residuals. It is kept orthonormal, so that single precision is enough.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from parbse.states.stored import SAME_LEVEL

DEPENDENT = 100  # machine epsilons; a direction with a smaller squared norm is dropped from the search space


def lowest_eigenpairs(
    apply: Callable[[np.ndarray], np.ndarray],
    kinetic_j: np.ndarray,
    start_sj: np.ndarray,
    count: int,
    wanted: slice,
    tolerance: float,
    most_steps: int,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the lowest `count` energies and vectors, and whether the `wanted` ones have residuals below the tolerance.

    The start may have more vectors than `count`, and sets the precision.
    """
    from scipy.linalg import eigh

    basis_bj = _orthonormal(start_sj, start_sj[:0])
    images_bj = apply(basis_bj)
    matrix_bb = basis_bj.conj() @ images_bj.T
    active_n = np.zeros(0, int)
    for _ in range(most_steps):
        values_b, rotation_bb = eigh(matrix_bb, lower=False, driver="evd", check_finite=False)
        # What the new Ritz vectors lack of the old ones spans the directions in which those have moved.
        others_bb = rotation_bb[:, count:]
        kept_bb = np.hstack([rotation_bb[:, :count], others_bb @ np.linalg.qr(others_bb[active_n].conj().T)[0]])
        basis_bj = kept_bb.T @ basis_bj
        images_bj = kept_bb.T @ images_bj
        residual_nj = images_bj[:count] - values_b[:count, None] * basis_bj[:count]
        unconverged_n = np.linalg.norm(residual_nj, axis=1) >= tolerance
        if not unconverged_n[wanted].any():
            break
        active_n = np.flatnonzero(unconverged_n)
        new_sj = _orthonormal(residual_nj[active_n] * _preconditioner(basis_bj[active_n], kinetic_j), basis_bj)
        new_images_sj = apply(new_sj)
        basis_bj = np.vstack([basis_bj, new_sj])
        images_bj = np.vstack([images_bj, new_images_sj])
        overlap_bb = rotation_bb.conj().T @ kept_bb
        known_bb = np.pad(overlap_bb.conj().T @ (values_b[:, None] * overlap_bb), ((0, len(new_sj)), (0, 0)))
        matrix_bb = np.hstack([known_bb, (basis_bj @ new_images_sj.conj().T).conj()])
    return values_b[:count], basis_bj[:count], not unconverged_n[wanted].any()


def fixed_gauge(energies_n: np.ndarray, anchored_nn: np.ndarray) -> np.ndarray:
    """Return the unitary matrix that takes orbitals to a gauge which does not depend on rounding.

    `anchored_nn` are their overlaps with fixed random functions. Every rank and every restart must find the same gauge,
    because stored vectors refer to it.
    """
    edges = [0, *(1 + np.flatnonzero(np.diff(energies_n) > SAME_LEVEL)), len(energies_n)]
    gauge_nn = np.diag(np.exp(-1j * np.angle(anchored_nn[:, 0])))
    for level in (slice(start, stop) for start, stop in pairwise(edges) if stop > start + 1):
        left, _, right = np.linalg.svd(anchored_nn[level, : level.stop - level.start])
        gauge_nn[level, level] = (left @ right).conj().T
    return gauge_nn


def _preconditioner(u_nj: np.ndarray, kinetic_j: np.ndarray) -> np.ndarray:
    """Return a factor that is 1 below each vector's own kinetic energy, and falls as 1/G² above it."""
    kinetic_j = kinetic_j.astype(u_nj.real.dtype)
    ratio_nj = kinetic_j / (np.abs(u_nj) ** 2 @ kinetic_j + 0.1)[:, None]
    return 1 / np.sqrt(1 + ratio_nj**2)


def _orthonormal(new_sj: np.ndarray, basis_bj: np.ndarray) -> np.ndarray:
    """Return orthonormal vectors that span what `new_sj` adds to the basis."""
    new_sj = new_sj / np.linalg.norm(new_sj, axis=1, keepdims=True).clip(1e-30)
    for _ in range(2):  # the second pass removes the rounding errors that the first has magnified
        new_sj = new_sj - (new_sj.conj() @ basis_bj.T).conj() @ basis_bj
        values_s, vectors_ss = np.linalg.eigh(new_sj @ new_sj.conj().T)
        kept_s = values_s > DEPENDENT * np.finfo(new_sj.dtype).eps
        new_sj = (vectors_ss[:, kept_s] / np.sqrt(values_s[kept_s])).conj().T @ new_sj
        if values_s.min(initial=1) > 0.1:
            break
    return new_sj
