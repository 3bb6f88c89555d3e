"""The Kohn-Sham Hamiltonian H(k) = ½(k + G)² + V_loc + V_nl(k) on plane waves, as the DFT code had it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse.crystal.mesh import Mesh
from parbse.dft.eigensolver import lowest_eigenpairs
from parbse.dft.local_operator import LocalOperator
from parbse.dft.projectors import Projectors
from parbse.errors import InputError

FIRST_STEPS = 25  # in the starting vectors' precision, before going on in double, since single may not converge
MOST_STEPS = 200
SPACING = 0.1  # Ha; an energy's error is about its squared residual over this distance to the bands that are left out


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

    def plane_waves(self, k: np.ndarray) -> np.ndarray:
        """Return the G that the DFT code would use at k, in the order of their kinetic energy."""
        lattice = self.projectors.lattice
        among_gx = lattice.sphere(self.g_max + lattice.length(k) + 1e-6, most=np.inf)
        vectors_gx = among_gx[self.sphere(k, among_gx)]
        return vectors_gx[np.argsort(self.kinetic(k, vectors_gx).round(9), kind="stable")]

    def kinetic(self, k: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
        """Return ½(k + G)² for each G."""
        return self.projectors.lattice.length(k + vectors_gx) ** 2 / 2

    def bras(self, k: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
        """Return <β_j|k + G> as [j, g]."""
        cartesian_gx = (k + vectors_gx) @ self.projectors.lattice.reciprocal
        return self.projectors.bras(cartesian_gx, self.projectors.phases(vectors_gx))

    def local(self, vectors_gx: np.ndarray, u_nag: np.ndarray) -> np.ndarray:
        """Return V_loc u, on the same plane waves."""
        return LocalOperator(self.mesh, self.potential_r, vectors_gx, u_nag.dtype)(u_nag)

    def without_local(
        self, k: np.ndarray, vectors_gx: np.ndarray, bras_jg: np.ndarray, u_nag: np.ndarray
    ) -> np.ndarray:
        """Return (T + V_nl) u, in the precision of u and the bras."""
        weighted_naj = self.projectors.weighted(u_nag, bras_jg).astype(u_nag.dtype)
        nonlocal_ng = weighted_naj.reshape(len(u_nag) * u_nag.shape[1], len(bras_jg)) @ bras_jg.conj()
        return self.kinetic(k, vectors_gx).astype(u_nag.real.dtype) * u_nag + nonlocal_ng.reshape(u_nag.shape)

    def operator(self, k: np.ndarray, vectors_gx: np.ndarray, dtype: np.dtype) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that applies H(k) to orbitals, whose spin components may be flattened."""
        bras_jg = self.bras(k, vectors_gx).astype(dtype)
        local = LocalOperator(self.mesh, self.potential_r, vectors_gx, dtype)

        def apply(orbitals: np.ndarray) -> np.ndarray:
            u_nag = orbitals.reshape(len(orbitals), 1 + self.projectors.spinors, len(vectors_gx))
            return (self.without_local(k, vectors_gx, bras_jg, u_nag) + local(u_nag)).reshape(orbitals.shape)

        return apply

    def matrix(self, k: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
        """Return H(k) between some plane waves as a dense matrix, with the spin component as the slower index."""
        unit_aa = np.eye(1 + self.projectors.spinors)
        local_gg = self._potential_g[self.mesh.index(vectors_gx[:, None] - vectors_gx)]
        bras_jg = np.kron(unit_aa, self.bras(k, vectors_gx))
        nonlocal_gg = bras_jg.conj().T @ (self.projectors.strength_jj @ bras_jg)
        return np.kron(unit_aa, local_gg + np.diag(self.kinetic(k, vectors_gx))) + nonlocal_gg

    def solved(
        self,
        k: np.ndarray,
        among_gx: np.ndarray,
        start_nag: np.ndarray,
        wanted: slice,
        tolerance: float,
        count: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest energies and orbitals at k: as many as the start has, or else `count`.

        The `wanted` energies are good to about `tolerance`. If they cannot be made so, the input is refused.
        """
        inside_g = self.sphere(k, among_gx)
        vectors_gx = among_gx[inside_g]
        components = start_nag.shape[1]
        kinetic_j = np.tile(self.kinetic(k, vectors_gx), components)
        u_nj = start_nag[..., inside_g].reshape(len(start_nag), -1)
        residual = math.sqrt(SPACING * tolerance)
        for dtype, steps in ((start_nag.dtype, FIRST_STEPS), (np.dtype(complex), MOST_STEPS)):
            energies_n, u_nj, converged = lowest_eigenpairs(
                self.operator(k, vectors_gx, dtype),
                kinetic_j,
                u_nj.astype(dtype),
                count or len(start_nag),
                wanted,
                residual,
                steps,
            )
            if converged:
                break
        else:
            raise InputError(
                f"the Kohn-Sham bands at k = {k.round(4).tolist()} did not converge in {MOST_STEPS} iterations. "
                "Run the DFT code itself for these bands and k-points, or for a fine grid raise kpoints.tolerance."
            )
        result_nag = np.zeros((len(u_nj), *start_nag.shape[1:]), start_nag.dtype)
        result_nag[..., inside_g] = u_nj.reshape(len(u_nj), components, -1)
        return energies_n, result_nag

    @cached_property
    def _potential_g(self) -> np.ndarray:
        """Return the potential's Fourier components, in the order of `Mesh.index`."""
        return np.fft.fftn(self.potential_r.reshape(self.mesh.shape), norm="forward").ravel()
