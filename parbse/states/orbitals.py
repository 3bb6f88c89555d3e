"""Bloch orbitals and dipoles on the full k-grid, unfolded from the stored points on demand.

Orbitals are scaled so that the mean of |ψ|² over the cell is 1.
"""

from collections.abc import Callable
from copy import copy
from functools import cache

import numpy as np

from parbse.crystal.mesh import Mesh
from parbse.crystal.spin import FLIP_AA
from parbse.crystal.symmetry import PlaneWaves, Symmetry
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import chunks
from parbse.states.crystal import Crystal
from parbse.states.states import InterpolatedStates
from parbse.states.stored import StoredOrbitals
from parbse.states.window import ZERO_GAP, Window

AT_ONCE = 8  # functions that are transformed to the mesh together
DOUBLE = np.dtype(complex)


class Orbitals:
    """The bands of one window.

    With `may_be_real`, on a grid that holds -k with every k, the gauge ψ_-k = conj(ψ_k) is tried. If it exists, `real`
    is true: the Hamiltonian is equivalent to a real matrix, which halves the work. Spinors have no such gauge.
    """

    def __init__(self, crystal: Crystal, window: Window, mesh: Mesh, comm: Communicator, may_be_real: bool) -> None:
        self.window = window
        self.mesh = mesh
        self._crystal = crystal
        self._states = crystal.states

        self.stored = StoredOrbitals(crystal, window)
        self.unfolding = crystal.unfolding
        self.real = False
        if may_be_real and crystal.grid.reversible and crystal.symmetry.spin_saa is None:
            own_reverse = np.unique(self.unfolding.parent[crystal.grid.opposite == np.arange(crystal.grid.size)])
            mixing = comm.from_root(lambda: self.stored.real_combinations(own_reverse.tolist(), mesh))
            if mixing is not None:
                self.real = True
                self.stored.mixing.update(mixing)
                self.unfolding = self.unfolding.pair_opposites(crystal.grid.opposite)
        # What is left of the imaginary part at k = -k is dropped, which keeps the Hamiltonian exactly Hermitian.
        self._imaginary_k = self.unfolding.sign * (
            not self.real or crystal.grid.opposite != np.arange(crystal.grid.size)
        )

    def reading_order(self, ks: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return an order of the k-points in which those from the same stored point follow each other."""
        return np.lexsort((self.unfolding.operation[ks], self.unfolding.parent[ks]))

    def on_mesh(self, k: int, mixture: np.ndarray | None = None) -> np.ndarray:
        """Return ψ_nar of the window's bands, or of the combinations that the rows of `mixture` give."""
        point, vectors_gx, coefficients_nag = self._plane_waves(
            self._crystal.symmetry, int(self.unfolding.parent[k]), self.unfolding.operation[k]
        )
        reverse = self.unfolding.sign[k] < 0
        if mixture is not None:
            coefficients_nag = np.tensordot(mixture.conj() if reverse else mixture, coefficients_nag, 1)
        psi_nar = self.mesh.synthesise(vectors_gx, coefficients_nag) * self.mesh.wave(point)
        psi_nar.imag *= abs(self._imaginary_k[k]) if mixture is None else 1
        return self._crystal.symmetry.reversed(psi_nar) if reverse else psi_nar

    def with_mesh(self, mesh: Mesh) -> "Orbitals":
        """Return the same orbitals on another real-space mesh."""
        other = copy(self)
        other.mesh = mesh
        return other

    def at_points(self, points_m: np.ndarray, dtype: np.dtype = DOUBLE) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that gives ψ_knam at these points of the mesh, for a list of k-points."""
        unfolding = self.unfolding
        symmetry = self._crystal.symmetry
        count = len(self._crystal.symmetry.rotations)
        if isinstance(self._states, InterpolatedStates):
            evaluate = self._expanded(self._states, points_m, dtype)
        else:
            evaluate = self._transformed(points_m)

        def values(ks: np.ndarray) -> np.ndarray:
            origins, origin_k = np.unique(unfolding.parent[ks] * count + unfolding.operation[ks], return_inverse=True)
            psi_knam = symmetry.turned(origins % count, evaluate(*np.divmod(origins, count)))  # once for ±k
            psi_knam = psi_knam.astype(dtype, copy=False)[origin_k]
            psi_knam.imag *= self._imaginary_k[ks, None, None, None].astype(psi_knam.real.dtype)
            if symmetry.spin_saa is not None:
                psi_knam[unfolding.sign[ks] < 0] = FLIP_AA @ psi_knam[unfolding.sign[ks] < 0]
            return psi_knam

        return values

    def dipoles(self, comm: Communicator, ks: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the dipoles r_xkvc = <ck|dH/dk|vk> / (i (e_ck - e_vk))."""
        window = self.window
        unfolding = self.unfolding
        parents, position_k = np.unique(unfolding.parent[ks], return_inverse=True)
        stored_pxvc = np.empty((len(parents), 3, window.valence, window.conduction), complex)
        for i, parent in enumerate(comm.monitor.track(parents.tolist())):
            energies = self._states.energies_kn[parent, window.bands]
            gap_vc = energies[window.c] - energies[window.v, None]
            stored_pxvc[i] = -1j * self.stored.velocities(parent) / np.where(gap_vc < ZERO_GAP, np.inf, gap_vc)
        dipoles_xkvc = np.empty((3, len(position_k), *stored_pxvc.shape[2:]), complex)
        operation_k = unfolding.operation[ks]
        for operation, rotation in enumerate(self._crystal.symmetry.cartesian(self._crystal.lattice)):
            chosen = np.flatnonzero(operation_k == operation)
            dipoles_xkvc[:, chosen] = np.tensordot(rotation, stored_pxvc[position_k[chosen]], (1, 1))
        dipoles_xkvc.imag *= unfolding.sign[ks, None, None]
        return dipoles_xkvc

    def spin_overlaps(self, ks: np.ndarray) -> np.ndarray:
        """Return the overlaps <ψ_na|ψ_n'a'> of the spin components, as [k, n, a, n', a']."""
        symmetry = self._crystal.symmetry
        unfolding = self.unfolding
        size = self.window.size
        parents, position_k = np.unique(unfolding.parent[ks], return_inverse=True)
        parts = (self.stored.plane_waves(parent)[1].reshape(2 * size, -1) for parent in parents.tolist())
        result_knana = np.array([each.conj() @ each.T for each in parts]).reshape(-1, size, 2, size, 2)[position_k]
        reverse_k = unfolding.sign[ks] < 0
        if symmetry.spin_saa is not None:
            turn_kaa = symmetry.spin_saa[unfolding.operation[ks]]
            turn_kaa[reverse_k] = FLIP_AA @ turn_kaa[reverse_k]
            result_knana = np.einsum("kac,kncmd,kbd->knamb", turn_kaa.conj(), result_knana, turn_kaa, optimize=True)
        result_knana.imag *= unfolding.sign[ks, None, None, None, None]
        return result_knana

    def _plane_waves(self, symmetry: Symmetry, parent: int, operation: int) -> PlaneWaves:
        """Return the orbitals of a stored point under one operation, before any time reversal."""
        return symmetry.apply(operation, self._states.kpoints[parent], *self.stored.plane_waves(parent))

    def _sources(self, points_m: np.ndarray) -> np.ndarray:
        """Return g⁻¹r as [s, m, x], for each operation g and point r. The image of an orbital is (gψ)(r) = ψ(g⁻¹r)."""
        symmetry = self._crystal.symmetry
        return (self.mesh.points[points_m] - symmetry.translations[:, None]) @ symmetry.reciprocal

    def _transformed(self, points_m: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return a function that evaluates stored orbitals and their images at these points of the mesh.

        One FFT serves a stored point and all its images under the operations that keep the mesh.
        """
        mesh = self.mesh
        held_s = self.mesh.holds(self._crystal.symmetry)
        source_smx = self._sources(points_m)
        source_sm = mesh.nearest(source_smx)

        def evaluate(parent_k: np.ndarray, operation_k: np.ndarray) -> np.ndarray:
            psi_knam = np.empty((len(parent_k), self.window.size, self._states.components, len(points_m)), complex)
            for parent in np.unique(parent_k).tolist():
                if len(held := np.flatnonzero((parent_k == parent) & held_s[operation_k])):
                    u_nakm = mesh.synthesise(*self.stored.plane_waves(parent))[..., source_sm[operation_k[held]]]
                    wave_km = np.exp(2j * np.pi * (source_smx[operation_k[held]] @ self._states.kpoints[parent]))
                    psi_knam[held] = np.moveaxis(u_nakm * wave_km, 2, 0)
                for k in np.flatnonzero((parent_k == parent) & ~held_s[operation_k]):
                    point, vectors_gx, coefficients_nag = self._plane_waves(
                        self._crystal.symmetry.spatial, parent, operation_k[k]
                    )
                    u_nam = mesh.synthesise(vectors_gx, coefficients_nag).take(points_m, axis=2)
                    psi_knam[k] = u_nam * mesh.wave(point)[points_m]
            return psi_knam

        return evaluate

    def _expanded(
        self, states: InterpolatedStates, points_m: np.ndarray, dtype: np.dtype
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return a function that evaluates interpolated orbitals and their images at these points of the mesh.

        Only the functions of the basis are transformed, so no k-point needs an FFT of its own. One product with them
        serves a stored point and all its images under the operations that keep the mesh.
        """
        symmetry = self._crystal.symmetry.spatial
        source_smx = self._sources(points_m)

        def at(vectors_gx: np.ndarray, functions_mag: np.ndarray, points: np.ndarray) -> np.ndarray:
            parts = chunks(len(functions_mag), AT_ONCE)
            return np.concatenate(
                [self.mesh.synthesise(vectors_gx, functions_mag[part]).take(points, 2) for part in parts]
            )

        held_s = self.mesh.holds(symmetry)
        sources, source_sm = np.unique(self.mesh.nearest(source_smx) * held_s[:, None], return_inverse=True)
        source_sm = source_sm.reshape(len(held_s), -1)
        stored_mar = at(states.vectors_gx, states.functions_mag, sources).astype(dtype)
        real = np.finfo(dtype).dtype

        @cache
        def between(operation: int) -> np.ndarray:
            """Return the functions' images under an operation that does not keep the mesh."""
            images = symmetry.apply(operation, np.zeros(3), states.vectors_gx, states.functions_mag)[1:]
            return at(*images, points_m).astype(dtype)

        def evaluate(parent_k: np.ndarray, operation_k: np.ndarray) -> np.ndarray:
            psi_knam = np.empty((len(parent_k), self.window.size, self._states.components, len(points_m)), dtype)
            parents, place_k = np.unique(parent_k, return_inverse=True)
            weights_pnm = np.array([self.stored.weights(parent) for parent in parents.tolist()], dtype)
            u_pnar = np.tensordot(weights_pnm.reshape(-1, self.window.size, len(stored_mar)), stored_mar, 1)
            for psi_nam, place, operation in zip(psi_knam, place_k, operation_k.tolist(), strict=True):
                if held_s[operation]:
                    u_pnar[place].take(source_sm[operation], axis=2, out=psi_nam, mode="clip")
                else:
                    psi_nam[:] = np.tensordot(weights_pnm[place], between(operation), 1)
            turns_km = (source_smx[operation_k] @ self._states.kpoints[parent_k, :, None])[..., 0]
            angle_km = (2 * np.pi * turns_km).astype(real)
            psi_knam *= (np.cos(angle_km) + 1j * np.sin(angle_km))[:, None, None]
            return psi_knam

        return evaluate
