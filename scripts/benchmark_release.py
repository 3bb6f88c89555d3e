"""Whole runs on one rank against an earlier release, which is taken from this repository's history.

Takes about five minutes. Run nothing else meanwhile.
"""

import argparse
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from support.harness import (
    DIAMOND,
    FREE_POINTS,
    PAPER_POINTS,
    ROOT,
    parser,
    run,
    run_command,
    save,
    table,
)
from support.references import many_points_reference

ROUNDS = 3  # the two alternate


def exported(options: argparse.Namespace) -> Path:
    (folder := options.output / f"release_{options.release}").mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", options.release, "parbse"], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def rows(options: argparse.Namespace) -> Iterator[tuple[Any, ...]]:
    release = exported(options)
    steps = {"spectrum.directions": ["x"], "spectrum.lanczos_steps": 50, "excitons.count": 0}
    for source in (release, ROOT):  # warms the caches
        run(options, DIAMOND.with_name("model1d.toml"), {"isdf.precision": "single"}, source=source)
    cases: dict[str, tuple[Path, dict[str, Any], dict[str, Any]]] = {
        name: (options.data / "abinit" / name / "input.toml", {}, {}) for name in ("rutile", "mos2")
    }
    cases["diamond13 without symmetry, 70/220/100 points, 50 steps"] = (DIAMOND, PAPER_POINTS | steps, FREE_POINTS)
    for name, (path, both, ours) in cases.items():
        pairs = [(run(options, path, both, source=release), run(options, path, both | ours)) for _ in range(ROUNDS)]
        (before, product_before), (now, product) = (
            (median(seconds for _, seconds in runs), median(result.summary["matvec_seconds"] for result, _ in runs))
            for runs in zip(*pairs, strict=True)
        )
        errors = (np.nan, np.nan) if both else many_points_reference(path.parent).errors(pairs[0][1][0])
        began = time.perf_counter()
        info = run_command(options, path, Path(), both | ours, 1, "info")
        subprocess.run([word for word in info if word not in ("--output", ".")], check=True, capture_output=True)
        yield name, before, now, before / now, product_before / product, *errors, time.perf_counter() - began


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, required=True, help="folder with abinit/rutile and abinit/mos2")
    arguments.add_argument("--release", default="5c0b441")
    options = arguments.parse_args()
    header = ("case", "release (s)", "now (s)", "times faster", "a product, times faster", "excitons (meV)", "eps2 (%)")
    save(options, "release", table((*header, "`parbse info` (s)"), rows(options)))


if __name__ == "__main__":
    main()
