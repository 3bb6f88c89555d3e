"""A crystal as a DFT code stored it, before any choice of bands."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parbse.crystal.lattice import Shape
from parbse.dft.projectors import Projectors


@dataclass(frozen=True, eq=False)
class Expansion:
    """Orbitals as combinations of a few periodic functions that serve all k. `weights(k, bands)` is [n, m]."""

    vectors_gx: np.ndarray
    functions_mag: np.ndarray
    weights: Callable[[int, slice], np.ndarray]
    overreach: float  # by which their |k + G| may exceed the DFT code's
    error: float  # of the energies, in Ha


@dataclass(frozen=True, eq=False)
class States:
    """Orbitals at the stored k-points, read one k-point at a time.

    `plane_waves(k, bands)` gives the integer vectors G_gx and the coefficients c_nag of u, with Σ|c|² = 1.
    a is the spin component, of which spinors have two.
    `velocities(k, bands)` gives <c|v|v> as [x, v, c] for the occupied and empty bands of a range across the gap.
    """

    name: str  # of the file, for messages
    kpoints: np.ndarray
    energies_kn: np.ndarray
    occupied: int
    plane_waves: Callable[[int, slice], tuple[np.ndarray, np.ndarray]]
    g_max: float  # the largest |k + G|
    velocities: Callable[[int, slice], np.ndarray] | None = None
    mesh: Shape | None = None  # set if the orbitals are known only on this real-space grid
    first_band: int = 1  # the DFT code's number for stored band 0
    unconverged: int = 0  # top bands that cannot be trusted
    doubt: str | None = None  # why other bands may be unconverged too
    absolute_energies: bool = True  # False if only differences at one k are known
    projectors: Projectors | None = None  # the pseudopotentials' non-local part
    beyond_projectors: str | None = None  # what else in the DFT run is not local
    expansion: Expansion | None = None  # set if the orbitals were made from those of a coarse run
    polarisability: np.ndarray | None = None  # `dipole_polarisability`, if it was taken from more bands than these
    components: int = 1
    channel: int = 0  # +1 and -1 for the two spins of a collinear magnet
    labels_n: tuple[tuple[int, int], ...] = ()  # if a magnet's spins were joined, each band's number and channel

    @property
    def filling(self) -> int:
        """The electrons in a band."""
        return 1 if self.components == 2 or self.channel else 2

    @property
    def spacing_kn(self) -> np.ndarray:
        """The energy from band n - 1 to band n. It is infinite at both ends, and between the spins of a magnet."""
        spacing_kn = np.diff(self.energies_kn, prepend=-np.inf, append=np.inf)
        spacing_kn[:, 1 + np.flatnonzero(np.diff([channel for _, channel in self.labels_n]))] = np.inf
        return spacing_kn

    @property
    def empty(self) -> int:
        return self.energies_kn.shape[1] - self.occupied

    @property
    def trusted(self) -> int:
        """The number of bands below the unconverged ones."""
        return self.energies_kn.shape[1] - self.unconverged


def across_gap(occupied: int, bands: slice) -> tuple[slice, slice]:
    """Where a range of bands lies among the occupied ones, and among the empty ones."""
    return slice(bands.start, occupied), slice(0, bands.stop - occupied)
