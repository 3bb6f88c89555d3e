"""Spinors: how rotations and time reversal act on them."""

import numpy as np

PAULI_XAA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
FLIP_AA = np.array([[0, -1], [1, 0]])  # time reversal is this times complex conjugation


def spin_rotations(cartesian_sxx: np.ndarray) -> np.ndarray:
    """Return exp(-iθ n·σ/2) for the proper part of each rotation. Its sign is arbitrary, and cancels in every pair."""
    from scipy.spatial.transform import Rotation

    quaternion_s = Rotation.from_matrix(cartesian_sxx * np.linalg.det(cartesian_sxx)[:, None, None]).as_quat()
    return quaternion_s[:, 3, None, None] * np.eye(2) - 1j * np.tensordot(quaternion_s[:, :3], PAULI_XAA, 1)
