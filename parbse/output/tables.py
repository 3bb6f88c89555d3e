"""The results as text."""

import csv
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parbse.output.optics import optical_constants
from parbse.output.polarisation import LONGITUDINAL, OFF_DIAGONAL
from parbse.output.result import Excitons, Result
from parbse.parallel.monitor import duration


def write_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    """Write a table as CSV, with its numbers to nine digits."""
    rows = zip(*columns.values(), strict=True)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([cell if isinstance(cell, str) else f"{cell:.9g}" for cell in row] for row in rows)


def write_spectrum(path: Path, result: Result) -> None:
    """Write ε₁ and ε₂ of each component as CSV, with ε₁ including the bands beyond the window, and a sheet's optics."""
    columns = {"energy_eV": result.energy}
    for label, eps in result.dielectric.items():
        columns |= {f"eps1_{label}": eps.real, f"eps2_{label}": eps.imag}
    columns |= {f"absorbance_{label}": values for label, values in result.absorbance.items()}
    for label, values in result.background.items():
        columns[f"eps1_total_{label}"] = result.dielectric[label].real + values
    for name in ("reflectance", "transmittance", "absorptance") if result.absorbance else ():
        columns |= {f"{name}_{label}": values for label, values in getattr(result, name).items()}
    write_columns(path, columns)


def write_emission(path: Path, result: Result) -> None:
    assert result.emission is not None
    write_columns(path, {"energy_eV": result.energy, "emission": result.emission})


def write_optics(path: Path, result: Result) -> None:
    """Write the optical constants of each diagonal component as CSV."""
    columns = {"energy_eV": result.energy}
    for label, eps in result.dielectric.items():
        if label not in OFF_DIAGONAL:
            constants = optical_constants(result.energy, eps + result.background.get(label, 0))
            columns |= {f"{name}_{label}": values for name, values in constants.items()}
    columns |= {f"reflectivity_{label}": values for label, values in result.reflectance.items()}
    write_columns(path, columns)


def write_excitons(path: Path, result: Result) -> None:
    """Write the excitons' energies, strengths and all other numbers as CSV."""
    excitons = result.excitons
    columns = {"energy_eV": excitons.energy, "binding_energy_eV": excitons.binding_energy}
    columns |= {f"strength_{label}": values for label, values in _strengths(result).items()}
    columns |= _optional_columns(excitons)
    if excitons.radius is not None and excitons.radius_along is not None:
        columns["radius_Angstrom"] = excitons.radius
        columns |= {f"radius_{axis}_Angstrom": each for axis, each in zip("xyz", excitons.radius_along.T, strict=True)}
    last = {"lifetime_ps": excitons.lifetime, "phonon_shift_eV": excitons.phonon_shift}
    write_columns(path, columns | {name: values for name, values in last.items() if values is not None})


def write_summary(path: Path, result: Result) -> None:
    """Write the summary as JSON."""
    path.write_text(json.dumps(result.summary, indent=2) + "\n")


def summary_text(result: Result) -> str:
    """Return the lines that end a run's log: the lowest excitons, the error estimates and the cost."""
    summary = result.summary
    lines = ["", *exciton_lines(result), ""] if len(result.excitons.energy) else [""]
    label, eps = next(iter(result.dielectric.items()))
    peak = int(np.argmax(eps.imag))
    steps = " + ".join(map(str, summary["lanczos_steps"]))
    lines += [
        f"  largest eps2_{label}: {eps.imag[peak]:.4g} at {result.energy[peak]:.2f} eV",
        *surroundings_lines(result),
        *_window_lines(result),
        f"  ISDF error estimate: {1000 * summary['error_estimate_eV']:.2g} meV",
        f"  Lanczos: {steps} steps, the last fifth of which changed eps2 by {summary['spectrum_change']:.2%}",
        *_kpoint_lines(summary),
        f"  {duration(summary['total_seconds'])}, {summary['matvecs']} matvecs, "
        f"{max(summary['peak_memory_MB']):.0f} MB on the largest of {summary['ranks']} rank(s)",
    ]
    return "\n".join(lines)


