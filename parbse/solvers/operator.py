"""What the solvers know of the Hamiltonian [[A, B], [-conj B, -conj A]]."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parbse.errors import InputError
from parbse.parallel.communicator import Communicator
from parbse.parallel.rows import Rows

Product = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear operator on vectors of which each rank holds the entries `rows`. All ranks apply it together."""

    resonant: Product  # x -> A x
    coupling: Product | None  # x -> B conj(x); None in the Tamm-Dancoff approximation
    diagonal: np.ndarray  # this rank's entries of a diagonal approximation to A
    dtype: np.dtype
    rows: Rows
    comm: Communicator

    def total(self, array: np.ndarray) -> np.ndarray:
        """Return the sum of an array over the ranks."""
        return self.comm.allreduce(np.ascontiguousarray(array))

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        """Return Re left† right for two distributed vectors."""
        return float(self.total(np.array([np.vdot(left, right).real]))[0])


def not_positive_definite() -> InputError:
    """Return the error that refuses an unstable ground state."""
    return InputError(
        "the Hamiltonian is not positive definite: the electron-hole interaction exceeds the gap, so the "
        "ground state is unstable and there is no spectrum. Check bands.scissor, kernel.head_shift and the "
        "screening, or use a finer k-grid."
    )
