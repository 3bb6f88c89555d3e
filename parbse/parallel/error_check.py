"""The error check that opens every collective, at which a rank that failed or got a signal tells the others."""

import itertools
import os
import time
import traceback

import numpy as np
from mpi4py import MPI

from parbse.errors import Interrupted, ParbseError
from parbse.parallel.monitor import Monitor

_FINE, _SIGNALLED, _FAILED = range(3)
EAGER_POLLS = 30  # polls before an oversubscribed rank starts to sleep
SLEEP = 2e-4  # seconds between later polls


class ErrorCheck:
    """A reduction of every rank's status, after which all ranks go on or all raise the same exception."""

    def __init__(self, comm: MPI.Intracomm, monitor: Monitor, oversubscribed: bool) -> None:
        """Set up the check. A job is `oversubscribed` if some host has more ranks than cores."""
        self._mpi = comm
        self._monitor = monitor
        self._alone = comm.size == 1
        self._oversubscribed = oversubscribed
        self._status = np.zeros(1, int)
        self._shared_error: BaseException | None = None
        self.signals: list[int] = []  # a signal handler adds to them

    def on(self, comm: MPI.Intracomm) -> "ErrorCheck":
        """Return an independent check among some of the ranks, which sees the same signals."""
        other = ErrorCheck(comm, self._monitor, self._oversubscribed)
        other.signals = self.signals
        return other

    def __call__(self, error: BaseException | None = None, heed_signal: bool = True) -> None:
        """Raise on all ranks if any of them passes an `error` or has got a signal."""
        # Ranks get their signals at slightly different times, and the late ones must not disturb the saving.
        heed_signal &= not isinstance(self._shared_error, Interrupted)
        if error is not None:
            self._status[0] = _FAILED
        else:
            self._status[0] = _SIGNALLED if self.signals and heed_signal else _FINE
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
        """Wait for the requests by polling, since MPI's own wait spins and starves ranks that share a core."""
        if not MPI.Request.Testall(requests):
            with self._monitor.waiting:
                for polls in itertools.count():
                    if self._oversubscribed and polls > EAGER_POLLS:
                        time.sleep(SLEEP)
                    else:
                        os.sched_yield()
                    if MPI.Request.Testall(requests):
                        break

    def agreed_error(self, error: BaseException) -> BaseException:
        """Report an error to the other ranks, wait until all have cleaned up, and return the error that all raise.

        A launcher may kill the job when one rank leaves, while others are still writing the checkpoint.
        """
        unreported = None if error is self._shared_error else error
        while not self._alone:
            try:
                self(unreported, heed_signal=False)
                break
            except BaseException as shared:
                if shared is not self._shared_error:
                    raise
                error = shared
                unreported = None
        return error


def _portable(error: BaseException, rank: int) -> BaseException:
    """Return the exception in a form that survives pickling, with its traceback if it is a bug in parbse."""
    if isinstance(error, ParbseError | OSError | KeyboardInterrupt):
        return error
    if isinstance(error, MemoryError):
        return MemoryError(str(error))
    return RuntimeError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))}")
