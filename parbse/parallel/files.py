"""Files on a cluster's file system: read without locks, and written whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading without a lock, which many cluster file systems refuse."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # the user's program has it open, and HDF5 wants the same locking again


@contextmanager
def atomically(*paths: Path) -> Iterator[list[Path]]:
    """Yield temporary names to write to, and move them onto `paths` once all are written and on disk."""
    drafts = [path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft") for path in paths]
    try:
        yield drafts
        for draft in drafts:
            with open(draft, "r+b") as file:
                os.fsync(file.fileno())
        for draft, path in zip(drafts, paths, strict=True):
            draft.replace(path)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
