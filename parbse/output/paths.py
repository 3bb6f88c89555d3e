"""What the tables and pictures along a path in the zone have in common."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parbse.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Columns = dict[str, np.ndarray]
DISTANCE = "distance_per_Angstrom"
TEXTS = ("label", "spin")  # the columns that are not numbers


def read_columns(path: Path, needed: Iterable[str], command: str) -> Columns:
    """Return the columns of a table that `parbse command` wrote."""
    try:
        with open(path, newline="", encoding="utf-8") as file:
            names, *rows = csv.reader(file)
        cells = dict(zip(names, zip(*rows, strict=True), strict=True))
        columns = {name: np.array(each, str if name in TEXTS else float) for name, each in cells.items()}
        return columns | {name: columns[name] for name in (DISTANCE, "label", *needed)}
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is missing or damaged. Run `parbse {command}` with that output folder.") from None


def broken(distance_p: np.ndarray, values_p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both with NaN wherever the distance repeats, so that no curve is drawn across a jump of the path."""
    corners = 1 + np.flatnonzero(np.diff(distance_p) < 1e-9)
    return np.insert(distance_p, corners, np.nan), np.insert(values_p, corners, np.nan, axis=0)


def name_corners(axes: "Axes", distance_p: np.ndarray, labels: Sequence[str] | np.ndarray) -> None:
    ticks: dict[float, list[str]] = {}
    for distance, label in zip(distance_p, labels, strict=True):
        if label:
            ticks.setdefault(round(distance, 6), []).append(label)
    axes.set_xticks(list(ticks), ["|".join(dict.fromkeys(names)) for names in ticks.values()])
    axes.grid(axis="x", color="0.85")
    axes.set_axisbelow(True)
