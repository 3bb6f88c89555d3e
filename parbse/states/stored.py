"""The window's orbitals and velocities at the stored k-points: checked, and made real where k = -k."""

from functools import lru_cache, partial

import numpy as np

from parbse.crystal.gvectors import on_list
from parbse.crystal.mesh import Mesh
from parbse.errors import InputError
from parbse.states.crystal import Crystal
from parbse.states.products import momentum, overlaps
from parbse.states.states import InterpolatedStates, States
from parbse.states.window import Window

CACHE_BYTES = 2**26  # for orbitals
FEWEST_CACHED = 64  # k-points, however large they are
NORM_TOLERANCE = 1e-3
SAME_LEVEL = 2e-6  # Ha; orbitals this close in energy may be mixed
REAL_TOLERANCE = 1e-4  # of the weight that a real orbital may have in its imaginary part
INTERPOLATED_REAL_TOLERANCE = 1e-2  # a basis for many k has no symmetry, and leaves more


class StoredOrbitals:
    """The window's orbitals at the stored k-points, read on demand and cached."""

    def __init__(self, crystal: Crystal, window: Window) -> None:
        self._states = crystal.states
        self._lattice = crystal.lattice
        self._window = window
        self.mixing: dict[int, np.ndarray] = {}  # [window band, stored band] at some stored points
        size = 16 * crystal.states.components * window.size * crystal.plane_wave_count
        # Caching a method would make a reference cycle, which keeps the files open after the run.
        self.plane_waves = lru_cache(max(FEWEST_CACHED, int(CACHE_BYTES / (size + 2**14))))(
            partial(_read_window, crystal.states, window.bands, self.mixing)
        )

    def weights(self, parent: int) -> np.ndarray:
        """Return the coefficients of the window's bands in the basis of interpolated states."""
        states = self._states
        assert isinstance(states, InterpolatedStates)
        if parent not in self.mixing:
            return states.weights(parent, self._window.bands)
        return self.mixing[parent] @ states.weights(parent, slice(None))

    def velocities(self, parent: int) -> np.ndarray:
        """Return <c|dH/dk|v> as [x, v, c]. If the source has no velocities, the momentum stands for them."""
        states = self._states
        window = self._window
        if not isinstance(states, InterpolatedStates):  # reading also finds damaged orbitals before the long stages
            vectors_gx, coefficients_nag = self.plane_waves(parent)
        if states.velocities is None:
            return momentum(states.kpoints[parent] + vectors_gx, self._lattice, coefficients_nag, window.valence)
        mixing = self.mixing.get(parent, np.eye(states.energies_kn.shape[1])[window.bands])
        first, last = np.flatnonzero(mixing.any(axis=0))[[0, -1]].tolist()
        left = mixing[window.v, first : states.occupied]
        right = mixing[window.c, states.occupied : last + 1]
        velocities_xvc = left @ states.velocities(parent, slice(first, last + 1)) @ right.conj().T
        if not np.all(np.abs(velocities_xvc) < 1e6):
            raise InputError(
                f"the velocities at stored k-point {parent + 1} hold NaNs or unwritten values. "
                "Their file is damaged: compute or copy it again."
            )
        return velocities_xvc

    def real_combinations(self, parents: list[int], mesh: Mesh) -> dict[int, np.ndarray] | None:
        """Return the `mixing` that makes the orbitals real at stored points with k = -k, or None if there is none."""
        states = self._states
        window = self._window.bands
        tolerance = INTERPOLATED_REAL_TOLERANCE if isinstance(states, InterpolatedStates) else REAL_TOLERANCE
        result = {}
        for parent, spacing_n in zip(parents, self._window.spacing_kn(states.energies_kn[parents]), strict=True):
            edges = sorted({states.occupied, *np.flatnonzero(spacing_n > SAME_LEVEL).tolist()})
            mixing = np.zeros((edges[-1], edges[-1]), complex)
            for level in map(slice, edges, edges[1:]):
                if level.stop > window.start and level.start < window.stop:
                    psi_nr = mesh.synthesise(*read_checked(states, parent, level)).sum(axis=1)  # one spin has it all
                    combination = real_combination(psi_nr * mesh.wave(states.kpoints[parent]), tolerance)
                    if combination is None:
                        return None
                    mixing[level, level] = combination
            result[parent] = mixing[window]
        return result


def _read_window(
    states: States, bands: slice, mixing: dict[int, np.ndarray], parent: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane waves and coefficients of the window's bands, with the point's `mixing` applied."""
    if parent not in mixing:
        return read_checked(states, parent, bands)
    used = np.flatnonzero(mixing[parent].any(axis=0))
    vectors_gx, coefficients_nag = read_checked(states, parent, slice(used[0], used[-1] + 1))
    return vectors_gx, np.tensordot(mixing[parent][:, used[0] : used[-1] + 1], coefficients_nag, 1)


def read_checked(states: States, parent: int, bands: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane waves and coefficients of some bands, and refuse orbitals that are not orthonormal."""
    vectors_gx, coefficients_nag = states.plane_waves(parent, bands)
    if not np.all(np.abs(coefficients_nag) < 2):
        fault = "hold NaNs or impossible values"
    else:
        overlap = overlaps(coefficients_nag, coefficients_nag)
        error = np.abs(overlap - np.eye(len(overlap))).max()
        if error < NORM_TOLERANCE:
            return vectors_gx, coefficients_nag
        fault = f"are not orthonormal (off by {error:.2g})"
    raise InputError(
        f"the orbitals at stored k-point {parent + 1} of {states.name} {fault}. The file is "
        "damaged or was not written to the end: compute or copy it again."
    )


def orbitals_at(crystal: Crystal, k: np.ndarray, count: int, among_gx: np.ndarray) -> np.ndarray:
    """Return the lowest orbitals at a point of the crystal's grid, in any zone, on the plane waves `among_gx`."""
    read = partial(read_checked, crystal.states, bands=slice(0, count))
    point, vectors_gx, u_nag = crystal.unfolded(int(crystal.grid.index(k)), read)
    return on_list(vectors_gx + np.rint(point - k).astype(int), u_nag, among_gx)


def real_combination(psi_nr: np.ndarray, tolerance: float = REAL_TOLERANCE) -> np.ndarray | None:
    """Return the unitary U that makes U ψ real, or None if the level is not closed under conjugation.

    U is the inverse square root of ∫ψψ. It is found from Re(exp(iθ) ψ), which unlike an eigenbasis of a
    degenerate level does not jump with rounding, so that a restart finds the same gauge.
    """
    product = psi_nr @ psi_nr.T / psi_nr.shape[1]
    phases = np.exp(1j * (0.37 + np.pi * np.arange(len(product) + 1) / (len(product) + 1)))
    candidates = [phase * np.eye(len(product)) + np.conj(phase * product) for phase in phases]
    left, _, right = max((np.linalg.svd(matrix) for matrix in candidates), key=lambda svd: svd[1][-1].round(6))
    unitary = left @ right
    return unitary if np.mean((unitary @ psi_nr).imag ** 2, axis=1).max() < tolerance else None
