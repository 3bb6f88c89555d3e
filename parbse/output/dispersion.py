"""Exciton bands: their record, their table and their picture."""

import csv
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parbse.kpoints.path import Stop
from parbse.output.result import Excitons
from parbse.output.storage import check_version
from parbse.parallel.files import atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RECORD = "dispersion.json"
TABLE = "dispersion.csv"
PICTURE = "dispersion.png"
VERSION = 1

Point = dict[str, Any]


@dataclass
class Record:
    """The excitons at every momentum that has been solved, for one input."""

    fingerprint: str
    format_version: int = VERSION
    error_estimate_eV: float = 0.0
    warnings: list[str] = field(default_factory=list)
    points: dict[str, Point] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Record | None":
        """Return the record in a file, or None if that is damaged."""
        try:
            stored = json.loads(path.read_text())
            check_version(path, stored["format_version"], VERSION)
            return cls(**stored)
        except (ValueError, TypeError, KeyError):
            return None

    def save(self, path: Path) -> None:
        with atomically(path) as (draft,):
            draft.write_text(json.dumps(asdict(self), indent=1) + "\n")


def name_of(momentum: np.ndarray, heading: np.ndarray | None) -> str:
    """Return the key of a momentum in a record. At Q = 0 it includes the direction from which that is approached."""
    name = str((momentum.round(8) + 0.0).tolist())
    if heading is None:
        return name
    return f"{name} along {(heading.round(6) * np.sign(heading[np.argmax(np.abs(heading).round(6))]) + 0.0).tolist()}"


def point_of(excitons: Excitons) -> Point:
    columns = {
        "energy_eV": excitons.energy,
        "binding_energy_eV": excitons.binding_energy,
        "strength": excitons.strength.sum(axis=1),
        "singlet": excitons.singlet,
        "spin_up": excitons.spin_up,
    }
    return {name: values.tolist() for name, values in columns.items() if values is not None}


def write_table(folder: Path, path: Sequence[Stop], points: Sequence[Point]) -> None:
    with atomically(folder / TABLE) as (draft,), open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["distance_per_Angstrom", "label", "Q1", "Q2", "Q3", "exciton", *points[0]])
        for stop, point in zip(path, points, strict=True):
            for number, values in enumerate(zip(*point.values(), strict=True), start=1):
                numbers = (f"{value:.9g}" for value in (*stop.momentum, number, *values))
                writer.writerow([f"{stop.distance:.9g}", stop.label, *numbers])


def figure(path: Sequence[Stop], points: Sequence[Point]) -> "Figure":
    from matplotlib.figure import Figure

    result = Figure(figsize=(7, 4.6), layout="constrained")
    axes = result.add_subplot()
    distance_p = np.array([stop.distance for stop in path])
    energy_ps, binding_ps = (np.array([point[name] for point in points]) for name in ("energy_eV", "binding_energy_eV"))
    edge_p = (energy_ps + binding_ps)[:, 0]
    edge_near = edge_p.min() - energy_ps.max() <= np.ptp(energy_ps)  # or it would flatten the bands
    for line in np.split(np.arange(len(path)), 1 + np.flatnonzero(np.diff(distance_p) < 1e-9)):
        if edge_near:
            label = None if line[0] else "lowest free pair"
            axes.plot(distance_p[line], edge_p[line], "--", color="0.5", linewidth=1, label=label)
        axes.plot(distance_p[line], energy_ps[line], "C0-", linewidth=0.8, alpha=0.6)
    where = np.repeat(distance_p, energy_ps.shape[1]), energy_ps.ravel()
    if "singlet" in points[0]:
        dots = axes.scatter(*where, 14, np.ravel([point["singlet"] for point in points]), vmin=0, vmax=1, zorder=3)
        result.colorbar(dots, label="singlet share")
    else:
        axes.scatter(*where, 10, "C0")
    corners = groupby((stop for stop in path if stop.label), lambda stop: round(stop.distance, 9))
    ticks = {distance: " | ".join(dict.fromkeys(stop.label for stop in here)) for distance, here in corners}
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.grid(axis="x", color="0.8")
    axes.set(xlabel=f"momentum Q ({distance_p[-1]:.3g} 1/Å in all)", ylabel="energy (eV)")
    axes.margins(x=0.01)
    if edge_near:
        axes.legend(frameon=False, fontsize="small")
    return result
