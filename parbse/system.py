"""A problem with its bands and interaction chosen: all that the Hamiltonian is built from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse.crystal.bands import ZERO_GAP, Window
from parbse.crystal.lattice import KGrid, Lattice
from parbse.crystal.orbitals import Orbitals
from parbse.crystal.representation import Representation
from parbse.crystal.symmetry import Symmetry
from parbse.screening.interaction import Interaction
from parbse.sources.problem import Problem


@dataclass(frozen=True, eq=False)
class System:
    """A = D + 2 V_A - W_A and B = 2 V_B - W_B, each term present or not."""

    problem: Problem
    orbitals: Orbitals
    interaction: Interaction
    symmetry: Symmetry  # the operations that the grid and the energies keep
    energies_kn: np.ndarray  # quasiparticle energies of the window, on the full grid
    head_shift: float
    exchange: bool
    direct: bool
    coupling: bool
    representation: Representation | None = None  # of the operations that the product uses

    @property
    def lattice(self) -> Lattice:
        return self.problem.lattice

    @property
    def grid(self) -> KGrid:
        return self.problem.grid

    @property
    def window(self) -> Window:
        return self.orbitals.window

    @property
    def used_symmetry(self) -> Symmetry:
        return self.representation.symmetry if self.representation else Symmetry()

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of an exciton vector X_kvc."""
        return self.grid.size, self.window.valence, self.window.conduction

    @property
    def dimension(self) -> int:
        return self.grid.size * self.window.valence * self.window.conduction

    @property
    def volume(self) -> float:
        """Ω N_k."""
        return self.lattice.volume * self.grid.whole.size

    @cached_property
    def blocked(self) -> np.ndarray:
        """Flat indices of transitions between bands that touch. Both are half filled, so none occurs."""
        stored_kn = self.problem.states.energies_kn[:, self.window.bands]
        touching = stored_kn[:, None, self.window.c] - stored_kn[:, self.window.v, None] < ZERO_GAP
        return np.flatnonzero(touching[self.orbitals.unfolding.parent])

    def cut(self) -> np.ndarray:
        """The transitions that symmetry leaves out though they occur, as a mask [k, v, c]."""
        cut_kvc = self.representation.left_out() if self.representation else np.zeros(self.shape, bool)
        cut_kvc.flat[self.blocked] = False
        return cut_kvc

    def transitions(self) -> np.ndarray:
        """e_ck - e_vk, flat. Blocked transitions, which couple to nothing, are parked at the top."""
        energies = (self.energies_kn[:, None, self.window.c] - self.energies_kn[:, self.window.v, None]).ravel()
        energies[self.blocked] = energies.max()
        return energies
