"""The ranks of one job, and every collective operation that parbse uses."""

import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO, TypeVar

import numpy as np
from mpi4py import MPI

from parbse.errors import Interrupted, ParbseError
from parbse.parallel.monitor import Monitor
from parbse.parallel.partition import chunks

T = TypeVar("T")
Communicator = MPI.Intracomm

MESSAGE_LIMIT = 2**30  # bytes in one MPI call, well inside a 32-bit count

_FINE, _SIGNALLED, _FAILED = range(3)


class Team:
    """Collectives that cannot hang on an error.

    Each begins with a roll call. A rank that fails inside `together` answers the next roll call with
    its exception, which is then raised on every rank.
    """

    def __init__(self, comm: Communicator | None = None, stream: TextIO | None = None) -> None:
        self._comm = (MPI.COMM_WORLD if comm is None else comm).Dup()
        self.rank: int = self._comm.rank
        self.size: int = self._comm.size
        self.is_root = self.rank == 0
        self.monitor = Monitor(stream if self.is_root else None)
        self._signalled = False  # set by a signal handler; acted on at the next roll call
        self._shared_error: BaseException | None = None

        hosts = self._comm.allgather(MPI.Get_processor_name())
        self.neighbours = hosts.count(hosts[self.rank])  # ranks on this host, this one included
        self.first_on_host = hosts.index(hosts[self.rank]) == self.rank
        # Blocking and non-blocking collectives do not match, so all ranks must make the same choice.
        self._crowded = any(self._comm.allgather(self.neighbours > (os.cpu_count() or 1)))

    def close(self) -> None:
        self._comm.Free()

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks what any of them raises inside."""
        try:
            yield
            self.wait()
        except BaseException as error:
            if self.size == 1:
                raise
            raise self._agreed_error(error)  # noqa: B904

    @contextmanager
    def stopping_on(self, *numbers: signal.Signals) -> Iterator[None]:
        """These signals, to any rank, raise `Interrupted` on all at their next collective."""

        def note(*_: Any) -> None:
            self._signalled = True
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second Ctrl-C does not wait

        on_main_thread = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, note) for number in set(numbers) if on_main_thread}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def wait(self) -> None:
        """Wait for all ranks, whatever signals have come."""
        self._roll_call(None, heed_signal=False)

    def synchronise(self) -> None:
        """Wait for all ranks, and raise if one of them failed or was signalled."""
        self._roll_call(None)

    def share(self, value: T) -> T:
        """Rank 0's value, on every rank."""
        if self.size == 1:
            self.synchronise()
            return value
        data = np.frombuffer(pickle.dumps(value) if self.is_root else b"", np.uint8)
        length = self.broadcast(np.array([data.size]))
        data = self.broadcast(data.copy() if self.is_root else np.empty(length[0], np.uint8))
        return value if self.is_root else pickle.loads(data.tobytes())

    def from_root(self, compute: Callable[[], T]) -> T:
        """Run `compute` on rank 0 alone, and give every rank the result."""
        result: Any = compute() if self.is_root else None
        return self.share(result)

    def collect(self, value: T) -> list[T]:
        """Every rank's small value, on every rank."""
        self.synchronise()
        return self._comm.allgather(value)

    def broadcast(self, array: np.ndarray) -> np.ndarray:
        """Overwrite a contiguous array with rank 0's."""
        for piece in self._pieces(array):
            self._collective(self._comm.Bcast, self._comm.Ibcast, piece)
        self._count(array.nbytes if self.is_root else 0)
        return array

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Sum a contiguous array over ranks, in place."""
        for piece in self._pieces(array):
            self._collective(self._comm.Allreduce, self._comm.Iallreduce, MPI.IN_PLACE, piece)
        self._count(array.nbytes)
        return array

    def sum_to_root(self, array: np.ndarray) -> np.ndarray:
        """Like `sum`, but only rank 0's array holds the result."""
        for piece in self._pieces(array):
            buffers = (MPI.IN_PLACE, piece) if self.is_root else (piece, None)
            self._collective(self._comm.Reduce, self._comm.Ireduce, *buffers)
        self._count(0 if self.is_root else array.nbytes)
        return array

    def exchange(self, outgoing: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Send `outgoing[i]` to rank i, and return what each rank sent here. Only first axes may differ."""
        outgoing = [np.ascontiguousarray(array) for array in outgoing]
        self.synchronise()
        lengths = np.array([len(array) for array in outgoing])
        self._collective(self._comm.Alltoall, self._comm.Ialltoall, MPI.IN_PLACE, lengths)
        own = outgoing[self.rank]
        incoming = [
            own if other == self.rank else np.empty((length, *own.shape[1:]), own.dtype)
            for other, length in enumerate(lengths)
        ]
        self.synchronise()  # a rank that had no memory for them must not be sent to
        requests = []
        for other in (other for other in range(self.size) if other != self.rank):
            requests += [self._comm.Irecv(piece, other) for piece in _split(incoming[other])]
            requests += [self._comm.Isend(piece, other) for piece in _split(outgoing[other])]
            self._count(outgoing[other].nbytes)
        self._wait(requests)
        return incoming

    def gather(self, array: np.ndarray) -> np.ndarray:
        """The ranks' arrays joined along their first axis on rank 0. The others get no rows."""
        return np.concatenate(self.exchange([array] + [array[:0]] * (self.size - 1)))

    def _agreed_error(self, error: BaseException) -> BaseException:
        """Tell the others of an error, and stay until all have cleaned up.

        A launcher may kill the job when one rank leaves, while rank 0 is still writing its checkpoint.
        """
        untold = None if error is self._shared_error else error
        while True:
            try:
                self._roll_call(untold, heed_signal=False)
                return error
            except BaseException as shared:
                if shared is not self._shared_error:
                    raise
                error, untold = shared, None

    def _pieces(self, array: np.ndarray) -> list[np.ndarray]:
        pieces = _split(array)
        self.synchronise()
        return pieces if self.size > 1 else []

    def _count(self, nbytes: int) -> None:
        if self.size > 1:
            self.monitor.cost.bytes_sent += nbytes

    def _collective(self, blocking: Callable[..., None], started: Callable[..., Any], *args: Any) -> None:
        if self._crowded:
            self._wait([started(*args)])
        else:
            blocking(*args)

    def _wait(self, requests: list[MPI.Request]) -> None:
        # MPI spins while it waits, which starves ranks that share a core.
        while not MPI.Request.Testall(requests):
            os.sched_yield()

    def _roll_call(self, error: BaseException | None, heed_signal: bool = True) -> None:
        # Ranks get their signals at slightly different times, and the late ones must not disturb the saving.
        heed_signal &= not isinstance(self._shared_error, Interrupted)
        status = np.array([_FAILED if error is not None else _SIGNALLED if self._signalled and heed_signal else _FINE])
        if self.size > 1:
            self._wait([self._comm.Iallreduce(MPI.IN_PLACE, status, MPI.MAX)])
        if status[0] == _FINE:
            return
        if status[0] == _SIGNALLED:
            self._shared_error = Interrupted("stopped by a signal. Run the same command again to resume.")
        else:
            reports = self._comm.allgather(None if error is None else _portable(error, self.rank))
            first = next(rank for rank, report in enumerate(reports) if report is not None)
            self._shared_error = error if first == self.rank else reports[first]
        assert self._shared_error is not None
        raise self._shared_error


def _split(array: np.ndarray) -> list[np.ndarray]:
    """Views of a contiguous array, each small enough for one MPI call."""
    if not array.flags.c_contiguous:
        raise ValueError("MPI buffers must be contiguous")
    flat = array.reshape(-1)
    return [flat[part] for part in chunks(flat.size, max(1, MESSAGE_LIMIT // array.itemsize))]


def _portable(error: BaseException, rank: int) -> BaseException:
    """The exception in a form that survives pickling, with its traceback if it is a fault of ours."""
    if isinstance(error, ParbseError | OSError | KeyboardInterrupt):
        return error
    if isinstance(error, MemoryError):
        return MemoryError(str(error))
    return RuntimeError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))}")
