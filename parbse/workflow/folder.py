"""The output folder: its lock, its checkpoint, and results that appear whole or not at all."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import h5py

from parbse.errors import InputError
from parbse.output import storage, tables
from parbse.output.result import Result
from parbse.output.spread import Spread, fill, reserve
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.parallel.lock import lock
from parbse.workflow.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKPOINT, RESULT, LOCK = "checkpoint.h5", "result.h5", ".lock"
SUMMARY, PICTURE = "summary.json", "spectrum.png"


class Folder:
    """All ranks call `resume`, `save` and `publish` together. The rest is for rank 0."""

    def __init__(self, path: Path, interval: float, comm: Communicator) -> None:
        self.path, self._interval, self._comm, self._monitor = path, interval, comm, comm.monitor
        self._saved = time.monotonic()
        self._foreign_checkpoint = False  # one for other physics, which stays until this job needs its place
        self._lock = self._locked() if comm.is_root else None

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def resume(self, fingerprint: str, correction_since: Callable[[int], str | None]) -> State | None:
        """The stored state for the same physics, if there is one."""
        comm = self._comm
        for name, kind in ((CHECKPOINT, storage.CHECKPOINT_FORMAT), (RESULT, storage.RESULT_FORMAT)):
            seen = comm.allgather(_stamp(self.path / name))
            if seen[0] is None:
                continue
            readers = comm.size if len(set(seen)) == 1 else 1  # the folder may be on rank 0's own disk
            try:
                with (
                    comm.together(),
                    storage.reading(self.path / name, kind) if comm.rank < readers else nullcontext() as file,
                ):
                    if state := comm.from_root(partial(self._usable, file, name, fingerprint, correction_since)):
                        state.read_spread(file, readers, comm)
            except storage.LaterFormat:
                raise
            except InputError:
                self._monitor.warn(f"{self.path / name} is damaged, and is not used.")
                continue
            if state:
                self._monitor.say(f"  resuming from {name}")
                return state
        return None

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved >= self._interval

    @contextmanager
    def saving(self, what: str) -> Iterator[None]:
        """Failing to save is no reason to give up the calculation."""
        try:
            with self._monitor.stage("checkpoint"):
                yield
        except OSError as error:
            self._monitor.warn(f"could not write {what} to {self.path}: {error.strerror}. Free some space.")
        self._saved = time.monotonic()

    def save(self, state: State) -> None:
        with self.saving("a checkpoint"):
            with self._drafts(CHECKPOINT) as draft:
                self._write(draft[CHECKPOINT], storage.CHECKPOINT_FORMAT, state.write, state.spread())
            self._foreign_checkpoint = False

    def publish(self, result: Result, state: State) -> None:
        """The amplitudes are taken from the state."""

        def write(file: h5py.File) -> None:
            storage.write_result(file, result)
            state.write(file)

        texts = {"spectrum.csv": tables.write_spectrum}
        optional = {"optics.csv": tables.write_optics, "excitons.csv": tables.write_excitons}
        absent = ["optics.csv"] * bool(result.absorbance) + ["excitons.csv"] * (not len(result.excitons.energy))
        texts |= {name: write for name, write in optional.items() if name not in absent}
        with self._drafts(*texts, RESULT, SUMMARY) as draft:
            self._write(draft[RESULT], storage.RESULT_FORMAT, write, state.spread(len(result.excitons.energy)))
            for name, write_text in (texts | {SUMMARY: tables.write_summary}).items() if self._comm.is_root else ():
                write_text(draft[name], result)
        if not self._comm.is_root:
            return
        for name in [*absent, PICTURE] + [CHECKPOINT] * (not self._foreign_checkpoint):
            (self.path / name).unlink(missing_ok=True)
        if not self.draw(PICTURE, lambda: _spectrum_figure(result)):  # last, so that no failure costs the results
            with suppress(OSError), atomically(self.path / SUMMARY) as (again,):
                tables.write_summary(again, result)  # with the warning

    def draw(self, name: str, figure: Callable[[], "Figure"]) -> bool:
        try:
            from parbse.output import plots  # Matplotlib is slow to import

            with atomically(self.path / name) as (draft,):
                plots.save(figure(), draft, like=Path(name))
        except Exception as error:
            self._monitor.warn(
                f"could not draw {name} ({type(error).__name__}: {error}). The results are complete: "
                "mend Matplotlib or its settings, then use `parbse plot spectrum`."
            )
            return False
        return True

    def _locked(self) -> int:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}. Choose another folder with --output."
            ) from None
        try:
            lock(descriptor, self.path, self._monitor.warn)
        except InputError:
            os.close(descriptor)
            raise
        for draft in self.path.glob(".*.draft"):  # left by a job that was killed
            draft.unlink()
        return descriptor

    def _usable(
        self, file: h5py.File, name: str, fingerprint: str, correction_since: Callable[[int], str | None]
    ) -> State | None:
        if file.attrs["fingerprint"] != fingerprint:
            self._monitor.say(f"  {name} is for other physics, and is not used")
            self._foreign_checkpoint |= name == CHECKPOINT
            return None
        state = State.read(file)
        if correction := correction_since(state.revision):
            self._monitor.warn(
                f"{name} is from an earlier parbse, and {correction} has been corrected since. "
                "Its results may be wrong, and are computed anew."
            )
        return None if correction else state

    @contextmanager
    def _drafts(self, *names: str) -> Iterator[dict[str, Path]]:
        """They replace the files only if no rank fails, and a failure is raised on all."""
        comm = self._comm
        with (
            comm.together(),
            atomically(*(self.path / name for name in names * comm.is_root)) as drafts,
            comm.together(),
        ):
            yield dict(zip(names, comm.bcast([draft.absolute() for draft in drafts]), strict=True))

    def _write(self, path: Path, kind: str, small: Callable[[h5py.File], None], large: dict[str, Spread]) -> None:
        with storage.creating(path, kind) if self._comm.is_root else nullcontext() as file:
            if file is not None:
                small(file)
            offsets = reserve(file, large, self._comm)
        fill(path, large, offsets, self._comm)


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        return path.stat().st_size, path.stat().st_mtime_ns
    return None


def _spectrum_figure(result: Result) -> "Figure":
    from parbse.output.plots import spectrum_figure

    return spectrum_figure({"": result})
