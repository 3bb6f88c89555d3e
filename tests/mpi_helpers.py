"""References for the tests under MPI, which a few ranks compute while the others sleep."""

from helpers import keys
from mpi4py import MPI

import parbse
from parbse.parallel.communicator import Communicator


def on_first_ranks(count, compute):
    """Call `compute` with a communicator of the first `count` ranks, and return rank 0's value on all ranks."""
    world = Communicator()
    part = MPI.COMM_WORLD.Split(int(world.rank < count))
    try:
        with world.together():
            return world.bcast(compute(part) if world.rank < count else None)
    finally:
        part.Free()
        world.close()


def alone(case, **overrides):
    """Return the result of a run on one rank."""
    return on_first_ranks(1, lambda comm: parbse.run(case, overrides=keys(overrides), comm=comm, quiet=True))
