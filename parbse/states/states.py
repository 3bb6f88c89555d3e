"""The Bloch states of one spin channel, behind one interface for the three forms in which they come."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parbse.crystal.lattice import Lattice, Shape
from parbse.crystal.mesh import Mesh


@dataclass(frozen=True, eq=False, kw_only=True)
class States(ABC):
    """Energies and orbitals at the stored k-points. The orbitals are read one k-point at a time.

    `plane_waves(k, bands)` gives the integer vectors G_gx and the coefficients c_nag of u, with Σ|c|² = 1.
    a is the spin component, of which spinors have two.
    `velocities(k, bands)` gives <c|dH/dk|v> as [x, v, c] for the occupied and empty bands of a range across the gap.
    """

    name: str  # of the file, for messages
    kpoints: np.ndarray
    energies_kn: np.ndarray
    occupied: int
    plane_waves: Callable[[int, slice], tuple[np.ndarray, np.ndarray]]
    g_max: float  # the DFT code's cutoff on |k + G|
    velocities: Callable[[int, slice], np.ndarray] | None = None
    first_band: int = 1  # the DFT code's number for stored band 0
    unconverged: int = 0  # top bands that cannot be trusted
    convergence_warning: str | None = None  # why other bands may be unconverged too
    absolute_energies: bool = True  # False if only differences at one k are known
    components: int = 1
    channel: int = 0  # +1 and -1 for the two spins of a collinear magnet
    energy_error: float = 0.0  # Ha; the distance from the DFT code's own energies
    computed: bool = False  # by parbse, from the DFT run's density

    @abstractmethod
    def mesh(self, lattice: Lattice, margin: float) -> Mesh:
        """Return a real-space mesh for products of two orbitals, whose components are wanted up to |G| = `margin`."""

    @abstractmethod
    def largest_wave_vector(self, lattice: Lattice) -> float:
        """Return a bound on |k + G| over all the plane waves that `plane_waves` gives."""

    @property
    def filling(self) -> int:
        """Return the number of electrons that a band holds."""
        return 1 if self.components == 2 or self.channel else 2

    @property
    def empty(self) -> int:
        return self.energies_kn.shape[1] - self.occupied

    @property
    def trusted(self) -> int:
        """Return the number of bands below the unconverged ones."""
        return self.energies_kn.shape[1] - self.unconverged


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneWaveStates(States):
    """Orbitals that a plane-wave code stored, within its sphere of G-vectors."""

    def mesh(self, lattice: Lattice, margin: float) -> Mesh:
        return Mesh.resolving(lattice, self.g_max, margin)

    def largest_wave_vector(self, lattice: Lattice) -> float:
        return self.g_max


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshStates(States):
    """Orbitals that are known only on one real-space mesh, as an all-electron code gives them."""

    shape: Shape
    g_max: float = np.inf

    def mesh(self, lattice: Lattice, margin: float) -> Mesh:
        return Mesh(self.shape)

    def largest_wave_vector(self, lattice: Lattice) -> float:
        vectors_gx, _ = self.plane_waves(0, slice(0, 1))
        return float(lattice.length(vectors_gx).max() + lattice.length(self.kpoints).max())


@dataclass(frozen=True, eq=False, kw_only=True)
class InterpolatedStates(States):
    """Orbitals as combinations of a few periodic functions that serve all k, as in Shirley's interpolation.

    `weights(k, bands)` gives the coefficients [n, m] of the bands in the functions.
    """

    error_n: np.ndarray  # each band's own `energy_error`
    vectors_gx: np.ndarray
    functions_mag: np.ndarray
    weights: Callable[[int, slice], np.ndarray]
    g_excess: float  # by which their |k + G| may exceed `g_max`

    def mesh(self, lattice: Lattice, margin: float) -> Mesh:
        return Mesh.resolving(lattice, self.g_max, max(margin, 2 * self.g_excess))

    def largest_wave_vector(self, lattice: Lattice) -> float:
        return self.g_max + self.g_excess


def across_gap(occupied: int, bands: slice) -> tuple[slice, slice]:
    """Return where a range of bands lies among the occupied ones, and among the empty ones."""
    return slice(bands.start, occupied), slice(0, bands.stop - occupied)
