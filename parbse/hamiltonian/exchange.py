"""The bare exchange terms V_A and V_B, with the k-points divided among ranks."""

import numpy as np

from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.layout import LANES, aligned_zeros, padded
from parbse.hamiltonian.points import in_blocks
from parbse.hamiltonian.spaces import Space
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem

KPOINTS_PER_SUM = 64  # k-points that are summed in the precision of the kernels


class Exchange:
    """f V_A = C† Ṽ C and f V_B = C† Ṽ conj(C), with C_μ,kvc = ψ_ck(r_μ) conj ψ_vk(r_μ) and Ṽ = f Θ† v Θ / (Ω N_k).

    C is applied from its factors and never made, so the memory does not grow with the number of G-vectors. With
    symmetry it has one μ of each orbit: the density of X at g⁻¹μ is that of U_g X at μ.
    """

    def __init__(self, system: DistributedSystem, fit: Fit, dtype: np.dtype, comm: Communicator) -> None:
        ks = system.local.places
        self._system = system
        self._fit = fit
        self._ks = ks
        self._comm = comm
        self.points_m = fit.points_m[fit.wedge_m]
        window = system.window
        self._blocks = (system.components, -(-len(self.points_m) // LANES))
        self._holes_abkvl = aligned_zeros((*self._blocks, len(ks), window.valence, LANES), dtype)
        self._electrons_abkcl = aligned_zeros((*self._blocks, len(ks), window.conduction, LANES), dtype)
        self._density = compiled("pair_density", dtype)
        self._potential = compiled("pair_potential", dtype)
        self._kernels: dict[bytes, np.ndarray] = {}

    def fill(self, rows: np.ndarray, psi_knam: np.ndarray) -> None:
        """Store the orbitals at some of this rank's local k-points."""
        window = self._system.window
        psi_abknl = in_blocks(psi_knam)
        self._holes_abkvl[:, :, rows] = psi_abknl[..., window.v, :]
        self._electrons_abkcl[:, :, rows] = psi_abknl[..., window.c, :]

    def density(self, x_kvc: np.ndarray) -> np.ndarray:
        """Return this rank's part of C X, for X on its slab."""
        sums_abil = np.empty((*self._blocks, 1 + len(self._ks) // KPOINTS_PER_SUM, LANES), x_kvc.dtype)
        for block in np.ndindex(self._blocks):
            self._density(sums_abil[block], x_kvc, self._ks, self._holes_abkvl[block], self._electrons_abkcl[block])
        self._comm.monitor.cost.flops += 16 * self._holes_abkvl.size * self._system.window.conduction  # with `add`
        return sums_abil.sum(axis=(0, 2), dtype=complex).ravel()[: len(self.points_m)]

    def potentials(self, space: Space, density_tm: np.ndarray, coupling: bool) -> np.ndarray:
        """Sum the ranks' densities, and return Ṽ times that sum for each coset t."""
        potential_tm = (self._kernel(space) @ self._comm.allreduce(density_tm).ravel()).reshape(density_tm.shape)
        return potential_tm.conj() if coupling else potential_tm

    def add(self, potential_m: np.ndarray, y_kvc: np.ndarray) -> None:
        """Add C† times the potential to Y, at this rank's k-points."""
        potential_bil = padded(potential_m, LANES).reshape(-1, 1, LANES).astype(y_kvc.dtype)
        for a, b in np.ndindex(self._blocks):
            self._potential(y_kvc, potential_bil[b], self._ks, self._holes_abkvl[a, b], self._electrons_abkcl[a, b])

    def _kernel(self, space: Space) -> np.ndarray:
        """Return Ṽ between the pairs (t, μ) of a coset and a point."""
        key = b"" if isinstance(space, Basis) else space.elements_ta.tobytes() + space.character_a.tobytes()
        if key not in self._kernels:
            system = self._system
            fit = self._fit
            theta_gm = fit.theta(system.interaction.exchange_vectors)
            q, coulomb_g = system.exchange_at(system.momentum)
            if not isinstance(space, Basis):
                assert system.representation is not None and fit.share_m is not None
                inverse_ta = system.representation.group.inverse_s[space.elements_ta]
                order = np.argsort(fit.points_m)
                image_tam = system.orbitals.mesh.images(system.representation.symmetry, self.points_m)[inverse_ta]
                theta_gtam = theta_gm[:, order[np.searchsorted(fit.points_m, image_tam, sorter=order)]]
                theta_gm = (space.character_a @ theta_gtam * fit.share_m[fit.wedge_m]).reshape(len(theta_gm), -1)
            kernel_mm = (theta_gm.conj().T * (system.filling * coulomb_g / system.volume)) @ theta_gm
            if system.momentum.any():
                phase_m = np.exp(-2j * np.pi * system.orbitals.mesh.points[self.points_m] @ q)
                self._kernels[key] = phase_m.conj()[:, None] * kernel_mm * phase_m
            else:
                self._kernels[key] = kernel_mm.real
        return self._kernels[key]
