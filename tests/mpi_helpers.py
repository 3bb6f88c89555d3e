"""References for the tests under MPI, which a few ranks compute while the others sleep."""

import hashlib
import os
import pickle
from pathlib import Path

from helpers import keys
from mpi4py import MPI

import parbse
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically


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
    """Return the result of a run on one rank. scripts/test names a folder that keeps it for its other rank counts."""

    def run(comm):
        return parbse.run(case, overrides=keys(overrides), comm=comm, quiet=True)

    def kept(comm):
        path = Path(folder) / hashlib.sha256(repr((case, overrides)).encode()).hexdigest()
        if not path.exists():
            with atomically(path) as (draft,):
                draft.write_bytes(pickle.dumps(run(comm)))
        return pickle.loads(path.read_bytes())

    folder = os.environ.get("PARBSE_ONE_RANK_RESULTS")
    return on_first_ranks(1, kept if folder else run)
