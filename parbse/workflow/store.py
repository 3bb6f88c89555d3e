"""The output folder as a store of stages, in which no work is replaced by that of another input.

A stage's file has a plain name, such as screening.h5, and holds its digest. If that name is taken by another digest,
the file goes to stages/, with the digest in its name.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from parbse.errors import InputError
from parbse.input.settings import Settings
from parbse.output import storage
from parbse.output.storage import LaterFormat
from parbse.parallel.communicator import Communicator
from parbse.parallel.lock import lock
from parbse.parallel.monitor import Monitor

T = TypeVar("T")

SUBFOLDER = "stages"
LOCK = ".lock"
DIGEST_LENGTH = 16  # in the name of a file


@dataclass(frozen=True)
class StoredFile:
    """A kind of file that keeps a stage."""

    name: str
    format: str
    version: int = 1


class Store:
    """The files in one folder, or with no `path` a store that keeps nothing. Only rank 0 looks at the folder.

    The folder is made and locked at its first use, so that a run which is refused at once leaves nothing behind.
    A `fresh` store finds only what it has written itself.
    """

    def __init__(self, path: Path | None, interval: float, fresh: bool, comm: Communicator) -> None:
        self.path = path
        self._interval = interval
        self._fresh = fresh
        self._comm = comm
        self._saved = time.monotonic()
        self._lock: int | None = None
        self._written: set[Path] = set()
        self._places: dict[StoredFile, Path] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            os.close(self._lock)
        self._lock = None

    def open(self) -> Path:
        """Make the folder and lock it against other jobs, unless that is done already. Return its path."""
        assert self.path is not None
        if self._lock is None and self._comm.is_root:
            self._lock = _locked(self.path, self._comm.monitor)
        return self.path

    def place(self, kind: StoredFile, digests: Sequence[str]) -> Path | None:
        """Return where the file with one of these digests is, or else where it is to be written under the first.

        It is None on all ranks but 0, and in a store without a folder.
        """
        if self.path is None or not self._comm.is_root:
            return None
        path = self.open() / kind.name
        if (holder := _digest_in(path, kind)) not in digests:
            others = [self._by_digest(kind, digest) for digest in digests]
            if found := [other for other in others if other.exists()]:
                path = found[0]
            elif holder is not None:
                path = others[0]
        self._places[kind] = path
        return path

    def digests(self, kind: StoredFile) -> list[str]:
        """Return the digests of all files of a kind that may be used. It neither makes nor locks the folder."""
        if self.path is None:
            return []
        stem, suffix = os.path.splitext(kind.name)
        paths = [self.path / kind.name, *self.path.glob(f"{SUBFOLDER}/{stem}-{'?' * DIGEST_LENGTH}{suffix}")]
        return [digest for path in paths if self.offers(path) and (digest := _digest_in(path, kind))]

    def read(self, path: Path | None, reader: Callable[[Path], T]) -> T | None:
        """Return what a file that the store offers holds, or None. A damaged one gets a warning."""
        if path is None or not self.offers(path):
            return None
        try:
            return reader(path)
        except LaterFormat:
            raise
        except InputError:
            self._comm.monitor.warn(f"{path} is damaged, and is not used.")
            return None

    def offers(self, path: Path) -> bool:
        """Say whether a file exists and may be used."""
        return path.exists() and (not self._fresh or path in self._written)

    def promote(self, kind: StoredFile) -> None:
        """Give the plain name to the file that was placed last. The one that had it is kept under its digest."""
        path = self._places.get(kind)
        if path is None or path.name == kind.name or not path.exists():
            return
        plain = self.open() / kind.name
        if (holder := _digest_in(plain, kind)) is not None:
            plain.replace(self._by_digest(kind, holder))
        self._places[kind] = path.replace(plain)
        self._written.discard(plain)
        if path in self._written:
            self._written.add(plain)

    def remove(self, kind: StoredFile) -> None:
        """Delete the file that was placed last, once the work in it is part of a result."""
        if (path := self._places.pop(kind, None)) is not None:
            path.unlink(missing_ok=True)
            with suppress(OSError):
                (self.open() / SUBFOLDER).rmdir()  # only if it is empty

    @property
    def due(self) -> bool:
        """Say whether checkpoint.interval has passed since the last saving."""
        return time.monotonic() - self._saved >= self._interval

    @contextmanager
    def saving(self, path: Path, what: str) -> Iterator[None]:
        """Account for the writing of a file. If it fails, warn: that is no reason to give up the calculation."""
        try:
            with self._comm.monitor.stage("checkpoint"):
                if self._comm.is_root:
                    with suppress(OSError):  # the writing then fails, on all ranks that take part in it
                        path.parent.mkdir(exist_ok=True)
                yield
            self._written.add(path)
        except OSError as error:
            self._comm.monitor.warn(f"could not write {what} to {self.path}: {error.strerror}. Free some space.")
        self._saved = time.monotonic()

    def _by_digest(self, kind: StoredFile, digest: str) -> Path:
        stem, suffix = os.path.splitext(kind.name)
        return self.open() / SUBFOLDER / f"{stem}-{digest[:DIGEST_LENGTH]}{suffix}"


def opened_store(keys: Mapping[str, Any], output: Path | None, fresh: bool, comm: Communicator) -> Store:
    return Store(output, Settings.from_keys(keys).checkpoint.interval, fresh, comm)


def _digest_in(path: Path, kind: StoredFile) -> str | None:
    """Return the digest that a file holds, or None if it is missing or damaged. Refuse one from a later release."""
    if not path.exists():
        return None
    try:
        if path.suffix != ".json":
            with storage.reading(path, kind.format, kind.version, verified=False) as file:
                digest = file.attrs["fingerprint"]
        else:
            record = json.loads(path.read_text())
            storage.check_version(path, record["format_version"], kind.version)
            digest = record["fingerprint"]
    except storage.LaterFormat:
        raise
    except (InputError, ValueError, TypeError, KeyError):
        return None
    return digest if isinstance(digest, str) and digest.isalnum() else None


def _locked(folder: Path, monitor: Monitor) -> int:
    """Make a folder, take its lock, and return the lock's file descriptor."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Choose another folder with --output.") from None
    try:
        lock(descriptor, folder, monitor.warn)
    except InputError:
        os.close(descriptor)
        raise
    for draft in (*folder.glob(".*.draft"), *folder.glob(f"{SUBFOLDER}/.*.draft")):  # left by a job that was killed
        draft.unlink()
    return descriptor
