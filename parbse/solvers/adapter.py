"""The Hamiltonian as the operators that solvers take. No other file here knows it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from parbse.hamiltonian.operator import Hamiltonian
from parbse.solvers.operator import Operator, SlicedOperator

T = TypeVar("T")


def on_root(hamiltonian: Hamiltonian, solver: Callable[[Operator], T]) -> T | None:
    return hamiltonian.drive(lambda resonant, coupling: solver(Operator(resonant, coupling)))


def sliced(hamiltonian: Hamiltonian, coupled: bool = True) -> SlicedOperator:
    (resonant, coupling), mine, team = hamiltonian.sliced(), hamiltonian.mine, hamiltonian.team
    return SlicedOperator(
        resonant=resonant,
        coupling=coupling if coupled else None,
        diagonal=hamiltonian.diagonal[: len(mine)],
        dtype=hamiltonian.space.dtype,
        dimension=hamiltonian.space.dimension,
        mine=slice(mine.start, mine.stop),
        total=lambda array: team.sum(np.ascontiguousarray(array)),
        agreed=team.from_root,
    )
