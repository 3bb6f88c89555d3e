"""Large arrays that all ranks write to an HDF5 file, or read from it, a block each.

Rank 0 reserves the space, and the others write to it as to a plain file. So h5py needs no MPI.
"""

import math
import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from parbse.parallel.checksum import CHECKSUM
from parbse.parallel.communicator import Communicator
from parbse.parallel.rows import Rows


@dataclass(frozen=True, eq=False)
class Spread:
    """This rank's `rows` of a vector, or of the second axis of a stack of arrays."""

    values: np.ndarray
    rows: Rows

    @classmethod
    def whole(cls, values: np.ndarray) -> "Spread":
        """Wrap an array of which this rank holds all rows."""
        length = values.shape[1] if values.ndim > 1 else len(values)
        return cls(values, Rows(np.arange(length), length))

    @property
    def stack(self) -> np.ndarray:
        """Return the values as a stack of arrays, in which a vector is the only one."""
        return self.values if self.values.ndim > 1 else self.values[None]

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the whole array."""
        if self.values.ndim == 1:
            return (self.rows.length,)
        return (len(self.values), self.rows.length, *self.values.shape[2:])

    def checksum(self) -> np.ndarray:
        """Return this rank's term of Σ (2i + 1) times the 32-bit words of row i, modulo 2⁶⁴."""
        total = np.zeros(1, np.uint64)
        odd_i = (2 * self.rows.index + 1).astype(np.uint64)
        for values in self.stack if self.values.size else ():
            total += odd_i @ np.ascontiguousarray(values).reshape(len(odd_i), -1).view(np.uint32).sum(1, np.uint64)
        return total

    def moved_to(self, rows: Rows, comm: Communicator) -> np.ndarray:
        """Redistribute the array, and return this rank's `rows` of it."""
        moved = rows.taken_from(self.rows, self.stack.swapaxes(0, 1), comm).swapaxes(0, 1)
        return np.ascontiguousarray(moved if self.values.ndim > 1 else moved[0])


def reserve(file: h5py.File | None, arrays: Mapping[str, Spread], comm: Communicator) -> dict[str, int]:
    """Make room in rank 0's file, and return where each array starts."""
    offsets = {}
    for name, array in arrays.items():
        checksum = comm.allreduce(array.checksum())[0]
        if file is not None:
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, array.shape, array.values.dtype, dcpl=early)
            dataset.attrs[CHECKSUM] = checksum
            offsets[name] = dataset.id.get_offset() if dataset.size else 0
    return comm.bcast(offsets)


def fill(path: Path, arrays: Mapping[str, Spread], offsets: Mapping[str, int], comm: Communicator) -> None:
    """Write each rank's block into the reserved space, once rank 0 has closed the file.

    Rank 0 writes alone if another rank cannot reach the folder.
    """
    comm.check_errors()
    with ExitStack() as stack:
        file = None
        with suppress(*[] if comm.is_root else [OSError]):
            file = stack.enter_context(open(path, "r+b"))
        writers = comm.size if all(comm.allgather(file is not None)) else 1
        for name, array in arrays.items():
            first = Rows.in_block(array.rows.length, writers, comm).index[:1]
            row = math.prod(array.stack.shape[2:])
            for number, values in enumerate(array.stack):
                own = array.rows.to_blocks(values, writers, comm)
                if file is not None and own.size:
                    file.seek(offsets[name] + (number * array.rows.length + int(first[0])) * row * own.itemsize)
                    file.write(own.data)
        if file is not None:
            file.flush()
            os.fsync(file.fileno())


def read_block(file: h5py.File | None, name: str, readers: int, comm: Communicator) -> Spread:
    """Read an array in blocks on the first `readers` ranks, which have the file open, and verify its checksum."""
    shape, dtype = comm.bcast(file and (file[name].shape, file[name].dtype)) or ((), None)
    axis = 1 if len(shape) > 1 else 0  # of the rows
    rows = Rows.in_block(shape[axis], readers, comm)
    values = np.zeros((*shape[:axis], len(rows.index), *shape[axis + 1 :]), dtype)
    if file is not None and values.size:
        values = file[name][(slice(None),) * axis + (slice(rows.index[0], rows.index[-1] + 1),)]
    array = Spread(values, rows)
    checksum = comm.allreduce(array.checksum())
    if file is not None and CHECKSUM in file[name].attrs:
        verify(file[name], checksum)
    return array


def verify(dataset: h5py.Dataset, checksum: np.ndarray) -> None:
    """Raise OSError if the dataset's stored checksum is not this one."""
    if dataset.attrs[CHECKSUM] != checksum[0]:
        raise OSError(f"the checksum of {dataset.name} is wrong")