def exciton_lines(result: Result) -> list[str]:
    """Return the table of the lowest ten excitons. The second line of its heading has the units."""
    excitons = result.excitons.lowest(10)
    columns = [
        ("exciton", "", 1 + np.arange(len(excitons.energy)), "d"),
        ("energy", "(eV)", excitons.energy, ".4f"),
        ("binding", "(meV)", 1000 * excitons.binding_energy, ".1f"),
        ("phonons", "(meV)", None if excitons.phonon_shift is None else 1000 * excitons.phonon_shift, "+.1f"),
        *(("strength", f"{label} (eV)", values[:10], ".4f") for label, values in _strengths(result).items()),
        ("radius", "(Ang)", excitons.radius, ".1f"),
        ("lifetime", "(ps)", excitons.lifetime, ".3g"),
        *((name, "", values.round(3) + 0, "g") for name, values in _optional_columns(excitons).items()),
        ("level", f"({result.summary.get('point_group')})", excitons.label, "s"),
    ]
    cells = [
        [name, unit, *(format(value, form).replace("nan", "wide") for value in values)]
        for name, unit, values, form in columns
        if values is not None
    ]
    widths = [max(map(len, column)) + 2 for column in cells]
    return ["".join(map(str.rjust, row, widths)).rstrip() for row in zip(*cells, strict=True)]


def surroundings_lines(result: Result) -> Iterator[str]:
    """Yield the lines on what a sheet's media and a crystal's phonons do to the lowest exciton."""
    excitons = result.excitons
    if media := result.summary.get("environment"):
        gap, binding = media["gap_change_eV"], media["binding_change_eV"]
        line = f"  the media change the free sheet's gap by {1000 * gap:+.0f} meV"
        if binding is not None:
            line += f" and the binding by {1000 * binding:+.0f} meV"
            line += f", so the lowest exciton by {1000 * (gap - binding):+.0f} meV"
        yield line
    if excitons.phonon_shift is not None:
        left = excitons.binding_energy[0] - excitons.phonon_shift[0]
        yield (
            f"  polar phonons at {result.input['phonons']['temperature']:g} K leave {1000 * left:.1f} meV of the "
            "lowest exciton's binding, in first order; the energies and the spectrum are without them"
        )
    elif result.summary.get("is_polar") and excitons.radius is not None:
        yield "  this crystal is polar, so phonons weaken the binding; [phonons] tells by how much"


def _strengths(result: Result) -> dict[str, np.ndarray]:
    strength_sx = result.excitons.strength
    if result.summary["momentum"]:
        return {LONGITUDINAL: strength_sx.sum(axis=1)}
    return {2 * axis: values for axis, values in zip("xyz", strength_sx.T, strict=True)}


def _optional_columns(excitons: Excitons) -> dict[str, np.ndarray]:
    """Return those of the excitons' degeneracy and spin fractions that the run has."""
    names = ("degeneracy", "singlet", "spin_up")
    return {name: getattr(excitons, name) for name in names if getattr(excitons, name) is not None}


def _window_lines(result: Result) -> Iterator[str]:
    """Yield the line on the energy up to which the window holds the spectrum."""
    if (limit := result.summary.get("window_holds_below_eV")) is not None:
        short = limit < result.energy[-1] and not result.summary["patch"]
        remedy = "; above that, eps2 needs more bands.valence or bands.conduction" * bool(short)
        yield f"  the window holds all transitions below {limit:.1f} eV{remedy}"


def _kpoint_lines(summary: dict[str, Any]) -> Iterator[str]:
    """Yield the lines on a patch's range of validity and on the error of the k-grid."""
    if patch := summary["patch"]:
        yield f"  patch: eps2 is valid only near the edge, below {patch['valid_below_eV']:.2f} eV, and eps1 nowhere"
    if error := summary["grid_error"]:
        words = {True: "converged", False: "NOT CONVERGED"}
        parts = [f"eps2 at this broadening is {words[error['spectrum_trusted']]} (error about {error['spectrum']:.1%})"]
        if error["exciton_eV"] is not None:
            size = float(f"{1000 * error['exciton_eV']:.2g}")
            parts.append(f"the lowest exciton is {words[error['exciton_trusted']]} (about {round(size, 2):g} meV)")
        trusted = error["spectrum_trusted"] and error["exciton_trusted"] is not False
        advice = "" if trusted else "; see `parbse converge`"
        yield f"  k-grid: {', '.join(parts)}{advice}"
