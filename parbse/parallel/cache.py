"""A per-user folder for compiled kernels and FFT plans."""

import os
import tempfile
from functools import cache
from pathlib import Path


@cache
def cache_folder() -> Path | None:
    """Return the first writable folder, or None. Code is loaded from it, so it must be the user's own."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    fallback = Path(tempfile.gettempdir(), f"parbse-{os.getuid()}")
    for folder in (Path(os.environ.get("PARBSE_CACHE") or Path(home, "parbse")), fallback):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid():
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except OSError:
            continue
    return None
