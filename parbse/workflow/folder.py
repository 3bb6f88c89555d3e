"""The output folder: its lock, its checkpoint, and results that appear whole or not at all. Rank 0 only."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from parbse.errors import InputError
from parbse.output import storage, tables
from parbse.output.result import Result
from parbse.parallel.files import atomically
from parbse.parallel.lock import lock
from parbse.parallel.monitor import Monitor
from parbse.workflow.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKPOINT, RESULT, LOCK = "checkpoint.h5", "result.h5", ".lock"
SUMMARY, PICTURE = "summary.json", "spectrum.png"


class Folder:
    def __init__(self, path: Path, interval: float, monitor: Monitor) -> None:
        self.path, self._interval, self._monitor = path, interval, monitor
        self._saved = time.monotonic()
        self._foreign_checkpoint = False  # one for other physics, which stays until this job needs its place
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot write to {path}: {error.strerror}. Choose another folder with --output."
            ) from None
        try:
            lock(self._lock, path, monitor.warn)
        except InputError:
            self.close()
            raise
        for draft in path.glob(".*.draft"):  # left by a job that was killed
            draft.unlink()

    def close(self) -> None:
        os.close(self._lock)

    def resume(self, fingerprint: str, correction_since: Callable[[int], str | None]) -> State | None:
        """The stored state for the same physics, if there is one."""
        for name, kind in ((CHECKPOINT, storage.CHECKPOINT_FORMAT), (RESULT, storage.RESULT_FORMAT)):
            if not (self.path / name).exists():
                continue
            try:
                with storage.reading(self.path / name, kind) as file:
                    if file.attrs["fingerprint"] == fingerprint:
                        state = State.read(file)
                        if correction := correction_since(state.revision):
                            self._monitor.warn(
                                f"{name} is from an earlier parbse, and {correction} has been corrected since. "
                                "Its results may be wrong, and are computed anew."
                            )
                            continue
                        self._monitor.say(f"  resuming from {name}")
                        return state
                self._monitor.say(f"  {name} is for other physics, and is not used")
                self._foreign_checkpoint |= name == CHECKPOINT
            except storage.LaterFormat:
                raise
            except InputError:
                self._monitor.warn(f"{self.path / name} is damaged, and is not used.")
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
            with (
                atomically(self.path / CHECKPOINT) as (draft,),
                storage.creating(draft, storage.CHECKPOINT_FORMAT) as file,
            ):
                state.write(file)
            self._foreign_checkpoint = False

    def publish(self, result: Result, state: State) -> None:
        texts = {"spectrum.csv": tables.write_spectrum}
        optional = {"optics.csv": tables.write_optics, "excitons.csv": tables.write_excitons}
        absent = ["optics.csv"] * bool(result.absorbance) + ["excitons.csv"] * (not len(result.excitons.energy))
        texts |= {name: write for name, write in optional.items() if name not in absent}
        names = [*texts, RESULT, SUMMARY]
        with atomically(*(self.path / name for name in names)) as drafts:
            draft = dict(zip(names, drafts, strict=True))
            for name, write in texts.items():
                write(draft[name], result)
            with storage.creating(draft[RESULT], storage.RESULT_FORMAT) as file:
                storage.write_result(file, result)
                state.write(file)
            tables.write_summary(draft[SUMMARY], result)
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


def _spectrum_figure(result: Result) -> "Figure":
    from parbse.output.plots import spectrum_figure

    return spectrum_figure({"": result})
