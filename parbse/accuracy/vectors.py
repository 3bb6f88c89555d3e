"""Vectors that resemble the lowest excitons and the peaks of the spectrum, to compare two Hamiltonians on."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space
from parbse.solvers import davidson
from parbse.solvers.adapter import as_operator
from parbse.solvers.operator import Operator
from parbse.units import HARTREE

LOW_STATES = 10
PEAKS = 4
MARGIN = 2  # the Hamiltonian compared with has an error too, and the probes only resemble the true states
MIXTURE = 0.2
KRYLOV_STEPS = 16
ITERATIONS, RESIDUAL = 5, 0.02 / HARTREE  # probes need only be roughly right


class TestedSpace(NamedTuple):
    """A space, for how many spaces of excitons it stands, and its dipole if it is bright."""

    space: Space
    copies: int
    dipole: np.ndarray | None


@dataclass(frozen=True, eq=False)
class TestVectors:
    """Each rank holds its entries of the vectors."""

    space: Space
    low_sn: np.ndarray
    peaks_sn: np.ndarray
    energies: np.ndarray  # of both, in that order

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, tested: TestedSpace, bright: int) -> "TestVectors":
        """So many `bright` spaces share the peaks."""
        space, operator = tested.space, as_operator(hamiltonian.on(tested.space), coupled=False)
        low_energies, low_sn = peak_energies, peaks_sn = (
            np.zeros(0),
            np.zeros((0, len(operator.diagonal)), operator.dtype),
        )
        if tested.copies:
            count = min(LOW_STATES, 2 + LOW_STATES * space.dimension // hamiltonian.system.dimension)
            for states in islice(davidson.iterate(operator, count, RESIDUAL, None), ITERATIONS):
                low_energies, low_sn = states.energies, states.x_sn
        if tested.dipole is not None:
            peak_energies, peaks_sn = _peaks(operator, tested.dipole, -(-PEAKS // bright))
        return cls(space, low_sn.copy(), peaks_sn, np.concatenate([low_energies, peak_energies]))

    def measure(self, hamiltonian: Hamiltonian) -> np.ndarray:
        """The Hamiltonian between the probes, with B folded in to second order."""
        operator, vectors_sn = as_operator(hamiltonian.on(self.space)), np.vstack([self.low_sn, self.peaks_sn])
        matrix = np.empty((len(vectors_sn),) * 2, operator.dtype)
        for index, vector in enumerate(hamiltonian.comm.monitor.track(list(vectors_sn))):
            matrix[index] = vectors_sn @ operator.resonant(vector).conj()
            if operator.coupling is not None:
                denominator = np.abs(operator.diagonal) + abs(self.energies[index])
                matrix[index, index] -= np.sum(np.abs(operator.coupling(vector)) ** 2 / denominator)
        return operator.total(matrix)

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """The most that a low exciton or a peak moves between two measurements.

        A level can stay put by chance, so a share of what the worst mixture of probes moves counts too.
        """
        low, change = slice(0, len(self.low_sn)), first - second
        moves = np.linalg.eigvalsh(first[low, low]) - np.linalg.eigvalsh(second[low, low])
        peaks = np.abs(np.diagonal(change)[low.stop :]).max(initial=0)
        return float(max(MARGIN * np.abs(moves).max(initial=0), peaks, MIXTURE * np.linalg.norm(change, 2)))


def lowest(test_vectors: list[TestVectors], copies: list[int]) -> list[TestVectors]:
    """Without the excitons that are not among the lowest of all spaces. Rough ones may be out of order."""
    energies = [np.repeat(each.energies[: len(each.low_sn)], n) for each, n in zip(test_vectors, copies, strict=True)]
    top = np.sort(np.concatenate(energies))[:LOW_STATES][-1] + RESIDUAL
    counts = [np.count_nonzero(each.energies[: len(each.low_sn)] <= top) for each in test_vectors]
    return [
        replace(each, low_sn=each.low_sn[:count], energies=np.delete(each.energies, slice(count, len(each.low_sn))))
        for each, count in zip(test_vectors, counts, strict=True)
        if count or len(each.peaks_sn)
    ]


def _peaks(operator: Operator, dipole: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The strongest Ritz vectors in a small Krylov space of the dipole."""
    basis_bn = np.zeros((KRYLOV_STEPS, len(dipole)), operator.dtype)
    projected, vector, size = np.zeros((KRYLOV_STEPS,) * 2, operator.dtype), dipole, 0
    while size < min(KRYLOV_STEPS, operator.rows.length):
        norm = np.sqrt(operator.dot(vector, vector))
        if operator.comm.from_root(lambda: norm < 1e-9):  # noqa: B023
            break
        basis_bn[size] = vector / norm
        vector = operator.resonant(basis_bn[size])
        projected[size] = operator.total(basis_bn @ vector.conj())
        vector -= projected[size].conj() @ basis_bn
        size += 1
    if not size:
        return np.zeros(0), basis_bn[:0]
    energies, vectors = operator.comm.from_root(lambda: np.linalg.eigh(projected[:size, :size]))
    strongest = np.argsort(-np.abs(vectors[0]))[:count]
    return energies[strongest], vectors[:, strongest].T @ basis_bn[:size]
