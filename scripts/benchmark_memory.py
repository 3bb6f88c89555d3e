"""Compare the memory that `parbse info` predicts for a rank with the peak of a whole run.

The estimate's terms were chosen on the cases of `development`. Those of `check` had no part in that, and give the
figure in docs/performance.md. Each set takes about five minutes.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from support.harness import DIAMOND, FREE_POINTS, ONE_THREAD, PAPER_POINTS, ROOT, parser, run, save, table, write_input

SILICON = ROOT / "examples" / "silicon.toml"
FEW_STEPS = {"spectrum.lanczos_steps": 10}  # the memory does not grow with the steps


@dataclass(frozen=True)
class Case:
    """An input file, or the tables of one, with the keys that replace its own."""

    name: str
    input: Path | dict[str, dict[str, Any]]
    overrides: dict[str, Any] = field(default_factory=dict)
    ranks: int = 1

    def file(self, folder: Path) -> Path:
        """Return the input file, which is written to `folder` if the case has only tables."""
        return self.input if isinstance(self.input, Path) else write_input(folder / "memory.toml", self.input)


def pw_run(folder: Path, valence: Any, conduction: Any, cutoff: str) -> dict[str, dict[str, Any]]:
    """Return the input for a pw.x run whose screening parbse computes."""
    return {
        "source": {"kind": "qe", "directory": next((folder / "qe").glob("*.save"))},
        "bands": {"valence": valence, "conduction": conduction, "scissor": 1},
        "screening": {"cutoff": cutoff},
    }


def abinit_run(folder: Path, valence: int, conduction: int) -> dict[str, dict[str, Any]]:
    """Return the input for an ABINIT run with its own screening."""
    return {
        "source": {"kind": "abinit", "wavefunctions": folder / "WFK.nc", "screening": folder / "SCR.nc"},
        "bands": {"valence": valence, "conduction": conduction, "scissor": 1},
    }


def development(data: Path) -> list[Case]:
    """Return the cases on which the estimate's terms were chosen."""
    return [
        Case("the 1D model", ROOT / "examples" / "model1d.toml"),
        Case("diamond 13³", DIAMOND),
        Case(
            "diamond 13³, no symmetry, 70/220/100 points", DIAMOND, FREE_POINTS | PAPER_POINTS | {"excitons.count": 0}
        ),
        Case("rutile 4³", data / "abinit" / "rutile" / "input.toml"),
        Case("silicon 4³, shifted", abinit_run(data / "abinit" / "silicon", 3, 4)),
        Case("silicon, RPA, interpolated to 24³", SILICON, {"kpoints.grid": [24, 24, 24]}),
        Case("silicon 4³, RPA at 10 Ha", pw_run(data / "gw" / "si", 3, 3, "10 Ha")),
        Case("hBN, RPA, interpolated to 36²", pw_run(data / "gw" / "hbn", 2, 2, "3 Ha"), {"kpoints.grid": [36, 36, 1]}),
        Case("silicon, RPA, interpolated to 48³", SILICON),
        Case("silicon 4³, shifted, dense", abinit_run(data / "abinit" / "silicon", 4, 4), {"isdf.method": "none"}),
        Case("GaAs 4³, spinors, RPA", pw_run(data / "qe" / "gaas", 6, 2, "2.5 Ha")),
    ]


def check(data: Path) -> list[Case]:
    """Return the cases that had no part in choosing the estimate's terms."""
    lif = pw_run(data / "gw" / "lif", 3, 1, "5 Ha")
    valley = {
        "kpoints.grid": [90, 90, 1],
        "kpoints.patch.centre": [1 / 3, 1 / 3, 0],
        "kpoints.patch.radius": "0.2 1/bohr",
    }
    return [
        Case("MoS₂ 18²", data / "abinit" / "mos2" / "input.toml"),
        Case("MoS₂ 18²", data / "abinit" / "mos2" / "input.toml", ranks=2),
        Case("GaAs 3³, coupling", abinit_run(data / "abinit" / "gaas", 3, 3), {"kernel.coupling": True}),
        Case("hBN 6², shifted", abinit_run(data / "abinit" / "hbn", 2, 2)),
        Case("LiF 4³, RPA at 14 Ha", lif, {"screening.cutoff": "14 Ha"}),
        Case("LiF, RPA, interpolated to 16³", lif, {"kpoints.grid": [16, 16, 16]}),
        Case(
            "LiF, RPA, interpolated to 12³, finite Q",
            lif,
            {"kpoints.grid": [12] * 3, "kernel.momentum": [0.25, 0, 0]},
            2,
        ),
        Case(
            "a nitrogen magnet, RPA, interpolated to 6³",
            pw_run(data / "qe" / "nspin", [3, 1], [1, 3], "3.5 Ha"),
            {"kpoints.grid": [6, 6, 6]},
        ),
        Case("hBN, RPA, a patch of 90²", pw_run(data / "qe" / "hbn", 1, 1, "3 Ha"), valley),
    ]


def predicted(path: Path, case: Case) -> float:
    """Return the megabytes that `parbse info` prints for a rank."""
    settings = [f"--set={key}={json.dumps(value)}" for key, value in (FEW_STEPS | case.overrides).items()]
    command = [sys.executable, "-m", "parbse", "info", str(path), "--ranks", str(case.ranks), *settings]
    text = subprocess.run(command, check=True, capture_output=True, text=True, env=os.environ | ONE_THREAD).stdout
    size, unit = re.findall(r"memory per rank +([\d.]+) ([MG])B", text)[0]
    return float(size) * (1000 if unit == "G" else 1)


def rows(options: argparse.Namespace, cases: list[Case]) -> Iterator[tuple[Any, ...]]:
    """Yield each case's estimate and peak."""
    options.output.mkdir(parents=True, exist_ok=True)
    for case in cases:
        path = case.file(options.output)
        estimate = predicted(path, case)
        result = run(options, path, FEW_STEPS | case.overrides, case.ranks)[0]
        peak = max(result.summary["peak_memory_MB"])
        yield case.name, case.ranks, round(peak), round(estimate), f"{estimate / peak:.2f}"


def main() -> None:
    """Print and save the tables that the arguments name."""
    sets = {"development": development, "check": check}
    arguments = parser(__doc__)
    arguments.add_argument("sets", nargs="+", choices=sets)
    arguments.add_argument("--data", type=Path, required=True, help="the folder of the large reference runs")
    options = arguments.parse_args()
    header = ("case", "ranks", "peak (MB)", "`parbse info` (MB)", "ratio")
    for name in options.sets:
        save(options, f"memory_{name}", table(header, rows(options, sets[name](options.data.absolute()))))


if __name__ == "__main__":
    main()
