"""`parbse converge`: one job on growing k-grids, which share their screening and their basis."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parbse.accuracy.extrapolation import extrapolated
from parbse.accuracy.series import growing_grids
from parbse.crystal.lattice import Shape
from parbse.dft.interpolator import Interpolator
from parbse.errors import InputError
from parbse.kpoints.grid import FINEST
from parbse.output import convergence
from parbse.output.convergence import Row
from parbse.output.polarisation import OFF_DIAGONAL
from parbse.output.result import Result
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.parallel.monitor import Monitor
from parbse.sources.opening import open_problem
from parbse.workflow.job import Job, opened_store
from parbse.workflow.other_physics import mark_other_physics, marked_grids
from parbse.workflow.pipeline import Pipeline
from parbse.workflow.publish import OTHER_PHYSICS, draw
from parbse.workflow.stages.ground_state import ground_state_stage

UNRESOLVED = 0.8  # an exciton whose error is this share of its binding is far from fitting into any whole grid


@dataclass(frozen=True)
class Goal:
    exciton: float  # eV
    spectrum: float  # relative change of eps2 from one grid to the next
    largest: int | None  # points along a side


def converge(keys: Mapping[str, Any], goal: Goal, output: Path, fresh: bool, comm: Communicator) -> None:
    """Run on growing grids until the goal is met. Each has a folder in `output`, which holds their screening."""
    monitor = comm.monitor
    interpolator = Interpolator(comm)
    results: list[Result] = []
    rows: list[Row] = []
    ending = "there is no finer grid within --largest, or in the source"
    with opened_store(keys, output, fresh, comm) as shared:
        for grid in _grids(keys, goal):
            monitor.restart()
            try:
                with opened_store(keys, output / "x".join(map(str, grid)), fresh, comm) as own, comm.together():
                    request = ground_state_stage({**keys, "kpoints.grid": grid}, comm)
                    result = Job(Pipeline(request, comm, shared, interpolator), own).run()
            except InputError as refusal:
                if not results:
                    raise
                ending = f"the next grid was refused: {refusal}"
                break
            if not results:  # the folder's table now becomes that of this input
                mark_other_physics(output, keys, comm)
            results.append(result)
            rows.append(_row(results, rows))
            spectrum_met, exciton_met = _met(rows[-1], goal)
            if comm.is_root:
                _publish(shared.open(), rows, results, spectrum_met and exciton_met, monitor)
            monitor.say(f"\n{convergence.table_text(rows)}\n")
            if spectrum_met and (exciton_met or _unresolved(result)):
                ending = "it is so wide that it sits on single k-points. Solve for it with kpoints.patch"
                break
    if others := comm.from_root(lambda: marked_grids(output)):
        monitor.warn(
            f"the folders {', '.join(others)} in {output} are from a series with another input, and are marked with "
            f"{OTHER_PHYSICS}. Do not compare them with this one."
        )
    _conclude(rows, results, goal, ending, monitor)
    monitor.say(f"the table and the plot are in {output}")


def _conclude(rows: list[Row], results: list[Result], goal: Goal, ending: str, monitor: Monitor) -> None:
    """Say whether the series has converged, and to what. `ending` says why it stopped if it has not."""
    quantities = zip(("eps2", "the lowest exciton"), _met(rows[-1], goal), strict=True)
    if lacking := [name for name, met in quantities if not met]:
        monitor.warn(f"NOT CONVERGED on {rows[-1].grid}: {' and '.join(lacking)}; {ending.rstrip('.')}.")
    else:
        monitor.say(f"converged on {rows[-1].grid}")
    fit_error = max(result.summary["error_estimate_eV"] for result in results[-3:])
    if rows[-1].exciton_eV is not None and fit_error > goal.exciton / 2:
        monitor.warn(
            f"each grid's fit has an error of its own, up to {1000 * fit_error:.2g} meV, which blurs the limit. "
            f"For this --tolerance, set isdf.tolerance = {goal.exciton / 2:.2g} or less."
        )
    if limit := convergence.limit_text(rows[-1]):
        monitor.say(f"binding energy on an infinitely fine grid: {limit} meV")


def _grids(keys: Mapping[str, Any], goal: Goal) -> Iterator[Shape]:
    if keys["source.kind"] == "model1d":
        raise InputError("the 1D model makes its own k-points. Run it with several values of source.kpoints.")
    if "kernel.head_shift" in keys:
        raise InputError("kernel.head_shift belongs to one k-grid. Remove it, so that each grid has its own.")
    problem = open_problem(keys)
    count = 0
    for grid in growing_grids(problem, keys.get("kpoints.grid")):
        if max(grid) > (goal.largest or math.inf):
            break
        steps_x = np.multiply(keys.get("kernel.momentum", 0), grid)
        if np.any(np.abs(steps_x - np.rint(steps_x)) > 0.1) and max(grid) < FINEST:
            continue  # it lacks the momentum
        count += 1
        yield grid
    if not count:
        raise InputError(
            f"there is no series of grids for the {problem.grid} grid of {problem.states.name}. Raise --largest, or "
            "give the first one as kpoints.grid."
        )


def _row(results: list[Result], before: list[Row]) -> Row:
    """Return the table's row for the last result, with the limit that it and the rows before it give."""
    result = results[-1]
    summary = result.summary
    sides = [side for side in summary["grid"] if side > 1] or [1]
    step = math.prod(sides) ** (-1 / len(sides))
    change = _change(*results[-2:]) if before else None
    row = Row("x".join(map(str, summary["grid"])), summary["kpoints"], step, summary["gap_eV"], change, *[None] * 4)
    if not len(result.excitons.energy):
        return row
    row = replace(row, exciton_eV=float(result.excitons.energy[0]))
    rows = [*before, row]
    # The gap on a grid is an upper bound, so the binding is measured from the smallest that any has shown.
    energy, error = extrapolated([each.step for each in rows], [each.exciton_eV or 0 for each in rows])
    row = replace(row, binding_energy_eV=float(result.excitons.binding_energy[0]))
    if math.isinf(error):
        return row
    return replace(row, limit_eV=min(each.gap_eV for each in rows) - float(energy), limit_error_eV=float(error))


