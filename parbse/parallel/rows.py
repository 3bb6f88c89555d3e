"""Arrays whose rows are spread over the ranks, and moving them to another spread."""

from dataclasses import dataclass

import numpy as np

from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block


@dataclass(frozen=True, eq=False)
class Rows:
    """This rank holds the rows `index` of `length`. Blocks are even runs of rows on the first `holders` ranks."""

    index: np.ndarray
    length: int

    @classmethod
    def in_block(cls, length: int, holders: int, comm: Communicator) -> "Rows":
        return cls(np.arange(*_edges(length, holders, comm)[comm.rank : comm.rank + 2]), length)

    def to_blocks(self, values: np.ndarray, holders: int, comm: Communicator) -> np.ndarray:
        order, cuts, own = self._route(holders, comm)
        result = np.empty((len(own), *values.shape[1:]), values.dtype)
        places = comm.alltoallv(np.split(self.index[order], cuts))
        for place, piece in zip(places, comm.alltoallv(np.split(values[order], cuts)), strict=True):
            result[place - own.start] = piece
        return result

    def taken_from(self, other: "Rows", values: np.ndarray, comm: Communicator) -> np.ndarray:
        """These rows of an array of which this rank has given the `other` ones."""
        if other.length != self.length:
            raise ValueError(f"{other.length} rows cannot become {self.length}")
        in_block, (order, cuts, own) = other.to_blocks(values, comm.size, comm), self._route(comm.size, comm)
        asked = comm.alltoallv(np.split(self.index[order], cuts))
        return np.concatenate(comm.alltoallv([in_block[place - own.start] for place in asked]))[np.argsort(order)]

    def _route(self, holders: int, comm: Communicator) -> tuple[np.ndarray, np.ndarray, range]:
        order, edges = np.argsort(self.index, kind="stable"), _edges(self.length, holders, comm)
        return order, np.searchsorted(self.index[order], edges[1:-1]), range(*edges[comm.rank : comm.rank + 2])


def _edges(length: int, holders: int, comm: Communicator) -> list[int]:
    return [min(block(length, holders, rank).start, length) for rank in range(comm.size + 1)]
