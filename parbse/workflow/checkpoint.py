"""Saving a job's state with all ranks, and resuming it from a checkpoint or from a finished result."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

import h5py

from parbse.errors import InputError
from parbse.observables.excitons import FoundExcitons
from parbse.output import storage
from parbse.output.spread import Spread, fill, reserve
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.workflow.corrections import correction_since
from parbse.workflow.digests import first_change
from parbse.workflow.pipeline import Pipeline
from parbse.workflow.released import released_fingerprints
from parbse.workflow.state import State, stored_digests
from parbse.workflow.store import Store, StoredFile

CHECKPOINT = StoredFile("checkpoint.h5", storage.CHECKPOINT_FORMAT)
RESULT = StoredFile("result.h5", storage.RESULT_FORMAT)


class Checkpoints:
    """The stored states of one input, in a store that has a folder. All ranks call the methods together."""

    def __init__(self, pipeline: Pipeline, store: Store, kind: StoredFile) -> None:
        self._pipeline = pipeline
        self._store = store
        self._comm = comm = pipeline.comm
        lowered = [pipeline.system.interaction.lowered]
        self._released = comm.from_root(lambda: released_fingerprints(pipeline.request, lowered))
        self._kind = kind
        self._path: Path = comm.bcast(store.place(kind, [pipeline.digests["fit"], *self._released]))  # type: ignore[assignment]

    def resume(self, from_result: bool) -> State:
        """Return the state in the checkpoint, or else that in the result if it is for this input, or else a new one."""
        candidates = [(self._path, self._kind)]
        if from_result:
            candidates.append((self._store.open() / RESULT.name, RESULT))
        state = next(filter(None, (self._read(path, kind) for path, kind in candidates)), State())
        if state.digests and state.digests["excitons"] != self._pipeline.digests["excitons"]:
            state.found = FoundExcitons()
        state.digests = self._pipeline.digests
        state.found.move_to(self._pipeline.system.local.rows, self._comm)
        return state

    def save(self, state: State) -> None:
        with self._store.saving(self._path, "a checkpoint"), drafts(self._comm, self._path) as (draft,):
            write_together(draft, self._kind, state.write, state.spread(), self._comm)

    def _read(self, path: Path, kind: StoredFile) -> State | None:
        comm = self._comm
        if not comm.from_root(lambda: self._store.offers(path)):
            return None
        readers = comm.size if len(set(comm.allgather(_stamp(path)))) == 1 else 1  # it may be on rank 0's own disk
        opened = storage.reading(path, kind.format, verified=comm.is_root) if comm.rank < readers else nullcontext()
        try:
            with comm.together(), opened as file:
                if state := comm.from_root(partial(self._usable, file, path.name)):
                    state.read_spread(file, readers, comm)
        except storage.LaterFormat:
            raise
        except InputError:
            comm.monitor.warn(f"{path} is damaged, and is not used.")
            return None
        if state:
            comm.monitor.say(f"  resuming from {path.name}")
        return state

    def _usable(self, file: h5py.File, name: str) -> State | None:
        """Return a file's state, without its large arrays, if it is for this input. Else say why it is not."""
        pipeline = self._pipeline
        monitor = self._comm.monitor
        if file.attrs["fingerprint"] == pipeline.digests["fit"]:
            return State.read(file)
        if file.attrs["fingerprint"] not in self._released:
            stage = first_change(stored, pipeline.digests) if (stored := stored_digests(file)) else None
            monitor.say(f"  {name} is for other physics{f' from the {stage} on' if stage else ''}, and is not used")
            return None
        had_buffer = "input" in file and json.loads(file["input"][()])["source"].get("buffer_bands") is not None
        if correction := correction_since(int(file.attrs.get("revision", 1)), pipeline, had_buffer):
            monitor.warn(
                f"{name} is from an earlier parbse, and {correction} has been corrected since. "
                "Its results may be wrong, and are computed anew."
            )
            return None
        return State.read(file)


@contextmanager
def drafts(comm: Communicator, *paths: Path) -> Iterator[list[Path]]:
    """Give all ranks temporary names to write to. These replace `paths` only if no rank fails."""
    with comm.together(), atomically(*(paths if comm.is_root else ())) as own, comm.together():
        yield comm.bcast([draft.absolute() for draft in own])


def write_together(
    path: Path, kind: StoredFile, small: Callable[[h5py.File], None], large: dict[str, Spread], comm: Communicator
) -> None:
    """Let rank 0 make a file and write what is small, and then every rank write its part of the large arrays."""
    with storage.creating(path, kind.format) if comm.is_root else nullcontext() as file:
        if file is not None:
            small(file)
        offsets = reserve(file, large, comm)
    fill(path, large, offsets, comm)


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        return path.stat().st_size, path.stat().st_mtime_ns
    return None
