"""Arrays whose rows are distributed over the ranks, and their redistribution."""

from dataclasses import dataclass

import numpy as np

from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block


@dataclass(frozen=True, eq=False)
class Rows:
    """A distribution of `length` rows, of which this rank holds those in `index`."""

    index: np.ndarray
    length: int

    @classmethod
    def in_block(cls, length: int, holders: int, comm: Communicator) -> "Rows":
        """Return the block distribution, in which the first `holders` ranks have equally many consecutive rows."""
        return cls(np.arange(*_edges(length, holders, comm)[comm.rank : comm.rank + 2]), length)

    def to_blocks(self, values: np.ndarray, holders: int, comm: Communicator) -> np.ndarray:
        """Redistribute `values` from these rows to the block distribution, and return this rank's block."""
        order, cuts, own = self._route(holders, comm)
        result = np.empty((len(own), *values.shape[1:]), values.dtype)
        places = comm.alltoallv(np.split(self.index[order], cuts))
        for place, piece in zip(places, comm.alltoallv(np.split(values[order], cuts)), strict=True):
            result[place - own.start] = piece
        return result

    def taken_from(self, other: "Rows", values: np.ndarray, comm: Communicator) -> np.ndarray:
        """Redistribute `values` from the `other` distribution, and return this rank's rows of this one."""
        if other.length != self.length:
            raise ValueError(f"{other.length} rows cannot become {self.length}")
        in_block = other.to_blocks(values, comm.size, comm)
        order, cuts, own = self._route(comm.size, comm)
        asked = comm.alltoallv(np.split(self.index[order], cuts))
        return np.concatenate(comm.alltoallv([in_block[place - own.start] for place in asked]))[np.argsort(order)]

    def _route(self, holders: int, comm: Communicator) -> tuple[np.ndarray, np.ndarray, range]:
        """Return the order that sorts this rank's rows, where to cut them for each holder, and this rank's block."""
        order = np.argsort(self.index, kind="stable")
        edges = _edges(self.length, holders, comm)
        return order, np.searchsorted(self.index[order], edges[1:-1]), range(*edges[comm.rank : comm.rank + 2])


def _edges(length: int, holders: int, comm: Communicator) -> list[int]:
    """Return the first row of each rank's block, followed by the end of the last."""
    return [min(block(length, holders, rank).start, length) for rank in range(comm.size + 1)]
