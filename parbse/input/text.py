"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from parbse.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, with plain line ends and spaces. Bytes of an unknown code page become U+FFFD."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path.")
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "")


def number(text: str) -> float:
    """A float, also with Fortran's exponent or a typographic minus. Raises ValueError."""
    return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text.strip().replace("\u2212", "-")))
