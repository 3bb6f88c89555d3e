"""What the benchmark and validation scripts share."""

import argparse
import csv
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import find_peaks
from threadpoolctl import threadpool_limits

import parbse
from parbse.input.reader import Input
from parbse.input.writer import input_text

ROOT = Path(__file__).resolve().parents[2]
DIAMOND = ROOT / "examples" / "diamond13.toml"
PAPER_POINTS = {"isdf.points.vv": 70, "isdf.points.cc": 220, "isdf.points.vc": 100}
MANY_POINTS = {"isdf.points.vv": 150, "isdf.points.cc": 400, "isdf.points.vc": 200}
FREE_POINTS = {"isdf.symmetry": False}  # the points need not form orbits of the point group, as in the paper
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
AS_INSTALLED = {"PYTHONDONTWRITEBYTECODE": ""}  # or every timed run would compile the sources again

Table = Callable[[argparse.Namespace], Any]


def parser(purpose: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=purpose, formatter_class=argparse.RawDescriptionHelpFormatter)
    result.add_argument(
        "--output", type=Path, default=Path("benchmarks.out"), help="folder for JSON, plots and scratch"
    )
    result.add_argument("--launcher", default="mpiexec -n {ranks}", help="default: '%(default)s'")
    return result


def table_parser(purpose: str | None, tables: Iterable[Table]) -> argparse.ArgumentParser:
    """Return the parser of a script whose arguments name some of these functions."""
    result = parser(purpose)
    by_name = {function.__name__: function for function in tables}
    result.add_argument("tables", nargs="+", choices=list(by_name))
    result.set_defaults(by_name=by_name)
    return result


def validate(options: argparse.Namespace) -> None:
    """Print and save the tables that the arguments name, with one thread in this process."""
    options.output = options.output.absolute()
    with threadpool_limits(1):
        for name in options.tables:
            save(options, f"{Path(sys.argv[0]).stem}_{name}", options.by_name[name](options))


def run_command(
    options: argparse.Namespace,
    input_file: Path,
    output: Path,
    overrides: Mapping[str, Any],
    ranks: int,
    verb: str = "run",
) -> list[str]:
    launcher = shlex.split(options.launcher.format(ranks=ranks))
    settings = [f"--set={key}={json.dumps(value)}" for key, value in overrides.items()]
    return [*launcher, sys.executable, "-m", "parbse", verb, str(input_file), "--output", str(output), *settings]


def run(
    options: argparse.Namespace, input_file: Path, overrides: Mapping[str, Any], ranks: int = 1, source: Path = ROOT
) -> tuple[parbse.Result, float]:
    """Run the command as a user would, with the package in `source`. Returns its result and its wall time."""
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.output) as folder:
        command = run_command(options, input_file.absolute(), Path(folder).absolute(), overrides, ranks)
        began = time.perf_counter()
        subprocess.run(
            command, check=True, stdout=subprocess.DEVNULL, env=os.environ | ONE_THREAD | AS_INSTALLED, cwd=source
        )
        seconds = time.perf_counter() - began
        return parbse.load(folder), seconds


def accounted(
    options: argparse.Namespace,
    input_file: Path,
    ranks: int,
    shared: int | None = None,
    source: Path = ROOT,
    gw_alone: bool = False,
) -> dict[str, Any]:
    """Return the summary of a run with its start and end counted. `shared` ranks form a shared-memory group."""
    variables = os.environ | ONE_THREAD | AS_INSTALLED | {"PYTHONPATH": str(source)}
    variables |= {"PARBSE_GROUP_SIZE": str(shared)} if shared else {}
    with tempfile.TemporaryDirectory(dir=options.output) as folder:
        command = [*shlex.split(options.launcher.format(ranks=ranks)), sys.executable, "-m", "support.accounted"]
        command += [str(input_file.absolute()), str(Path(folder).absolute()), *["gw"] * gw_alone]
        return dict(json.loads(subprocess.check_output(command, cwd=source / "scripts", env=variables)))


def kept_run(
    options: argparse.Namespace, input_file: Path, output: Path, overrides: Mapping[str, Any]
) -> parbse.Result:
    """Run into `output`, unless it is finished: a second run would report its own short time."""
    if not (output / "result.h5").exists():
        subprocess.run(run_command(options, input_file, output, overrides, options.ranks), check=True)
    return parbse.load(output)


def cost(result: parbse.Result) -> dict[str, str]:
    summary = result.summary
    return {"seconds": f"{summary['total_seconds']:.0f}", "GB in all": f"{sum(summary['peak_memory_MB']) / 1000:.1f}"}


def solve(case: Input, **overrides: Any) -> parbse.Result:
    """Run a case in this process. An argument `table__key=value` replaces a key."""
    return parbse.run(case, overrides={key.replace("__", "."): value for key, value in overrides.items()}, quiet=True)


def points(result: parbse.Result) -> str:
    return "/".join(map(str, result.summary["points"].values())) or "none"


def write_input(path: Path, tables: Mapping[str, Mapping[str, Any]]) -> Path:
    path.write_text(input_text(tables))
    return path


def distance(values: np.ndarray, reference: np.ndarray) -> float:
    """Return the relative L2 distance."""
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def errors(result: parbse.Result, reference: parbse.Result) -> tuple[float, float]:
    """Return the errors of the excitons in meV, and of eps2 in percent for the worst direction."""
    energy = 1000 * np.abs(result.excitons.energy - reference.excitons.energy).max()
    return energy, 100 * max(
        distance(eps.imag, reference.dielectric[key].imag) for key, eps in result.dielectric.items()
    )


def peaks(energy: np.ndarray, eps2: np.ndarray) -> np.ndarray:
    """Return the prominent maxima, each from a parabola through three points."""
    top = find_peaks(eps2, prominence=0.05 * eps2.max())[0]
    before = eps2[top - 1]
    at = eps2[top]
    after = eps2[top + 1]
    return energy[top] + (energy[1] - energy[0]) * (before - after) / (2 * (before - 2 * at + after))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[dict[str, Any]]:
    """Print a Markdown table, row by row as they are computed, and return it as records."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    records = []
    for row in rows:
        cells = (
            f"{cell:.0f}"
            if isinstance(cell, float) and cell >= 1000
            else f"{cell:.3g}"
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)
        records.append(dict(zip(header, row, strict=True)))
    return records


def publish(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print a table, and write it as CSV."""
    table(list(rows[0]), (list(row.values()) for row in rows))
    with open(path, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([rows[0].keys(), *(row.values() for row in rows)])


def save(options: argparse.Namespace, name: str, figures: Any) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    machine = {"processor": model[1] if model else platform.processor(), "cores": os.cpu_count()}
    record = {"format_version": 1, "parbse_version": parbse.__version__, "machine": machine, "figures": figures}
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / f"{name}.json").write_text(json.dumps(record, indent=1, default=float) + "\n")
