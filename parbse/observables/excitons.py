"""The lowest excitons, with binding energies and oscillator strengths. With symmetry, sector by sector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from parbse.errors import Interrupted
from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space, Spaces
from parbse.observables.pools import Scheduler, Task, in_turn
from parbse.output.result import Excitons
from parbse.output.spin import spin_shares
from parbse.output.spread import Spread
from parbse.parallel.communicator import Communicator
from parbse.parallel.rows import Rows
from parbse.solvers import davidson
from parbse.solvers.operator import Operator, not_positive_definite
from parbse.units import HARTREE

MOST_ITERATIONS = 200
AMPLITUDES = ("x", "y")  # the fields of `Excitons` that are spread over the ranks


@dataclass
class FoundExcitons:
    """The excitons that have been found so far, with the amplitudes at this rank's `rows` of k-points."""

    excitons: Excitons | None = None
    rows: Rows | None = None
    residual: float = math.inf  # in eV: the target of the last search, or infinity if that is unfinished
    free_binding: float | None = None  # in eV, of a sheet's lowest exciton without its environment

    def count(self, residual: float) -> int:
        """Return how many are converged to this residual."""
        return 0 if self.excitons is None or self.residual > residual else len(self.excitons.energy)

    def move_to(self, rows: Rows, comm: Communicator) -> None:
        """Give this rank the amplitudes at other k-points."""
        if self.excitons is not None and (old := self.rows) is not None and old is not rows:
            held = {name: values for name in AMPLITUDES if (values := getattr(self.excitons, name)) is not None}
            moved = {name: Spread(values, old).moved_to(rows, comm) for name, values in held.items()}
            self.excitons = replace(self.excitons, **moved)
            self.rows = rows


@dataclass
class _Search:
    """The search in one space. Its states stand for their images under `cosets` too."""

    hamiltonian: Hamiltonian
    cosets: list[int]
    count: int
    guess_sn: np.ndarray | None
    states: davidson.Eigenstates | None = None

    def task(self, residual: float) -> Task[davidson.Eigenstates]:
        """Return the iteration from the guesses down to a residual in Ha."""
        space = self.hamiltonian.space
        guess_sn = np.zeros((0, len(space.rows.index)), space.dtype) if self.guess_sn is None else self.guess_sn

        def solver(operator: Operator, start: davidson.Eigenstates) -> Iterator[davidson.Eigenstates]:
            start_sn = start.x_sn if len(start.x_sn) else None
            return islice(davidson.iterate(operator, self.count, residual, start_sn), MOST_ITERATIONS)

        return Task(space, davidson.Eigenstates(np.zeros(0), guess_sn, None, np.zeros(0)), ("x_sn", "y_sn"), solver)


def solve_excitons(
    hamiltonian: Hamiltonian,
    spaces: Spaces,
    count: int,
    residual: float,
    dipoles_xn: np.ndarray,
    guesses: dict[Space, np.ndarray],
    found: FoundExcitons,
    checkpoint: Callable[[Callable[[], None]], None],
    scheduler: Scheduler = in_turn,
) -> None:
    """Find the lowest `count` excitons, starting from those in `found`, and leave them there. `residual` is in eV.

    `checkpoint(update)` is called on all ranks after each iteration, and calls `update` if it is to save.
    """
    comm = hamiltonian.comm
    searches = []
    for space, cosets in spaces.all():
        own = hamiltonian.on(space)
        share = min(count, space.dimension, math.ceil(count * space.dimension / hamiltonian.system.dimension + 0.5))
        searches.append(_Search(own, cosets, share, _stored_guesses(own, found.excitons, guesses.get(space))))

    def update() -> None:
        if all(search.states for search in searches):
            found.excitons = _collected(searches, count, dipoles_xn)
            found.residual = math.inf
            found.rows = hamiltonian.system.local.rows

    pending = searches
    try:
        while pending:
            first_t = np.zeros(len(pending))  # twice the first residual of each search
            worst_t = np.full(len(pending), np.inf)
            for number, states in scheduler(hamiltonian, [search.task(residual / HARTREE) for search in pending]):
                pending[number].states = states
                if states.energies[0] <= 0:
                    raise not_positive_definite()
                worst_t[number] = min(worst_t[number], max(states.residuals.max() * HARTREE, residual))
                first_t[number] = first_t[number] or 2 * worst_t[number]
                begun_t = first_t > 0
                done_t = np.log(first_t[begun_t] / worst_t[begun_t]) / np.log(first_t[begun_t] / residual)
                comm.monitor.progress(done_t.sum() / len(pending))
                checkpoint(update)
            pending = _unfinished(searches, count, residual / HARTREE)
        update()
    except Interrupted:
        update()  # every rank is here, because a signal is acted on by all at once
        raise
    found.residual = residual


