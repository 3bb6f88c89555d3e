"""Numbers as Fortran programs print them."""

import re
from contextlib import suppress

import numpy as np

# An exponent may follow a D. One of three digits takes the place of its letter, as in 1.5-100.
_ODD_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}\b(?!\.)))")


def parse_numbers(text: str) -> np.ndarray:
    """Return the numbers in a text, which blanks or commas separate. Raise ValueError if it holds anything else."""
    with suppress(ValueError):  # the usual case, which is far quicker without the search
        return np.array(text.split(), float)
    return np.array(_ODD_EXPONENT.sub("e", text).replace(",", " ").split(), float)
