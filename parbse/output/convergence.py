"""The table and the picture of a series of k-grids."""

import csv
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from parbse.output.result import Result
from parbse.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERSION = 1


@dataclass(frozen=True)
class Row:
    """One grid. The limit is that of the lowest exciton's binding energy, from this grid and those before it."""

    grid: str
    kpoints: int
    step: float  # one over the geometric mean of its sides
    gap_eV: float
    spectrum_change: float | None  # from the grid before
    exciton_eV: float | None
    binding_energy_eV: float | None
    limit_eV: float | None
    limit_error_eV: float | None


def table_text(rows: list[Row]) -> str:
    lines = [f"  {'grid':>13}   k-points   eps2 changed by   exciton (eV)   binding (meV)   its limit (meV)"]
    for row in rows:
        change = "" if row.spectrum_change is None else f"{row.spectrum_change:.1%}"
        line = f"  {row.grid:>13}   {row.kpoints:8,}   {change:>15}"
        if row.binding_energy_eV is not None:
            line += f"   {row.exciton_eV:12.4f}   {1000 * row.binding_energy_eV:13.1f}   {limit_text(row):>15}"
        lines.append(line.rstrip())
    return "\n".join(lines)


def limit_text(row: Row) -> str:
    if row.limit_eV is None or row.limit_error_eV is None:
        return ""
    return f"{1000 * row.limit_eV:.1f} +- {1000 * row.limit_error_eV:.1f}"


def write_table(path: Path, rows: list[Row]) -> None:
    with open(path, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([asdict(rows[0]), *(asdict(row).values() for row in rows)])


def write_summary(path: Path, rows: list[Row], converged: bool, other_physics: list[str]) -> None:
    """Write convergence.json. `other_physics` names the grids in the same folder that are for another input."""
    summary = {
        "format_version": VERSION,
        "parbse_version": __version__,
        "converged": converged,
        "binding_energy_eV": rows[-1].limit_eV,
        "binding_energy_error_eV": rows[-1].limit_error_eV,
        "grids": list(map(asdict, rows)),
        "other_physics": other_physics,
    }
    path.write_text(json.dumps(summary, indent=2) + "\n")


def convergence_figure(rows: list[Row], results: list[Result]) -> "Figure":
    from parbse.output.plots import spectrum_figure  # Matplotlib is slow to import

    figure = spectrum_figure({row.grid: result for row, result in zip(rows, results, strict=True)})
    if rows[-1].binding_energy_eV is None:
        return figure
    figure.set_figwidth(11)
    figure.axes[0].set_position((0.07, 0.125, 0.54, 0.84))
    axes = figure.add_axes((0.7, 0.125, 0.28, 0.84))
    last = rows[-1]
    axes.plot([row.step for row in rows], [1000 * (row.binding_energy_eV or 0) for row in rows], "o-")
    if last.limit_eV is not None and last.limit_error_eV is not None:
        label = f"limit: {limit_text(last).replace('+-', '±')} meV"
        axes.errorbar(0, 1000 * last.limit_eV, 1000 * last.limit_error_eV, fmt="sC3", capsize=4, label=label)
        axes.legend(frameon=False, fontsize="small")
    axes.set(xlabel="1 / k-points along a side", ylabel="binding energy (meV)")
    axes.spines[["top", "right"]].set_visible(False)
    return figure