def _ranked(searches: list[_Search]) -> list[tuple[float, int, int, int]]:
    """Return, for each state found and in ascending order, its energy, its search, its place there and its coset."""
    return sorted(
        (energy, number, index, coset)
        for number, search in enumerate(searches)
        for index, energy in enumerate(search.states.energies.tolist() if search.states else [])
        for coset in search.cosets
    )


def _unfinished(searches: list[_Search], count: int, residual: float) -> list[_Search]:
    """Return the searches whose states are all among the lowest. They may have missed some, so they get more."""
    ranked = _ranked(searches)
    pending = []
    top = ranked[count - 1][0] - residual / 100 if len(ranked) >= count else math.inf
    for search in searches:
        assert search.states is not None
        most = min(math.ceil(count / len(search.cosets)), search.hamiltonian.space.dimension)
        if search.count < most and search.states.energies[-1] < top:
            search.count = min(most, search.count + 1 + search.count // 2)
            search.guess_sn = search.states.x_sn
            pending.append(search)
    return pending


def _stored_guesses(
    hamiltonian: Hamiltonian, stored: Excitons | None, otherwise: np.ndarray | None
) -> np.ndarray | None:
    """Return those of the stored excitons that lie in the Hamiltonian's space, or else the other guesses."""
    if stored is None or stored.x is None:
        return otherwise
    space = hamiltonian.space
    whole = Basis(hamiltonian.system)
    x_sn = np.array([space.from_whole(whole.reduce(x_kvc)) for x_kvc in stored.x], space.dtype)
    inside_s = hamiltonian.comm.allreduce(np.sum(np.abs(x_sn) ** 2, axis=1)) > 0.25
    return x_sn[inside_s] if inside_s.any() else otherwise


def _collected(searches: list[_Search], count: int, dipoles_xn: np.ndarray) -> Excitons:
    """Return the lowest excitons of all searches, with the amplitudes at this rank's k-points.

    An exciton's transition moment is t = X† r + Y† conj(r).
    """
    system = searches[0].hamiltonian.system
    comm = searches[0].hamiltonian.comm
    ranked = _ranked(searches)[:count]
    whole = Basis(system)
    moments_sx = np.zeros((len(ranked), 3), complex)
    shape = (1 + system.coupling, len(ranked), len(system.local.ks), *system.shape[1:])
    amplitudes_hskvc = np.empty(shape, np.complex64)
    residual_s = np.zeros(len(ranked))
    degeneracy_s = np.ones(len(ranked), int)
    for s, (_, number, index, coset) in enumerate(ranked):
        space = searches[number].hamiltonian.space
        states = searches[number].states
        assert states is not None
        own = states.x_sn[index]
        residual_s[s] = states.residuals[index]
        vectors = [space.to_whole(own, coset)]
        if states.y_sn is not None:
            vectors.append(space.to_whole(states.y_sn[index].conj(), coset).conj())
        for half, vector in enumerate(vectors):
            moments_sx[s] += np.conj(dipoles_xn @ vector) if half else dipoles_xn @ vector.conj()
            amplitudes_hskvc[half, s] = whole.expand(vector)
        if system.representation:  # by Schur, the mean of |<X|U_g X>|² is one over the degeneracy
            overlap_t = np.abs(
                comm.allreduce(
                    np.array([np.vdot(own, space.reduce(space.expand(own, t))) for t in range(space.cosets)])
                )
            )
            degeneracy_s[s] = round(overlap_t[0] ** 2 / np.mean(overlap_t**2))
    comm.allreduce(moments_sx)
    energy = HARTREE * np.array([entry[0] for entry in ranked])
    dipole_sx = np.sqrt(system.response_scale * HARTREE) * moments_sx
    x = amplitudes_hskvc[0]
    y = amplitudes_hskvc[1] if system.coupling else None
    degeneracy = degeneracy_s if system.representation else None
    spin = spin_shares(system, x) if system.components == 2 else (None, None)
    binding = system.gap * HARTREE - energy
    strength = np.abs(dipole_sx) ** 2
    return Excitons(energy, binding, strength, residual_s * HARTREE, x, y, degeneracy, dipole_sx, *spin)
