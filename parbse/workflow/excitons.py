"""The lowest excitons, with binding energies and oscillator strengths."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from parbse.errors import Interrupted
from parbse.hamiltonian.operator import Hamiltonian
from parbse.output.result import Excitons
from parbse.solvers import davidson
from parbse.solvers.adapter import sliced
from parbse.solvers.operator import not_positive_definite
from parbse.units import HARTREE
from parbse.workflow.state import State

MOST_ITERATIONS = 200


def solve_excitons(
    hamiltonian: Hamiltonian,
    count: int,
    residual: float,
    dipoles_xn: np.ndarray,
    guess_sn: np.ndarray | None,
    state: State,
    checkpoint: Callable[[Callable[[], None]], None],
) -> None:
    """Leave the excitons in rank 0's `state`. `residual` is in eV.

    `checkpoint(update)` is called on all ranks after each iteration, and calls `update` if it is to save.
    """
    team, latest, first = hamiltonian.team, None, None
    if stored := team.share(0 if state.excitons is None else len(state.excitons.energy)):
        guess_sn = hamiltonian.scatter(_solver_vectors(hamiltonian, state.excitons, stored))

    def update() -> None:
        if latest is not None:
            state.excitons, state.excitons_settled = _collected(hamiltonian, latest, dipoles_xn), math.inf

    try:
        iterations = davidson.iterate(sliced(hamiltonian), count, residual / HARTREE, guess_sn)
        for latest in islice(iterations, MOST_ITERATIONS):
            if latest.energies[0] <= 0:
                raise not_positive_definite()
            worst = max(latest.residuals.max() * HARTREE, residual)
            first = first or 2 * worst
            team.monitor.progress(math.log(first / worst) / math.log(first / residual))
            checkpoint(update)
        update()
    except Interrupted:
        update()  # every rank is here, because a signal is acted on by all at once
        raise
    state.excitons_settled = residual


def _solver_vectors(hamiltonian: Hamiltonian, excitons: Excitons | None, count: int) -> np.ndarray:
    if excitons is None or excitons.x is None:
        return np.zeros((count, 0), hamiltonian.basis.dtype)
    return np.array([hamiltonian.basis.reduce(x_kvc) for x_kvc in excitons.x], hamiltonian.basis.dtype)


def _collected(hamiltonian: Hamiltonian, states: davidson.Eigenstates, dipoles_xn: np.ndarray) -> Excitons | None:
    """On rank 0. t = X† r + Y† conj(r)."""
    system, is_root = hamiltonian.system, hamiltonian.team.is_root
    moments_sx = np.zeros((len(states.energies), 3), complex)
    amplitudes: list[np.ndarray | None] = [None, None]
    for half, part_sn in enumerate([states.x_sn] if states.y_sn is None else [states.x_sn, states.y_sn]):
        amplitudes[half] = whole_skvc = np.empty((len(part_sn) * is_root, *system.shape), np.complex64)
        for index in range(len(part_sn)):  # one at a time, to spare rank 0's memory
            (vector,) = hamiltonian.gather(part_sn[index : index + 1])
            if is_root:
                moments_sx[index] += np.conj(dipoles_xn @ vector) if half else dipoles_xn @ vector.conj()
                whole_skvc[index] = hamiltonian.basis.expand(vector)
    if not is_root:
        return None
    energy, gap = states.energies * HARTREE, (hamiltonian.diagonal.min() + system.head_shift) * HARTREE
    strength = 8 * np.pi / system.volume * np.abs(moments_sx) ** 2 * HARTREE
    return Excitons(energy, gap - energy, strength, states.residuals * HARTREE, *amplitudes)
