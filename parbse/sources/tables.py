"""Tables of numbers that users bring: quasiparticle energies and measured spectra."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from parbse.errors import InputError
from parbse.input.text import number, read_text
from parbse.quasiparticles.table import EnergyTable
from parbse.units import HARTREE

PHOTON_EV_MICRON = 1.239841984  # hc

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's #N/A or #REF!
_SPINS = dict.fromkeys(("up", "1", "+1"), 1) | dict.fromkeys(("down", "dw", "dn", "2", "-1"), -1)
_ENERGY_COLUMNS = {"energyev": 1 / HARTREE, "energy": 1 / HARTREE, "energyha": 1.0, "energyry": 0.5}
_KOHN_SHAM_COLUMNS = {name.replace("energy", "kohnsham"): unit for name, unit in _ENERGY_COLUMNS.items()}


def read_energy_table(path: Path) -> EnergyTable:
    """Read the columns k1, k2, k3 (reduced), band and energy_eV, in any order, under a header that names them.

    A magnet's table has the column spin too.
    """
    lines = list(enumerate(read_text(path).split("\n"), start=1))
    start = next((i for i, (_, line) in enumerate(lines) if {"k1", "band"} <= set(_header(line)[1])), None)
    delimiter, names = _header(lines[start][1]) if start is not None else (None, [])
    energy = next((name for name in _ENERGY_COLUMNS if name in names), None)
    wanted = ("k1", "k2", "k3", "band", energy)
    if start is None or any(names.count(name) != 1 for name in wanted if name) or energy is None:
        raise InputError(f"{path.name} needs a header line with the columns k1, k2, k3, band and energy_eV, once each.")
    reference = [name for name in _KOHN_SHAM_COLUMNS if name in names][:1]
    rows: dict[tuple[float, ...], list[float]] = {}
    for line_number, line in lines[start + 1 :]:
        cells = _cells(_COMMENT.sub("", line), delimiter)
        if not any(cells) or _header(line)[1] == names:
            continue
        try:
            if any(cells[len(names) :]) or (delimiter is None and len(cells) != len(names)):
                raise ValueError
            numbers = [_cell(cells[names.index(name or "")]) for name in (*wanted, *reference)]
            point = numbers[:4]
            value = numbers[4:]
            point.append(_SPINS[cells[names.index("spin")].lower()] if "spin" in names else 0)
            if not point[3].is_integer():
                raise ValueError
        except (ValueError, LookupError, ZeroDivisionError):
            raise InputError(
                f"{path.name}, line {line_number}: cannot read '{line.strip()}'. Each row needs a number in every "
                "column of the header, a whole number for the band, and up or down for a spin. Start comments with #."
            ) from None
        if rows.setdefault(tuple(point), value) != value:
            raise InputError(
                f"{path.name}, line {line_number}: a second energy for this k-point and band. "
                "Keep one, or add a column spin."
            )
    keys = np.array(list(rows)).reshape(-1, 5)
    values = np.array(list(rows.values())).reshape(-1, 1 + len(reference)).T
    kohn_sham = values[1] * _KOHN_SHAM_COLUMNS[reference[0]] if reference else None
    bands = keys[:, 3].astype(int)
    spins = keys[:, 4].astype(int) if "spin" in names else None
    return EnergyTable(path.name, keys[:, :3], bands, values[0] * _ENERGY_COLUMNS[energy], kohn_sham, spins)


def read_measured(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Read energies in eV and eps2, from two such columns or from a refractiveindex.info file (µm, n, k)."""
    text = read_text(path)
    width = 3 if "tabulated nk" in text else 2
    rows = []
    for line in text.split("\n"):
        try:
            cells = [_cell(cell) for cell in _cells(line, _delimiter(line))]
        except (ValueError, ZeroDivisionError):
            continue  # headers and references
        if len(cells) == width == 3 and cells[0] <= 0:
            raise InputError(f"{path.name} has a wavelength of {cells[0]:g} µm. Remove that row, or correct it.")
        if len(cells) == width:
            rows.append(cells if width == 2 else [PHOTON_EV_MICRON / cells[0], 2 * cells[1] * cells[2]])
    if len(rows) < 2:
        raise InputError(
            f"{path.name} holds no spectrum. Give two columns, energy in eV and eps2, "
            "or a refractiveindex.info file with tabulated n and k."
        )
    energy, eps2 = np.array(sorted(rows)).T
    return energy, eps2


def _delimiter(line: str) -> str | None:
    return next((mark for mark in ";\t,|" if mark in line), None)


def _header(line: str) -> tuple[str | None, list[str]]:
    delimiter = _delimiter(line)
    return delimiter, [re.sub(r"[\W_]", "", cell.lower()) for cell in _cells(line.lstrip("# "), delimiter)]


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _cell(text: str) -> float:
    """Read a number or a fraction. All values here are below 1000, so a comma in a cell is a decimal comma."""
    top, _, bottom = text.replace(",", ".").partition("/")
    value = number(top) / number(bottom or "1")
    if not math.isfinite(value):
        raise ValueError
    return value
