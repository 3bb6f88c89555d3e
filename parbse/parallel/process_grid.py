"""The ranks as a grid of tiles by slabs.

A tile is a block of the pairs of interpolation points (μ, ν), and a slab is a set of k-points. The ranks of one tile
are a shared-memory group. They are on one host, so the FFT's transposes need no messages.
"""

import math
import os

import numpy as np

from parbse.errors import InputError
from parbse.parallel.communicator import Communicator
from parbse.parallel.shared import shared_zeros

# A job with at most so many ranks and k-points counts as small.
FEW_RANKS = 4
SMALL_GRID = 2**16
GROUP_SIZE_VARIABLES = ("PARBSE_GROUP_SIZE", "PARBSE_CREW")  # the second is an alias, and the first wins


class ProcessGrid:
    """This rank's place in the grid, and the communicators of its tile and its slab. All ranks make it together."""

    def __init__(self, comm: Communicator, kpoints: int) -> None:
        self.comm = comm
        self._arrange(comm.from_root(lambda: shared_group_size(np.bincount(comm.host_r).tolist(), kpoints)))
        if self.slabs > 1 and shared_zeros((1,), np.dtype(np.uint8), self.shared, comm) is None:
            self._arrange(1)

    def shared_zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Return an array of zeros that all ranks of this shared-memory group see."""
        if (zeros := shared_zeros(shape, dtype, self.shared, self.comm)) is None:
            raise InputError("the ranks of a host could not share memory. Free some, or set PARBSE_GROUP_SIZE=1.")
        return zeros

    def _arrange(self, slabs: int) -> None:
        """Form shared-memory groups of `slabs` ranks, each within one host."""
        self.slabs = slabs
        self.tiles = self.comm.size // slabs
        self.tile_r, self.slab_r = np.divmod(np.argsort(np.argsort(self.comm.host_r, kind="stable")), slabs)
        self.shared = self.comm.split(self.tile_r, self.slab_r)  # the ranks with the same tile
        self.across = self.comm.split(self.slab_r, self.tile_r)  # the ranks with the same slab
        self.tile = self.across.rank
        self.slab = self.shared.rank


def shared_group_size(ranks_on_hosts: list[int], kpoints: int) -> int:
    """Return the largest size of a shared-memory group that divides the ranks of every host, up to a limit.

    The limit is $PARBSE_GROUP_SIZE. Without it a small job gets groups of one: it has tiles enough, and its FFTs run in
    cache, where passing them between cores can cost as much as doing them.
    """
    common = math.gcd(*ranks_on_hosts)
    small = sum(ranks_on_hosts) <= FEW_RANKS and kpoints <= SMALL_GRID
    chosen = next(filter(None, map(rank_count_in, GROUP_SIZE_VARIABLES)), None)
    most = chosen or (1 if small else common)
    return max(size for size in range(1, min(common, most) + 1) if common % size == 0)


def rank_count_in(variable: str) -> int | None:
    """Return the number of ranks that an environment variable gives, or None if it is not set."""
    if not (value := os.environ.get(variable)):
        return None
    if not value.isdecimal() or not int(value):
        raise InputError(f"{variable} is {value!r}. Set it to a positive number of ranks, or unset it.")
    return int(value)
