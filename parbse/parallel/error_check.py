"""The meeting of all ranks that opens every collective, at which one that has failed or was signalled says so."""

import itertools
import os
import time
import traceback

import numpy as np
from mpi4py import MPI

from parbse.errors import Interrupted, ParbseError
from parbse.parallel.monitor import Monitor

_FINE, _SIGNALLED, _FAILED = range(3)
EAGER_POLLS, NAP = 30, 2e-4  # seconds


class ErrorCheck:
    def __init__(self, comm: MPI.Intracomm, monitor: Monitor, crowded: bool) -> None:
        """A `crowded` job has more ranks than cores on some host."""
        self._mpi, self._monitor, self._alone, self._crowded = comm, monitor, comm.size == 1, crowded
        self._status = np.zeros(1, int)
        self._shared_error: BaseException | None = None
        self.signalled = False  # set by a signal handler

    def __call__(self, error: BaseException | None = None, heed_signal: bool = True) -> None:
        """Raises on all ranks what any of them has to tell."""
        # Ranks get their signals at slightly different times, and the late ones must not disturb the saving.
        heed_signal &= not isinstance(self._shared_error, Interrupted)
        self._status[0] = _FAILED if error is not None else _SIGNALLED if self.signalled and heed_signal else _FINE
        if not self._alone:
            self._monitor.cost.messages += 1
            self.finish([self._mpi.Iallreduce(MPI.IN_PLACE, self._status, MPI.MAX)])
        if self._status[0] == _FINE:
            return
        if self._status[0] == _SIGNALLED:
            self._shared_error = Interrupted("stopped by a signal. Run the same command again to resume.")
        else:
            reports = self._mpi.allgather(None if error is None else _portable(error, self._mpi.rank))
            first = next(rank for rank, report in enumerate(reports) if report is not None)
            self._shared_error = error if first == self._mpi.rank else reports[first]
        assert self._shared_error is not None
        raise self._shared_error

    def finish(self, requests: list[MPI.Request]) -> None:
        """MPI's own wait spins, which starves ranks that share a core."""
        if not MPI.Request.Testall(requests):
            with self._monitor.waiting:
                for polls in itertools.count():
                    time.sleep(NAP) if self._crowded and polls > EAGER_POLLS else os.sched_yield()
                    if MPI.Request.Testall(requests):
                        break

    def agreed_error(self, error: BaseException) -> BaseException:
        """Tell the others of an error, and stay until all have cleaned up.

        A launcher may kill the job when one rank leaves, while others are still writing the checkpoint.
        """
        untold = None if error is self._shared_error else error
        while not self._alone:
            try:
                self(untold, heed_signal=False)
                break
            except BaseException as shared:
                if shared is not self._shared_error:
                    raise
                error, untold = shared, None
        return error


def _portable(error: BaseException, rank: int) -> BaseException:
    """The exception in a form that survives pickling, with its traceback if it is a fault of ours."""
    if isinstance(error, ParbseError | OSError | KeyboardInterrupt):
        return error
    if isinstance(error, MemoryError):
        return MemoryError(str(error))
    return RuntimeError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))}")
