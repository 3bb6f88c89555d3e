"""The Hamiltonian as the operator that solvers take. No other file here knows it."""

from parbse.hamiltonian.operator import Hamiltonian
from parbse.solvers.operator import Operator


def as_operator(hamiltonian: Hamiltonian, coupled: bool = True) -> Operator:
    """Wrap a Hamiltonian for the solvers. Without `coupled`, leave out B even if the system has it."""
    space = hamiltonian.space
    coupling = hamiltonian.coupling if coupled and hamiltonian.system.coupling else None
    return Operator(hamiltonian.resonant, coupling, hamiltonian.diagonal, space.dtype, space.rows, hamiltonian.comm)
