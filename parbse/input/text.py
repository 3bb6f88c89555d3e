"""Text files as editors and spreadsheets save them."""

import codecs
import os
import re
from pathlib import Path

from parbse import limits
from parbse.errors import InputError
from parbse.parallel.memory import require

PARSED = 20  # bytes of Python objects for each byte of a table
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most: int = limits.TABLE_BYTES) -> str:
    """Return a file's text, with plain line ends. Bytes of an unknown code page become U+FFFD."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size <= most:
                require(PARSED * size, f"reading {path.name}", "Check the path.")
                data = file.read((size or limits.INPUT_BYTES) + 1)  # a pipe or a device has no size
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if size > most or len(data) > (size or limits.INPUT_BYTES):
        most = most if size else limits.INPUT_BYTES
        raise InputError(f"{path} is too large: parbse reads at most {most:,} bytes of it. Check the path.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path.")
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "")


def number(text: str) -> float:
    """Return the float in a text, which may have Fortran's exponent or a typographic minus, or raise ValueError."""
    return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text.strip().replace("\u2212", "-")))
