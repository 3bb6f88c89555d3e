"""The Kohn-Sham Hamiltonian H(k) = ½(k + G)² + V_loc + V_nl(k) on plane waves, as the DFT code had it."""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.mesh import Mesh
from parbse.dft.projectors import Projectors
from parbse.errors import InputError
from parbse.parallel.partition import chunks
from parbse.states.products import overlaps

AT_ONCE = 4  # orbitals that are on the mesh at one time
MOST_BLOCKS = 8  # in Davidson's subspace, which is then restarted from the lowest Ritz vectors
RESTART_BLOCKS = 3
MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class KohnSham:
    """The local potential on a mesh and the projectors, which together give H(k) at any k."""

    projectors: Projectors
    g_max: float  # of the plane waves at each k
    mesh: Mesh  # resolves the product of the potential and an orbital
    potential_r: np.ndarray

    def sphere(self, k: np.ndarray, among_gx: np.ndarray) -> np.ndarray:
        """Tell which of these G the DFT code would use at k."""
        return self.projectors.lattice.length(k + among_gx) <= self.g_max

    def kinetic(self, k: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
        """Return ½(k + G)² for each G."""
        return self.projectors.lattice.length(k + vectors_gx) ** 2 / 2

    def bras(self, k: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
        """Return <β_j|k + G> as [j, g]."""
        cartesian_gx = (k + vectors_gx) @ self.projectors.lattice.reciprocal
        return self.projectors.bras(cartesian_gx, self.projectors.phases(vectors_gx))

    def local(self, vectors_gx: np.ndarray, u_nag: np.ndarray) -> np.ndarray:
        """Return V_loc u, on the same plane waves."""
        result_nag = np.empty_like(u_nag)
        for part in chunks(len(u_nag), AT_ONCE):
            u_nr = self.mesh.synthesise(vectors_gx, u_nag[part]).reshape(-1, self.mesh.size)
            u_nr *= self.potential_r
            result_nag[part] = self.mesh.analyse(u_nr, vectors_gx).reshape(u_nag[part].shape)
        return result_nag

    def without_local(
        self, k: np.ndarray, vectors_gx: np.ndarray, bras_jg: np.ndarray, u_nag: np.ndarray
    ) -> np.ndarray:
        """Return (T + V_nl) u."""
        weighted_naj = self.projectors.weighted(u_nag, bras_jg)
        nonlocal_ng = weighted_naj.reshape(len(u_nag) * u_nag.shape[1], len(bras_jg)) @ bras_jg.conj()
        return self.kinetic(k, vectors_gx) * u_nag + nonlocal_ng.reshape(u_nag.shape)

    def solved(
        self, k: np.ndarray, among_gx: np.ndarray, start_nag: np.ndarray, wanted: slice, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest energies and orbitals at k, by block Davidson iteration from a good start.

        The iteration ends when no `wanted` energy changes by `tolerance` in a step. If it never does, the input is
        refused, because these energies are the reference for the error of the interpolated bands.
        """
        inside_g = self.sphere(k, among_gx)
        vectors_gx = among_gx[inside_g]
        count = len(start_nag)
        bras_jg = self.bras(k, vectors_gx)
        kinetic_g = self.kinetic(k, vectors_gx)
        new_nag = start_nag[..., inside_g]
        energies_n = np.full(count, np.inf)
        basis_bag = images_bag = new_nag[:0]
        for _ in range(MOST_STEPS):
            new_nag = _orthonormal(new_nag, basis_bag)
            images_nag = self.without_local(k, vectors_gx, bras_jg, new_nag) + self.local(vectors_gx, new_nag)
            basis_bag = np.vstack([basis_bag, new_nag])
            images_bag = np.vstack([images_bag, images_nag])
            values, vectors = np.linalg.eigh(overlaps(images_bag, basis_bag).T)
            moved = np.abs(values[:count] - energies_n)[wanted].max()
            energies_n = values[:count]
            u_nag = np.tensordot(vectors[:, :count].T, basis_bag, 1)
            if moved < tolerance:
                break
            residual_nag = np.tensordot(vectors[:, :count].T, images_bag, 1) - energies_n[:, None, None] * u_nag
            typical_n = np.sum(np.abs(u_nag) ** 2 * kinetic_g, axis=(1, 2))
            new_nag = residual_nag / (kinetic_g + 0.5 * typical_n[:, None, None])
            if len(basis_bag) > (MOST_BLOCKS - 1) * count:
                kept_bb = vectors[:, : RESTART_BLOCKS * count].T
                basis_bag = np.tensordot(kept_bb, basis_bag, 1)
                images_bag = np.tensordot(kept_bb, images_bag, 1)
        else:
            raise InputError(
                f"the Kohn-Sham bands at k = {k.round(4).tolist()} did not converge in {MOST_STEPS} iterations, so "
                "the error of the interpolated bands is unknown. Raise kpoints.tolerance, or run the DFT code on the "
                "fine grid."
            )
        result_nag = np.zeros_like(start_nag)
        result_nag[..., inside_g] = u_nag
        return energies_n, result_nag


def _orthonormal(new_nag: np.ndarray, basis_bag: np.ndarray) -> np.ndarray:
    """Return orthonormal vectors that span what `new_nag` adds to the basis."""
    new_nag = new_nag / np.linalg.norm(new_nag, axis=(1, 2), keepdims=True).clip(1e-30)
    if len(basis_bag):
        new_nag = new_nag - np.tensordot(overlaps(new_nag, basis_bag), basis_bag, 1)
    values, vectors = np.linalg.eigh(overlaps(new_nag, new_nag))
    return np.tensordot((vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])).conj().T, new_nag, 1)
