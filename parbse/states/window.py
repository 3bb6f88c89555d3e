"""The window of bands that the BSE is solved in."""

from dataclasses import dataclass

import numpy as np

from parbse.errors import InputError
from parbse.states.crystal import Crystal
from parbse.states.states import States
from parbse.units import HARTREE

ZERO_GAP = 1e-3 / HARTREE  # bands closer than this at one k-point touch, as at a Dirac point
DEGENERATE = 1e-3 / HARTREE


@dataclass(frozen=True)
class Window:
    """`valence` bands below the gap and `conduction` bands above it."""

    occupied: int
    valence: int
    conduction: int
    up: tuple[int, int] | None = None  # in a collinear magnet, the first so many on each side have spin up
    labels: tuple[tuple[int, int], ...] = ()  # the DFT code's number and the channel of each band

    @property
    def flipped_vc(self) -> np.ndarray:
        """Return, as [v, c], which pairs of a collinear magnet differ in spin."""
        valence, conduction = self.up or (self.valence, self.conduction)
        return (np.arange(self.valence) < valence)[:, None] != (np.arange(self.conduction) < conduction)

    def gap_k(self, energies_kn: np.ndarray) -> np.ndarray:
        """Return the lowest transition at each k, from the window's energies."""
        valence, conduction = self.up or (self.valence, self.conduction)
        holes = np.hsplit(energies_kn[:, self.v], [valence])
        electrons = np.hsplit(energies_kn[:, self.c], [conduction])
        return np.min(
            [c.min(axis=1) - v.max(axis=1) for v, c in zip(holes, electrons, strict=True) if v.shape[1]], axis=0
        )

    def spacing_kn(self, energies_kn: np.ndarray) -> np.ndarray:
        """Return the energy from stored band n - 1 to band n.

        It is infinite at both ends, and between the two spins of a magnet, whose bands never form one level.
        """
        spacing_kn = np.diff(energies_kn, prepend=-np.inf, append=np.inf)
        spacing_kn[:, 1 + np.flatnonzero(np.diff([channel for _, channel in self.labels]))] = np.inf
        return spacing_kn

    @property
    def size(self) -> int:
        return self.valence + self.conduction

    @property
    def bands(self) -> slice:
        """Return the window among the stored bands."""
        return slice(self.occupied - self.valence, self.occupied + self.conduction)

    @property
    def v(self) -> slice:
        """Return the valence bands within the window."""
        return slice(0, self.valence)

    @property
    def c(self) -> slice:
        """Return the conduction bands within the window."""
        return slice(self.valence, self.size)


def choose_windows(crystal: Crystal, valence: int | tuple[int, ...], conduction: int | tuple[int, ...]) -> list[Window]:
    """Return a window for each channel. A single count holds for both spins of a magnet."""
    channels = crystal.channels
    for key, counts in (("valence", valence), ("conduction", conduction)):
        if np.size(counts) > len(channels):
            raise InputError(
                f"bands.{key} has counts for spin up and down, but {crystal.states.name} has one set of bands. "
                "Give one number."
            )
    each = zip(
        channels, *(np.broadcast_to(counts, len(channels)).tolist() for counts in (valence, conduction)), strict=True
    )
    return [choose_window(channel.states, below, above) for channel, below, above in each]


def choose_window(states: States, valence: int, conduction: int) -> Window:
    """Return the window of one channel, unless the states lack its bands or describe a metal."""
    if valence > states.occupied:
        raise InputError(
            f"bands.valence is {valence}, but {states.name} has {states.occupied} occupied bands{of_spin(states)}. "
            "Lower it."
        )
    if conduction > states.empty:
        raise InputError(
            f"bands.conduction is {conduction}, but {states.name} has {states.empty} empty bands{of_spin(states)}. "
            "Lower it, or compute more bands."
        )
    if conduction > states.empty - states.unconverged:
        raise InputError(
            f"bands.conduction is {conduction}, but of the {states.empty} empty bands in {states.name} the top "
            f"{states.unconverged} are a buffer that was not converged. Lower it, or compute more bands. "
            "If they were converged (nbdbuf 0), set source.buffer_bands = 0."
        )
    energies = states.energies_kn
    if not np.all(np.abs(energies) < 1e6) or np.any(np.diff(energies, axis=1) < -DEGENERATE):
        raise InputError(
            f"the band energies in {states.name} hold NaNs or do not ascend. The file is damaged: "
            "compute or copy it again."
        )
    overlap = energies[:, states.occupied - 1].max() - energies[:, states.occupied].min()
    if overlap > ZERO_GAP and states.convergence_warning:
        raise InputError(
            f"the occupied and empty bands of {states.name} overlap by {overlap * HARTREE:.3f} eV. It is a metal, or "
            f"they were not converged: {states.convergence_warning}. parbse needs an insulator, from a converged "
            "band-structure run."
        )
    if overlap > ZERO_GAP:
        raise InputError(
            f"{states.name} describes a metal: its occupied and empty bands overlap by {overlap * HARTREE:.3f} eV. "
            "parbse needs an insulator, or a semimetal whose bands only touch."
        )
    numbers = states.first_band + states.occupied + np.arange(-valence, conduction)
    labels = tuple((number, states.channel) for number in numbers.tolist())
    return Window(states.occupied, valence, conduction, labels=labels)


def of_spin(states: States) -> str:
    """Return the words that name the channel in a message, if there are two."""
    return ("", " of spin up", " of spin down")[states.channel]
