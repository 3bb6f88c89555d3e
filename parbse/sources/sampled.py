"""Orbitals that a code gives as values on a real-space mesh."""

import numpy as np

from parbse.crystal.mesh import Mesh

COARSE_NORM = 0.03  # norms further from 1 than this cost several meV


def mesh_vectors(mesh: Mesh) -> np.ndarray:
    """Return one G for each point of the mesh, centred on zero."""
    return np.rint(mesh.points * mesh.shape).astype(int) - np.array(mesh.shape) // 2


def orthonormal_plane_waves(mesh: Mesh, u_nr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Fourier series through the values, made orthonormal with the least change (Löwdin).

    Point values of all-electron orbitals are only roughly orthonormal, and W's large head multiplies that error.
    """
    vectors_gx = mesh_vectors(mesh)
    if not np.isfinite(u_nr).all():
        return vectors_gx, np.full(u_nr.shape, np.nan, complex)
    coefficients_ng = mesh.analyse(u_nr, vectors_gx)
    values, basis = np.linalg.eigh(coefficients_ng @ coefficients_ng.conj().T)
    if values[0] <= 0.1 * values[-1]:
        return vectors_gx, 0 * coefficients_ng  # beyond repair; the orthonormality check reports it
    return vectors_gx, (basis / np.sqrt(values)) @ basis.conj().T @ coefficients_ng


def coarse_mesh_warnings(name: str, mesh: Mesh, volume: float, u_knr: np.ndarray) -> tuple[str, ...]:
    """Return a warning if the norms of the orbitals show that their mesh is too coarse."""
    error = np.abs(volume * np.mean(np.abs(u_knr) ** 2, axis=-1) - 1).max()
    if not error > COARSE_NORM:
        return ()
    return (
        f"the {'x'.join(map(str, mesh.shape))} real-space grid of {name} is too coarse: the norms of the orbitals "
        f"are off by up to {error:.1%}. They are renormalised, but expect errors of 10 meV or more. "
        "Write the orbitals on a finer grid (in exciting, rsampling or ngridr).",
    )
