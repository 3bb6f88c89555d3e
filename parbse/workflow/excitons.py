"""The lowest excitons, with binding energies and oscillator strengths. With symmetry, sector by sector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from parbse.errors import Interrupted
from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space, Spaces
from parbse.output.result import Excitons
from parbse.output.spin import spin_shares
from parbse.solvers import davidson
from parbse.solvers.adapter import as_operator
from parbse.solvers.operator import not_positive_definite
from parbse.units import HARTREE
from parbse.workflow.state import State

MOST_ITERATIONS = 200


@dataclass
class _Search:
    """In one space. Its states stand for their images under `cosets` too."""

    hamiltonian: Hamiltonian
    cosets: list[int]
    count: int
    guess_sn: np.ndarray | None
    states: davidson.Eigenstates | None = None


def solve_excitons(
    hamiltonian: Hamiltonian,
    spaces: Spaces,
    count: int,
    residual: float,
    dipoles_xn: np.ndarray,
    guesses: dict[Space, np.ndarray],
    state: State,
    checkpoint: Callable[[Callable[[], None]], None],
) -> None:
    """Leave the excitons in the `state`. `residual` is in eV.

    `checkpoint(update)` is called on all ranks after each iteration, and calls `update` if it is to save.
    """
    comm, searches = hamiltonian.comm, []
    for space, cosets in spaces.all():
        own = hamiltonian.on(space)
        share = min(count, space.dimension, math.ceil(count * space.dimension / hamiltonian.system.dimension + 0.5))
        searches.append(_Search(own, cosets, share, _stored_guesses(own, state.excitons, guesses.get(space))))

    def update() -> None:
        if all(search.states for search in searches):
            state.excitons, state.excitons_settled = _collected(searches, count, dipoles_xn), math.inf
            state.exciton_rows = hamiltonian.system.local.rows

    pending = searches
    try:
        while pending:
            for done, search in enumerate(pending):
                iterations = davidson.iterate(
                    as_operator(search.hamiltonian), search.count, residual / HARTREE, search.guess_sn
                )
                first, worst = None, math.inf
                for search.states in islice(iterations, MOST_ITERATIONS):
                    if search.states.energies[0] <= 0:
                        raise not_positive_definite()
                    worst = min(worst, max(search.states.residuals.max() * HARTREE, residual))
                    first = first or 2 * worst
                    comm.monitor.progress((done + math.log(first / worst) / math.log(first / residual)) / len(pending))
                    checkpoint(update)
            pending = _unfinished(searches, count, residual / HARTREE)
        update()
    except Interrupted:
        update()  # every rank is here, because a signal is acted on by all at once
        raise
    state.excitons_settled = residual


def _ranked(searches: list[_Search]) -> list[tuple[float, int, int, int]]:
    """The energy of each state found, its search, its place there, and its coset."""
    return sorted(
        (energy, number, index, coset)
        for number, search in enumerate(searches)
        for index, energy in enumerate(search.states.energies.tolist() if search.states else [])
        for coset in search.cosets
    )


def _unfinished(searches: list[_Search], count: int, residual: float) -> list[_Search]:
    """A search whose states are all among the lowest may have missed some, and is set to go on for more."""
    ranked, pending = _ranked(searches), []
    top = ranked[count - 1][0] - residual / 100 if len(ranked) >= count else math.inf
    for search in searches:
        assert search.states is not None
        most = min(math.ceil(count / len(search.cosets)), search.hamiltonian.space.dimension)
        if search.count < most and search.states.energies[-1] < top:
            search.count, search.guess_sn = min(most, search.count + 1 + search.count // 2), search.states.x_sn
            pending.append(search)
    return pending


def _stored_guesses(
    hamiltonian: Hamiltonian, stored: Excitons | None, otherwise: np.ndarray | None
) -> np.ndarray | None:
    if stored is None or stored.x is None:
        return otherwise
    space, whole = hamiltonian.space, Basis(hamiltonian.system)
    x_sn = np.array([space.from_whole(whole.reduce(x_kvc)) for x_kvc in stored.x], space.dtype)
    inside_s = hamiltonian.comm.allreduce(np.sum(np.abs(x_sn) ** 2, axis=1)) > 0.25
    return x_sn[inside_s] if inside_s.any() else otherwise


def _collected(searches: list[_Search], count: int, dipoles_xn: np.ndarray) -> Excitons:
    """With the amplitudes at this rank's k-points. t = X† r + Y† conj(r)."""
    system, comm, ranked = searches[0].hamiltonian.system, searches[0].hamiltonian.comm, _ranked(searches)[:count]
    moments_sx, whole = np.zeros((len(ranked), 3), complex), Basis(system)
    shape = (1 + system.coupling, len(ranked), len(system.local.ks), *system.shape[1:])
    amplitudes_hskvc, residual_s, degeneracy_s = (
        np.empty(shape, np.complex64),
        np.zeros(len(ranked)),
        np.ones(len(ranked), int),
    )
    for s, (_, number, index, coset) in enumerate(ranked):
        space, states = searches[number].hamiltonian.space, searches[number].states
        assert states is not None
        own, residual_s[s] = states.x_sn[index], states.residuals[index]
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
    x, y = amplitudes_hskvc[0], amplitudes_hskvc[1] if system.coupling else None
    degeneracy = degeneracy_s if system.representation else None
    spin = spin_shares(system, x) if system.components == 2 else (None, None)
    binding, strength = system.gap * HARTREE - energy, np.abs(dipole_sx) ** 2
    return Excitons(energy, binding, strength, residual_s * HARTREE, x, y, degeneracy, dipole_sx, *spin)
