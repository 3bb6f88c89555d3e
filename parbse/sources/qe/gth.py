"""The reader of a .gth file: a Goedecker-Teter-Hutter potential in ABINIT's format 10 or 12."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parbse.dft.projectors import HIGHEST_L
from parbse.errors import InputError
from parbse.input.text import read_text
from parbse.sources.fortran import parse_numbers
from parbse.sources.qe.upf import ELEMENTS, Pseudopotential

MESH_POINTS = 2001
MESH_EXTENT = 12  # in units of the largest radius of a Gaussian
LOCAL_EXTENT = 6.0  # bohr, beyond which erf(r) is 1
MOST_PROJECTORS = 3  # for each l


def read_gth(path: Path) -> Pseudopotential:
    """Read a .gth file, and put its analytic functions on a radial mesh. Like pw.x, ignore its spin-orbit terms."""
    try:
        return _parse(iter(read_text(path).splitlines()[1:]))
    except (ValueError, IndexError, StopIteration):
        raise InputError(f"{path.name} is truncated or damaged. Copy it again from the run's pseudo_dir.") from None


def _parse(lines: Iterator[str]) -> Pseudopotential:
    """Parse the lines after the title, in the order in which pw.x reads them."""
    from scipy.linalg import block_diag

    atomic_number, charge, _ = _record(lines, 3)
    code, _, highest_l, *_ = _record(lines, 6)
    if code not in (10, 12) or atomic_number < 1 or not 0 <= highest_l <= HIGHEST_L:
        raise ValueError
    local_radius, local_terms = _counted_record(lines)
    if local_radius <= 0:
        raise ValueError
    _record(lines, 1)  # the number of channels, which pw.x takes from the highest l instead
    projectors = []
    blocks = [np.zeros((0, 0))]
    for degree in range(int(highest_l) + 1):
        radius, first_row = _counted_record(lines)
        count = len(first_row)
        if count > MOST_PROJECTORS or (count and radius <= 0):
            raise ValueError
        upper_pp = np.zeros((count, count))
        for i in range(count):
            upper_pp[i, i:] = _record(lines, count - i) if i else first_row
            projectors.append((degree, i, radius))
        blocks.append(upper_pp + np.triu(upper_pp, 1).T)
        if degree > 0:
            for i in range(count):
                _record(lines, count - i)  # the spin-orbit terms
    extent = max(MESH_EXTENT * max([local_radius, *(radius for *_, radius in projectors)]), LOCAL_EXTENT)
    r, spacing = np.linspace(0, extent, MESH_POINTS, retstep=True)
    return Pseudopotential(
        element=ELEMENTS.split()[round(atomic_number) - 1],
        kind="NC",
        charge=float(charge),
        r=r,
        dr=np.full_like(r, spacing),
        degree_p=np.array([degree for degree, *_ in projectors], int),
        r_beta_pr=np.array([r * _projector(r, *each) for each in projectors]).reshape(len(projectors), len(r)),
        strength_pp=2 * block_diag(*blocks),  # from Ha to Ry
        total_p=None,
        # Format 12 adds a core correction, which is not read.
        local_r=2 * _local(r, float(charge), local_radius, local_terms) if code == 10 else None,
    )


def _local(r: np.ndarray, charge: float, radius: float, terms: np.ndarray) -> np.ndarray:
    """Return the local potential in Ha: that of a Gaussian charge, and a Gaussian times a polynomial in r²."""
    from scipy.special import erf

    x = np.maximum(r, 1e-10) / radius
    return -charge * erf(x / math.sqrt(2)) / (radius * x) + np.exp(-(x**2) / 2) * np.polyval(terms[::-1], x**2)


def _projector(r: np.ndarray, degree: int, index: int, radius: float) -> np.ndarray:
    """Return the normalised projector r^(l + 2i) exp(-r² / 2 r_l²), where the index i starts from 0."""
    power = degree + 2 * index
    norm = math.sqrt(2 / (radius**3 * math.gamma(power + 1.5)))
    return norm * (r / radius) ** power * np.exp(-((r / radius) ** 2) / 2)


def _record(lines: Iterator[str], count: int, words: list[str] | None = None) -> np.ndarray:
    """Read `count` numbers as Fortran does: from as many lines as it takes, and without the rest of the last one."""
    words = [] if words is None else words
    while len(words) < count:
        words += next(lines).replace(",", " ").split()
    values = parse_numbers(" ".join(words[:count]))
    if not np.isfinite(values).all():
        raise ValueError
    return values


def _counted_record(lines: Iterator[str]) -> tuple[float, np.ndarray]:
    """Read a radius, a count and that many coefficients, and return the radius and the coefficients."""
    words: list[str] = []  # what has been read of this record
    radius, count = _record(lines, 2, words)
    return float(radius), _record(lines, 2 + int(count), words)[2:]
