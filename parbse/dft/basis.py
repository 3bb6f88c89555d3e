"""Shirley's optimal basis (Phys. Rev. B 54, 16464): one set of periodic functions B for the orbitals at many k.

In it, H(k) = ½k² + k·p + (½G² + V_loc) + Σ |β(k)> D <β(k)| is a small matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse.dft.kohn_sham import KohnSham
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block
from parbse.states.products import overlaps

NEGLIGIBLE = 1e-12  # of the largest squared singular value


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions B, and the parts of H between them that do not depend on k. Any leading subset is a basis too."""

    hamiltonian: KohnSham
    vectors_gx: np.ndarray
    functions_mag: np.ndarray
    fixed_mm: np.ndarray  # ½G² + V_loc
    momentum_xmm: np.ndarray

    @classmethod
    def spanning(
        cls, hamiltonian: KohnSham, vectors_gx: np.ndarray, samples_sag: np.ndarray, most: int, comm: Communicator
    ) -> "Basis":
        """Return the basis of at most `most` leading singular vectors of the samples, of which each rank has some.

        The norm weighs the errors by their kinetic energy. Each rank works on a block of the plane waves.
        """
        cartesian_gx = vectors_gx @ hamiltonian.projectors.lattice.reciprocal
        kinetic_g = np.sum(cartesian_gx**2, axis=1) / 2

        blocks = [block(len(vectors_gx), comm.size, rank) for rank in range(comm.size)]
        samples_sag = np.concatenate(comm.alltoallv([samples_sag[..., own.start : own.stop] for own in blocks]))
        gram_ss = comm.reduce(overlaps(samples_sag * (1 + kinetic_g[blocks[comm.rank]]), samples_sag), 0)

        def leading() -> np.ndarray:
            from scipy.linalg import eigh

            values, vectors = eigh(gram_ss, subset_by_index=(max(len(gram_ss) - most, 0), len(gram_ss) - 1))
            used = np.flatnonzero(values > NEGLIGIBLE * values[-1])[::-1]
            return (vectors[:, used] / np.sqrt(values[used])).conj().T

        functions_mag = np.tensordot(comm.from_root(leading), samples_sag, 1)
        overlap_mm = comm.allreduce(overlaps(functions_mag, functions_mag))
        functions_mag = np.tensordot(np.linalg.inv(np.linalg.cholesky(overlap_mm)), functions_mag, 1)
        functions_mag = np.ascontiguousarray(comm.allgatherv(functions_mag.T, list(map(len, blocks))).T)
        size = len(functions_mag)
        rows = np.zeros((4, size, size), complex)
        local_m = block(size, comm.size, comm.rank)
        if len(local_mag := functions_mag[local_m.start : local_m.stop]):
            images = [
                hamiltonian.local(vectors_gx, local_mag) + kinetic_g * local_mag,
                *(local_mag * g for g in cartesian_gx.T),
            ]
            rows[:, local_m.start : local_m.stop] = [overlaps(image_mag, functions_mag) for image_mag in images]
        matrices = np.ascontiguousarray(comm.allreduce(rows).mT)
        return cls(hamiltonian, vectors_gx, functions_mag, matrices[0], matrices[1:])

    def __len__(self) -> int:
        return len(self.functions_mag)

    def leading(self, size: int) -> "Basis":
        """Return the basis of the first `size` functions."""
        used = slice(0, size)
        parts = (self.functions_mag[used], self.fixed_mm[used, used], self.momentum_xmm[:, used, used])
        return Basis(self.hamiltonian, self.vectors_gx, *map(np.ascontiguousarray, parts))

    def projections(self, k: np.ndarray) -> np.ndarray:
        """Return <β_j(k)|B_m> as [(a, j), m]."""
        bras_jg = self.hamiltonian.projectors.bras((k + self.vectors_gx) @ self._reciprocal, self._phases_tg)
        return (self.functions_mag.reshape(-1, len(self.vectors_gx)) @ bras_jg.T).reshape(len(self), -1).T

    def solve(self, k: np.ndarray, projections_jm: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest energies, and their orbitals as [n, m], in as many functions as `projections_jm` has.

        Single precision finds the space of those orbitals in half the time. Solving within that space in double
        precision then squares the error of the energies, and separates bands that nearly cross.
        """
        from scipy.linalg import eigh

        used = slice(0, projections_jm.shape[1])
        cartesian = k @ self._reciprocal
        matrix = projections_jm.conj().T @ (self.hamiltonian.projectors.strength_jj @ projections_jm)
        matrix += self.fixed_mm[used, used]
        for component, momentum_mm in zip(cartesian, self.momentum_xmm, strict=True):
            matrix += component * momentum_mm[used, used]
        rough_mm = np.asfortranarray(matrix, np.complex64)
        space_mn = eigh(rough_mm, subset_by_index=(0, count - 1), overwrite_a=True, check_finite=False)[1]
        space_mn = space_mn.astype(complex)
        bras_nm = space_mn.conj().T
        energies_n, vectors_nn = eigh(bras_nm @ matrix @ space_mn, bras_nm @ space_mn, check_finite=False)
        return energies_n + cartesian @ cartesian / 2, (space_mn @ vectors_nn).T

    def bands(self, k: np.ndarray, projections_jm: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Solve as `solve` does, and correct the energies to those that the DFT code would find with its cutoff."""
        energies_n, orbitals_nm = self.solve(k, projections_jm, count)
        energies_n = energies_n + self._cutoff_shifts(k, energies_n, orbitals_nm)
        order = np.argsort(energies_n, kind="stable")
        return energies_n[order], orbitals_nm[order]

    def velocities(
        self, projections_jm: np.ndarray, slopes_xjm: np.ndarray, holes_vm: np.ndarray, electrons_cm: np.ndarray
    ) -> np.ndarray:
        """Return <c|dH/dk|v> as [x, v, c]."""
        strength_jj = self.hamiltonian.projectors.strength_jj
        result_xcv = electrons_cm.conj() @ self.momentum_xmm @ holes_vm.T
        for left, right in ((slopes_xjm, projections_jm), (projections_jm, slopes_xjm)):
            result_xcv += (left @ electrons_cm.T).conj().mT @ (strength_jj @ (right @ holes_vm.T))
        return result_xcv.mT

    def _cutoff_shifts(self, k: np.ndarray, energies_n: np.ndarray, orbitals_nm: np.ndarray) -> np.ndarray:
        """Return how much the energies rise, to second order, without the plane waves that the DFT code lacks at k.

        The basis also has the plane waves of its other k-points. At a low cutoff it would therefore be more complete
        than the DFT code's own set, and disagree with it.
        """
        hamiltonian = self.hamiltonian
        cartesian = k @ self._reciprocal
        cartesian_gx, at_rest_g = self._kinetic_terms
        kinetic_g = at_rest_g + cartesian_gx @ cartesian + cartesian @ cartesian / 2
        outside_g = kinetic_g > hamiltonian.g_max**2 / 2
        tail = slice(int(np.argmax(outside_g)), None)  # the vectors are sorted by length
        functions_mag = self.functions_mag[: orbitals_nm.shape[1], :, tail]
        weight_ng = (
            sum(np.abs(orbitals_nm @ functions_mg) ** 2 for functions_mg in functions_mag.swapaxes(0, 1))
            * outside_g[tail]
        )
        return weight_ng @ (kinetic_g[tail] + self._mean_potential) - energies_n * weight_ng.sum(axis=1)

    def orbitals(self, orbitals_nm: np.ndarray) -> np.ndarray:
        """Return the plane-wave coefficients c_nag of orbitals that are given in the basis."""
        return np.tensordot(orbitals_nm, self.functions_mag[: orbitals_nm.shape[1]], 1)

    @property
    def _reciprocal(self) -> np.ndarray:
        return self.hamiltonian.projectors.lattice.reciprocal

    @cached_property
    def _phases_tg(self) -> np.ndarray:
        return self.hamiltonian.projectors.phases(self.vectors_gx)

    @cached_property
    def _kinetic_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cartesian G-vectors, and ½G² for each."""
        return self.vectors_gx @ self._reciprocal, self.hamiltonian.kinetic(np.zeros(3), self.vectors_gx)

    @cached_property
    def _mean_potential(self) -> float:
        return float(self.hamiltonian.potential_r.mean())
