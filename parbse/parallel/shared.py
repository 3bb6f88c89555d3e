"""Memory that the ranks of a host share. Unlike an MPI window, it is freed with its array and needs no /dev/shm."""

import math
import mmap
import os
import uuid
from contextlib import ExitStack, suppress

import numpy as np

from parbse.parallel.communicator import Communicator


def shared_zeros(shape: tuple[int, ...], dtype: np.dtype, part: Communicator, comm: Communicator) -> np.ndarray | None:
    """Return zeros that all ranks of a `part` of `comm` see, or None on all ranks if any of them cannot map them."""
    count = math.prod(shape)
    size = max(count * dtype.itemsize, 1)
    memory = None
    name = part.bcast(uuid.uuid4().hex)
    path = ""
    with ExitStack() as stack:
        if part.is_root and hasattr(os, "memfd_create"):
            with suppress(OSError):
                stack.callback(os.close, descriptor := os.memfd_create(name))
                os.ftruncate(descriptor, size)
                path = f"/proc/{os.getpid()}/fd/{descriptor}"
        path = part.bcast(path)
        with suppress(OSError, ValueError):
            if name in os.readlink(path):  # in another container, that number is another process's
                with open(path, "r+b") as file:
                    memory = mmap.mmap(file.fileno(), size)
        if not all(comm.allgather(memory is not None)) or memory is None:
            return None
    return np.frombuffer(memory, dtype, count).reshape(shape)


def gathered_on_hosts(array: np.ndarray, comm: Communicator) -> np.ndarray:
    """Return the ranks' arrays joined along their first axis, in one copy for each host where memory can be shared."""
    lengths = comm.allgather(len(array))
    # Every part must make the same collectives, and a part of one rank makes fewer.
    if np.bincount(comm.host_r).min() == 1:
        return comm.allgatherv(array, lengths)
    rank_r = np.arange(comm.size)
    host = comm.split(comm.host_r, rank_r)
    joined = shared_zeros((sum(lengths), *array.shape[1:]), array.dtype, host, comm)
    if joined is None:
        return comm.allgatherv(array, lengths)
    start = sum(lengths[: comm.rank])
    joined[start : start + len(array)] = array
    first_r = np.isin(rank_r, np.unique(comm.host_r, return_index=True)[1])
    comm.split(first_r.astype(int), rank_r).allreduce(joined if host.is_root else joined[:0])
    comm.check_errors()
    return joined
