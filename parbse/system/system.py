"""The physics of one BSE: a crystal with its bands and its interaction chosen. It knows nothing of the ranks."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.screening.interaction import Interaction
from parbse.sources.problem import Problem
from parbse.states.orbitals import Orbitals
from parbse.states.window import ZERO_GAP, Window


@dataclass(frozen=True, eq=False)
class System:
    """A = D + f V_A - W_A and B = f V_B - W_B, each term present or not. f is the `filling` of a band."""

    problem: Problem
    orbitals: Orbitals
    interaction: Interaction
    symmetry: Symmetry  # the operations that the grid and the energies keep
    energies_kn: np.ndarray  # quasiparticle energies of the window, on the full grid
    head_shift: float
    exchange: bool
    direct: bool
    coupling: bool
    cuts_levels: bool = False  # so many or so low ones that the Hamiltonian lacks the `symmetry`
    momentum: np.ndarray = field(default_factory=lambda: np.zeros(3))  # the hole is at k - Q
    momenta: np.ndarray = field(default_factory=lambda: np.zeros((1, 3)))  # all that the fit of the exchange serves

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
    def components(self) -> int:
        return self.problem.states.components

    @property
    def filling(self) -> int:
        return self.problem.states.filling

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the shape of an exciton vector X_kvc."""
        return self.grid.size, self.window.valence, self.window.conduction

    @property
    def pairs(self) -> int:
        """Return the number of pairs of a valence and a conduction band."""
        return self.window.valence * self.window.conduction

    @property
    def dimension(self) -> int:
        return self.grid.size * self.pairs

    @property
    def size(self) -> int:
        """Return the dimension without the pairs that would flip the spin of a collinear magnet."""
        return self.grid.size * int(np.count_nonzero(~self.window.flipped_vc))

    @property
    def volume(self) -> float:
        """Return the supercell's volume Ω N_k."""
        return self.lattice.volume * self.grid.whole.size

    @property
    def response_scale(self) -> float:
        """Return 4πf / (Ω N_k), which turns squared dipoles over energies into ε."""
        return 4 * np.pi * self.filling / self.volume

    @cached_property
    def hole_k(self) -> np.ndarray:
        """Return the index of k - Q."""
        return self.grid.index(self.grid.points - self.momentum) if self.momentum.any() else np.arange(self.grid.size)

    def on_mesh(self, k: int) -> np.ndarray:
        """Return ψ_nar of the holes and electrons that pair up at k."""
        psi_nar = self.orbitals.on_mesh(k)
        if self.momentum.any():
            psi_nar[self.window.v] = self.orbitals.on_mesh(self.hole_k[k])[self.window.v]
        return psi_nar

    def exchange_at(self, momentum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Q's image q in the first zone, and v(q + G) for the exchange's vectors, without the term of Q."""
        interaction = self.interaction
        q = self.lattice.shortest(momentum)
        if not momentum.any():
            return q, interaction.exchange_g
        points_gx = q + interaction.exchange_vectors
        return q, interaction.coulomb(points_gx) * (self.lattice.length(points_gx - momentum) > 1e-9)

    @cached_property
    def blocked(self) -> np.ndarray:
        """Return the flat indices of transitions between bands that touch. Both are half filled, so none occurs."""
        ks = np.flatnonzero(self.kohn_sham_gap_k < ZERO_GAP)
        return self.entries(ks)[self._differences(self._kohn_sham_kn[ks]) < ZERO_GAP]

    @cached_property
    def kohn_sham_gap_k(self) -> np.ndarray:
        return self.window.gap_k(self._kohn_sham_kn)

    def absent(self, ks: np.ndarray) -> np.ndarray:
        """Return where, among the entries of these k-points, transitions are blocked or would flip the spin."""
        absent_n = np.tile(self.window.flipped_vc.ravel(), len(ks))
        return np.flatnonzero(absent_n | np.isin(self.entries(ks), self.blocked) if len(self.blocked) else absent_n)

    @cached_property
    def lowest_k(self) -> np.ndarray:
        """Return the lowest transition at each k-point."""
        lowest_k = self.window.gap_k(self._paired_kn)
        ks = np.unique(self.blocked // self.pairs)
        lowest_k[ks] = self.transitions(ks).reshape(-1, self.pairs).min(axis=1)
        return lowest_k

    @property
    def gap(self) -> float:
        return float(self.lowest_k.min())

    def entries(self, ks: np.ndarray) -> np.ndarray:
        """Return the flat indices of all transitions at these k-points."""
        return (ks[:, None] * self.pairs + np.arange(self.pairs)).ravel()

    def transitions(self, ks: np.ndarray | None = None) -> np.ndarray:
        """Return e_ck - e_vk as a flat array. Absent transitions, which couple to nothing, are put at the top."""
        ks = np.arange(self.grid.size) if ks is None else ks
        window = self.window
        energies = self._differences(self._paired_kn[ks])
        if len(absent := self.absent(ks)):
            top_k = self._paired_kn[:, window.c].max(axis=1) - self._paired_kn[:, window.v].min(axis=1)
            energies[absent] = top_k.max()
        return energies

    def energies_of(self, entries: np.ndarray) -> np.ndarray:
        """Return e_ck - e_vk for some flat indices."""
        k, v, c = np.unravel_index(entries, self.shape)
        return self._paired_kn[k, self.window.valence + c] - self._paired_kn[k, v]

    @property
    def _kohn_sham_kn(self) -> np.ndarray:
        return self._paired(self.problem.states.energies_kn[self.orbitals.unfolding.parent, self.window.bands])

    @cached_property
    def _paired_kn(self) -> np.ndarray:
        return self._paired(self.energies_kn)

    def _paired(self, energies_kn: np.ndarray) -> np.ndarray:
        if not self.momentum.any():
            return energies_kn
        return np.hstack([energies_kn[self.hole_k, self.window.v], energies_kn[:, self.window.c]])

    def _differences(self, energies_kn: np.ndarray) -> np.ndarray:
        return (energies_kn[:, None, self.window.c] - energies_kn[:, self.window.v, None]).ravel()
