"""report.md: a methods paragraph, the errors, every setting, and the papers to cite."""

import json
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from parbse.input.writer import input_text
from parbse.output import methods
from parbse.output.citations import Citations
from parbse.output.convergence import RECORD, Summary, errors_text
from parbse.output.dispersion import Record
from parbse.output.methods import Tables
from parbse.output.quasiparticles import GwResult
from parbse.output.result import Result
from parbse.parallel.files import atomically
from parbse.quasiparticles.convergence import CAUSES

NAME = "report.md"
NUMERICAL = "These errors are numerical. They do not cover the ground state, or the approximations of the theory."


def write(folder: Path, text: str, command: str = "") -> None:
    """Write a report. That of a `command` other than run and converge gets its name, if one of theirs is there."""
    is_taken = command and any((folder / name).exists() for name in ("result.h5", RECORD))
    with atomically(folder / (f"report-{command}.md" if is_taken else NAME)) as (draft,):
        draft.write_text(text, "utf-8")


def write_of_run(path: Path, result: Result) -> None:
    cite = Citations()
    summary = result.summary
    errors = [
        *_gw_errors(summary["gw"]),
        *_run_errors(summary),
        "The window, the screening and the cutoffs were not varied; `parbse converge` measures their errors.",
    ]
    text = _text(_of_run(result, cite), _listed(errors), summary["warnings"], [result.input], cite)
    path.write_text(text, "utf-8")


def of_gw(gw: Mapping[str, Any], tables: Tables, dimension: int) -> str:
    cite = Citations()
    sentences = [*methods.ground_state(tables, dimension, cite), *methods.quasiparticles(gw, cite)]
    used = {name: tables[name] for name in ("source", "gw")}
    return _text(sentences, _listed(_gw_errors(gw)), gw["warnings"], [used], cite)


def of_dispersion(record: Record, tables: Tables, dimension: int, gw: GwResult | None) -> str:
    cite = Citations()
    sentences = [
        *_set_up(tables, dimension, gw.summary if gw else None, cite),
        f"The lowest excitons at each momentum of the path were found by Davidson's method {cite('davidson')}.",
    ]
    errors = [
        *_gw_errors(gw.summary if gw else None),
        f"The fit of the kernels: {1000 * record.error_estimate_eV:.2g} meV.",
        "The k-grid, the window, the screening and the cutoffs were not varied.",
    ]
    return _text(sentences, _listed(errors), record.warnings, [tables], cite)


def of_convergence(summary: Summary, results: Sequence[Result]) -> str:
    """Return the report on the last whole grid and, if there is one, on the last patch."""
    cite = Citations()
    record = summary.record
    sentences = list(_of_run(results[0], cite))
    for patch in results[1:]:
        sentences.append("The lowest exciton was then solved again, on finer k-points.")
        sentences += [next(methods.equation(patch.input, cite)), *methods.lowest_exciton(patch, cite)]
    if record["binding_energy_eV"] is not None:
        limit, error = (1000 * record[f"binding_energy{part}_eV"] for part in ("", "_error"))
        sentences.append(f"Its extrapolated binding energy is {limit:.1f} ± {error:.1f} meV.")
    if record["spectrum_error"] is not None:
        sentences.append(f"Up to {summary.judged_below_eV:g} eV, the error of ε₂ is {record['spectrum_error']:.1%}.")
    warnings = ["NOT CONVERGED: the errors do not meet the tolerances."] * (not summary.converged)
    warnings += dict.fromkeys(warning for result in results for warning in result.summary["warnings"])
    errors = f"```text\n{errors_text(summary.entries, summary.gap_error_eV)}\n```"
    return _text(sentences, errors, warnings, [result.input for result in results], cite)


def _set_up(tables: Tables, dimension: int, gw: Mapping[str, Any] | None, cite: Citations) -> Iterator[str]:
    yield from methods.ground_state(tables, dimension, cite)
    yield from methods.quasiparticles(gw, cite) if gw else ()
    yield from methods.corrections(tables)
    yield from methods.screening(tables, cite)
    yield from methods.equation(tables, cite)


def _of_run(result: Result, cite: Citations) -> Iterator[str]:
    yield from _set_up(result.input, len(result.periodic), result.summary["gw"], cite)
    yield from methods.spectrum(result, cite)
    yield from methods.lowest_exciton(result, cite)


def _gw_errors(gw: Mapping[str, Any] | None) -> Iterator[str]:
    for cause, error in gw["errors_eV"].items() if gw else ():
        yield f"GW's gap, from {CAUSES[cause]}: " + ("not known." if error is None else f"{1000 * error:.0f} meV.")


def _run_errors(summary: Mapping[str, Any]) -> Iterator[str]:
    if summary["made_bands"]:
        yield f"The interpolated bands: {1000 * summary['made_bands']['error_eV']:.2g} meV."
    yield f"The fit of the kernels: {1000 * summary['error_estimate_eV']:.2g} meV."
    yield f"The Lanczos recursion: its last fifth changed ε₂ by {summary['spectrum_change']:.2%}."
    grid = summary["grid_error"] or {}
    for name, key, scale, unit in (("ε₂", "spectrum", 100, "%"), ("the lowest exciton", "exciton_eV", 1000, " meV")):
        if grid.get(key) is not None:
            remark = "" if grid[f"{key.removesuffix('_eV')}_trusted"] else ", which is not converged"
            yield f"The k-grid, for {name}: about {scale * grid[key]:.1f}{unit}{remark}."
    if summary["patch"] and summary["patch"]["lost_binding_eV"] is not None:
        yield f"The patch's boundary: {1000 * summary['patch']['lost_binding_eV']:.2g} meV of binding."


def _listed(lines: Iterable[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)


def _text(
    sentences: Iterable[str], errors: str, warnings: Iterable[str], inputs: Sequence[Tables], cite: Citations
) -> str:
    plain = json.loads(json.dumps(inputs, default=str))
    sections = {
        "Methods": textwrap.fill(" ".join(sentences), 120, break_on_hyphens=False),
        "Errors": f"{errors}\n\n{NUMERICAL}",
        "Warnings": _listed(warnings),
        "Settings": "\n\n".join(f"```toml\n{input_text(tables)}```" for tables in plain),
        "References": cite.text(),
    }
    return "\n\n".join(f"## {title}\n\n{text}" for title, text in sections.items() if text) + "\n"