def _change(old: Result, new: Result) -> float:
    """Return the relative L2 distance of eps2 in the worst direction, where both are valid."""
    count = min(len(old.energy), len(new.energy))  # the default range follows the gap
    if patch := new.summary["patch"]:
        count = min(count, max(2, int(np.sum(new.energy <= patch["valid_below_eV"]))))
    pairs = [
        (old.dielectric[key][:count].imag, eps[:count].imag)
        for key, eps in new.dielectric.items()
        if key not in OFF_DIAGONAL
    ]
    floor = 1e-6 * max(np.linalg.norm(eps2) for _, eps2 in pairs) + 1e-300
    return float(max(np.linalg.norm(before - eps2) / max(np.linalg.norm(eps2), floor) for before, eps2 in pairs))


def _met(row: Row, goal: Goal) -> tuple[bool, bool]:
    """Say whether the spectrum has met the goal, and whether the lowest exciton has."""
    return (
        row.spectrum_change is not None and row.spectrum_change <= goal.spectrum,
        row.exciton_eV is None or (row.limit_error_eV is not None and row.limit_error_eV <= goal.exciton),
    )


def _unresolved(result: Result) -> bool:
    error = (result.summary["grid_error"] or {}).get("exciton_eV") or 0
    return not result.summary["patch"] and error > UNRESOLVED * abs(result.excitons.binding_energy[0])


def _publish(folder: Path, rows: list[Row], results: list[Result], converged: bool, monitor: Monitor) -> None:
    with atomically(folder / "convergence.csv", folder / "convergence.json") as (table, summary):
        convergence.write_table(table, rows)
        convergence.write_summary(summary, rows, converged, marked_grids(folder))
    draw(folder / "convergence.png", lambda: convergence.convergence_figure(rows, results), monitor)
