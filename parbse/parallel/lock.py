"""A lock that keeps a second job out of a folder. The kernel drops it when its process dies, so none is stale."""

import fcntl
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from parbse.errors import InputError

PATIENCE = 2.0  # seconds; a job that was just killed may still be going down


def lock(descriptor: int, folder: Path, warn: Callable[[str], None]) -> None:
    """Lock an open file, or refuse to run if another job holds it.

    Both kinds of lock are taken: flock does not reach other hosts on GPFS, and a POSIX lock lets its own process in.
    """

    def take(kind: Callable[[int, int], object], name: str) -> bool:
        """Try one kind of lock, and return False if another process holds it."""
        try:
            kind(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            warn(f"could not take {name} in {folder} ({error.strerror}). Keep other jobs out of that folder.")
        return True

    def take_both() -> bool:
        if not take(fcntl.flock, "an flock lock"):
            return False
        if take(fcntl.lockf, "a POSIX lock"):
            return True
        # NFS emulates flock with a POSIX lock, so our own flock may be what is in the way.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        return take(fcntl.lockf, "a POSIX lock")

    deadline = time.monotonic() + PATIENCE
    while not take_both():
        if time.monotonic() > deadline:
            holder = os.read(descriptor, 200).decode(errors="replace")
            raise InputError(
                f"another job ({holder}) is writing to {folder}. Wait for it, or choose another folder with --output."
            )
        time.sleep(0.1)
    with suppress(OSError):  # the name only serves the message above
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
