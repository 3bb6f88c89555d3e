"""Bloch orbitals and dipoles on the full k-grid, unfolded from the stored points on demand.

Orbitals are scaled so that the mean of |ψ|² over the cell is 1.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from parbse.crystal.bands import ZERO_GAP, Window
from parbse.crystal.mesh import Mesh
from parbse.crystal.states import Crystal
from parbse.crystal.stored import StoredOrbitals
from parbse.crystal.symmetry import PlaneWaves
from parbse.parallel.partition import block, chunks
from parbse.parallel.team import Team

AT_ONCE = 8  # functions on the mesh


class Orbitals:
    """The bands of one window.

    If the grid holds -k with every k, the gauge is ψ_-k = conj(ψ_k). `real` is then true: the Hamiltonian
    is a real matrix in disguise, which halves the work.
    """

    def __init__(self, crystal: Crystal, window: Window, mesh: Mesh, team: Team, may_be_real: bool) -> None:
        self.window, self.mesh = window, mesh
        self._crystal, self._states = crystal, crystal.states

        self._stored = StoredOrbitals(crystal, window)
        self.unfolding = crystal.unfolding
        self.real = False
        if may_be_real and crystal.grid.reversible:
            own_reverse = np.unique(self.unfolding.parent[crystal.grid.opposite == np.arange(crystal.grid.size)])
            mixing = team.from_root(lambda: self._stored.real_combinations(own_reverse.tolist(), mesh))
            if mixing is not None:
                self.real = True
                self._stored.mixing.update(mixing)
                self.unfolding = self.unfolding.pair_opposites(crystal.grid.opposite)
        # What is left of the imaginary part at k = -k is dropped, which keeps the Hamiltonian exactly Hermitian.
        self._imaginary_k = self.unfolding.sign * (
            not self.real or crystal.grid.opposite != np.arange(crystal.grid.size)
        )
        # Neighbours in this order share a stored point, so a rank with a run of it reads little.
        self.order_k = np.lexsort((self.unfolding.operation, self.unfolding.parent))

    def on_mesh(self, k: int, mixture: np.ndarray | None = None) -> np.ndarray:
        """ψ_nar of the window's bands, or of the combinations that the rows of `mixture` give."""
        point, vectors_gx, coefficients_nag = self._plane_waves(k)
        reverse = self.unfolding.sign[k] < 0
        if mixture is not None:
            coefficients_nag = np.tensordot(mixture.conj() if reverse else mixture, coefficients_nag, 1)
        psi_nar = self.mesh.synthesise(vectors_gx, coefficients_nag) * self.mesh.wave(point)
        psi_nar.imag *= self._imaginary_k[k] if mixture is None else self.unfolding.sign[k]
        return psi_nar

    def at_points(self, points_m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function that gives ψ_knam for some k, at these points of the mesh."""
        unfolding = self.unfolding
        evaluate = self._transformed(points_m) if self._states.expansion is None else self._expanded(points_m)

        def values(ks: np.ndarray) -> np.ndarray:
            psi_knam = np.empty((len(ks), self.window.size, 1, len(points_m)), complex)
            origins = list(zip(unfolding.parent[ks], unfolding.operation[ks], strict=True))
            for i, k in enumerate(ks):
                psi_knam[i] = psi_knam[i - 1] if i and origins[i] == origins[i - 1] else evaluate(k)  # k and -k
            psi_knam.imag *= self._imaginary_k[ks, None, None, None]
            return psi_knam

        return values

    def dipoles(self, team: Team) -> np.ndarray:
        """r_xkvc = <ck|v|vk> / (i (e_ck - e_vk)) on rank 0. Other ranks get no k-points."""
        window, unfolding = self.window, self.unfolding
        parents, position_k = np.unique(unfolding.parent, return_inverse=True)
        mine = parents[block(len(parents), team.size, team.rank)]
        stored_pxvc = np.empty((len(mine), 3, window.valence, window.conduction), complex)
        for i, parent in enumerate(team.monitor.track(mine.tolist())):
            energies = self._states.energies_kn[parent, window.bands]
            gap_vc = energies[window.c] - energies[window.v, None]
            stored_pxvc[i] = -1j * self._stored.velocities(parent) / np.where(gap_vc < ZERO_GAP, np.inf, gap_vc)
        stored_pxvc = team.gather(stored_pxvc)
        dipoles_xkvc = np.empty((3, len(position_k) * team.is_root, *stored_pxvc.shape[2:]), complex)
        if team.is_root:
            for operation, rotation in enumerate(self._crystal.symmetry.cartesian(self._crystal.lattice)):
                ks = np.flatnonzero(unfolding.operation == operation)
                dipoles_xkvc[:, ks] = np.tensordot(rotation, stored_pxvc[position_k[ks]], (1, 1))
            dipoles_xkvc.imag *= unfolding.sign[:, None, None]
        return dipoles_xkvc

    def _plane_waves(self, k: int) -> PlaneWaves:
        """Before any time reversal."""
        parent, operation = int(self.unfolding.parent[k]), self.unfolding.operation[k]
        return self._crystal.symmetry.apply(operation, self._states.kpoints[parent], *self._stored.plane_waves(parent))

    def _transformed(self, points_m: np.ndarray) -> Callable[[int], np.ndarray]:
        def evaluate(k: int) -> np.ndarray:
            point, vectors_gx, coefficients_nag = self._plane_waves(k)
            u_nam = self.mesh.synthesise(vectors_gx, coefficients_nag).take(points_m, axis=2)
            return u_nam * self.mesh.wave(point)[points_m]

        return evaluate

    def _expanded(self, points_m: np.ndarray) -> Callable[[int], np.ndarray]:
        """With no FFT for each k: only the expansion's functions are transformed, once for each operation."""
        expansion, symmetry, points_mx = self._states.expansion, self._crystal.symmetry, self.mesh.points[points_m]
        assert expansion is not None

        @cache
        def functions(operation: int) -> np.ndarray:
            _, vectors_gx, turned = symmetry.apply(
                operation, np.zeros(3), expansion.vectors_gx, expansion.functions_mag
            )
            parts = chunks(len(turned), AT_ONCE)
            values = [self.mesh.synthesise(vectors_gx, turned[part]).take(points_m, axis=2) for part in parts]
            return np.concatenate(values).reshape(len(turned), -1)

        def evaluate(k: int) -> np.ndarray:
            parent, operation = int(self.unfolding.parent[k]), int(self.unfolding.operation[k])
            point = symmetry.reciprocal[operation] @ self._states.kpoints[parent]
            u_nam = (self._stored.weights(parent) @ functions(operation)).reshape(self.window.size, -1, len(points_m))
            return u_nam * np.exp(2j * np.pi * ((points_mx - symmetry.translations[operation]) @ point))

        return evaluate
