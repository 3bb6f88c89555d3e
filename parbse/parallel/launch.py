"""Checks and settings for the way the job was started. Imports neither NumPy nor MPI."""

import os
from collections.abc import Mapping

from parbse.errors import InputError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# What launchers tell their processes: (number of processes, this one's number). mpiexec comes before
# srun, because inside a SLURM job it starts its own helpers with srun.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_INTERACTIVE_STEP = "4294967290"  # the number of salloc's own shell


def threads_are_chosen() -> bool:
    """Return whether the environment sets the number of BLAS threads."""
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """Keep BLAS from starting a thread per core in every rank. Call this before importing NumPy."""
    if not threads_are_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def launched(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """Return how many processes the launcher started, and which of them this is."""
    launchers = _LAUNCHERS[:-1] if _in_interactive_shell(environment) else _LAUNCHERS
    for size, rank in launchers:
        if environment.get(size, "").isdigit() and environment.get(rank, "").isdigit():
            return int(environment[size]), int(environment[rank])
    return 1, 0


def check_launcher(world_size: int) -> None:
    """Refuse processes that were started together but that MPI did not connect."""
    started, _ = launched()
    if world_size == 1 and started > 1:
        raise InputError(
            f"the launcher started {started} processes, but MPI sees each as a separate job of one rank: "
            "the launcher does not match the MPI library. Use the mpiexec of the library that mpi4py loads, "
            "or `srun --mpi=pmi2` (MPICH) or `srun --mpi=pmix` (Open MPI)."
        )


def _in_interactive_shell(environment: Mapping[str, str]) -> bool:
    """Return whether this is the shell of `srun --pty`, which is one task however many its step has.

    Steps started from it inherit its variables, but not its terminal.
    """
    if "SLURM_PTY_PORT" not in environment or environment.get("SLURM_PROCID") != "0":
        return False
    if environment.get("SLURM_STEP_ID") == _INTERACTIVE_STEP:
        return True
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY))
    except OSError:
        return os.isatty(0)
    return True
