"""Building a Hamiltonian from fits."""

import numpy as np

from parbse.hamiltonian.dense import DenseKernels
from parbse.hamiltonian.operator import Hamiltonian
from parbse.input.settings import Settings
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem


def precision(settings: Settings) -> np.dtype:
    """Return the complex type in which the kernels are stored and applied."""
    single = settings.isdf.precision == "single" and settings.isdf.method != "none"
    return np.dtype(np.complex64 if single else np.complex128)


def fit_kinds(settings: Settings, system: DistributedSystem) -> list[str]:
    """Return the kinds of fit that the kernels need."""
    needed = {
        "vv": system.direct,
        "cc": system.direct,
        "vc": system.direct and system.coupling,
        "exchange": system.exchange,
    }
    return [kind for kind, wanted in needed.items() if wanted and settings.isdf.method != "none"]


def build(settings: Settings, system: DistributedSystem, fits: dict[str, Fit], comm: Communicator) -> Hamiltonian:
    """Return the Hamiltonian with the fitted kernels, the dense ones or none, as the settings ask."""
    dtype = precision(settings)
    if not (system.direct or system.exchange):
        return Hamiltonian(system, None, dtype, comm)
    if settings.isdf.method == "none":
        with comm.monitor.stage("assembly"):
            return Hamiltonian(system, DenseKernels(system, comm), dtype, comm)
    with comm.monitor.stage("compile"):
        from parbse.hamiltonian.fitted import FittedKernels  # loads numba, which a stored result never needs
    return Hamiltonian(system, FittedKernels(system, fits, dtype, comm), dtype, comm)
