"""Whole runs on a thousand ranks, from a model that is fitted to some runs here and checked on others.

diamond     from a coarse pw.x run, with the RPA; 4 + 10 bands at the paper's 70/220/100 points, projected to 100³
perovskite  a synthetic cell of 20 atoms; 12 + 12 bands at 450/900/450 points, projected to 16³

It takes about 20 minutes, and needs Quantum ESPRESSO. Measured runs are kept in --output.
"""

import argparse
import json
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from support import materials, synthetic
from support.harness import accounted, parser, save, table, write_input
from support.projection import LOADS, RANKS_PER_HOST, Model, Run

from parbse.crystal.symmetry import Symmetry

STEPS = 150  # of each Lanczos chain in the projected run
FEW_STEPS = 8  # of Lanczos: enough to measure a rate
ROUGH = 0.1  # the residual of excitons, in eV
CHECKS = ((2, 2), (8, 4), (32, 8))  # ranks, and ranks in a shared-memory group
PROJECTED = (64, 256, 1024, 4096)


class Trial(NamedTuple):
    side: int
    ranks: int
    shared: int
    share: float = 1  # of the points. With few, what every rank repeats stands out.


@dataclass(frozen=True)
class Case:
    input: Callable[[Path, int], Path]
    symmetry: Symmetry
    bands: tuple[int, int]
    points: dict[str, int]
    fitted: tuple[Trial, ...]  # the first is run with the default residual, and gives the count of products
    checked: int
    target: int


def diamond(folder: Path, side: int) -> Path:
    tables = materials.DIAMOND.input(materials.DIAMOND.run(folder / "grids", None))
    tables["bands"]["conduction"] = 10
    more: dict[str, dict[str, object]] = {"kpoints": {"grid": [side] * 3}, "screening": {"cutoff": "3.125 Ha"}}
    return write_input(folder / f"diamond_{side}.toml", tables | more)


CASES = {
    "diamond": Case(
        diamond,
        synthetic.DIAMOND.symmetry,
        (4, 10),
        {"vv": 70, "cc": 220, "vc": 100},
        (Trial(14, 1, 1), Trial(21, 2, 2), Trial(14, 12, 12), Trial(14, 6, 1, 0.3), Trial(32, 12, 3, 0.1)),
        16,
        100,
    ),
    "perovskite": Case(
        lambda folder, side: synthetic.write_synthetic(folder, (side,) * 3, synthetic.PEROVSKITE),
        synthetic.PEROVSKITE.symmetry,
        (12, 12),
        {"vv": 450, "cc": 900, "vc": 450},
        (Trial(3, 1, 1), Trial(5, 2, 2, 0.5), Trial(3, 12, 6), Trial(5, 6, 1, 0.2), Trial(8, 12, 12, 0.1)),
        4,
        16,
    ),
}


def measured(options: argparse.Namespace, name: str, symmetric: bool, trial: Trial) -> tuple[Run, dict[str, Any]]:
    case = CASES[name]
    kept = options.output / f"projection_{name}_{symmetric}_{'_'.join(map(str, trial))}.json"
    if not kept.exists():
        points = {kind: round(trial.share * count) for kind, count in case.points.items()}
        tables = tomllib.loads(case.input(options.output.absolute(), trial.side).read_text())
        tables |= {"isdf": {"points": points, "symmetry": symmetric}, "spectrum": {"lanczos_steps": FEW_STEPS}}
        tables |= {} if trial == case.fitted[0] else {"excitons": {"residual": ROUGH}}
        path = write_input(options.output / "projection.toml", tables)
        kept.write_text(json.dumps(accounted(options, path, trial.ranks, trial.shared)))
    summary = json.loads(kept.read_text())
    if symmetric and summary["symmetry_operations"] == 1:
        raise SystemExit(f"{kept} was run without symmetry")
    sizes = summary["points"] | {"exchange": summary["points"]["vc"]} | summary["orbits"]
    products = {stage: counts[0] for stage, counts in summary["products"].items()}
    return Run(case.symmetry, case.bands, (sizes["cc"], sizes["vv"], sizes["exchange"]), *trial[:3], products), summary


def checks(options: argparse.Namespace, name: str, symmetric: bool, model: Model) -> Iterator[tuple[Any, ...]]:
    """Compare the model with measured runs, in which a stage takes as long as its own busiest rank."""
    for ranks, shared in CHECKS[1:2] if symmetric else CHECKS:
        plan, summary = measured(options, name, symmetric, Trial(CASES[name].checked, ranks, shared))
        found = [sum(map(max, summary[quantity].values())) for quantity in LOADS]
        ratios = [
            sum(model.predicted(plan, quantity).values()) / value for quantity, value in zip(LOADS, found, strict=True)
        ]
        yield name, symmetric, ranks, found[0], ratios[0], found[1] / 1e6, ratios[1], found[2], ratios[2]


def projected(
    options: argparse.Namespace, name: str, symmetric: bool, model: Model
) -> tuple[list[Any], dict[str, float]]:
    """Return a row of efficiencies, and the stages on 1,024 ranks."""
    plan, summary = measured(options, name, symmetric, CASES[name].fitted[0])
    plan = replace(
        plan, side=CASES[name].target, products=plan.products | {"spectrum": STEPS * len(summary["lanczos_steps"])}
    )
    stages = {
        ranks: model.seconds(replace(plan, ranks=ranks, shared=min(ranks, RANKS_PER_HOST))) for ranks in (1, *PROJECTED)
    }
    seconds = {ranks: sum(each.values()) for ranks, each in stages.items()}
    efficiencies = [100 * seconds[1] / ranks / seconds[ranks] for ranks in PROJECTED]
    return [name, symmetric, seconds[1], seconds[1024], *efficiencies], stages[1024]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments.add_argument("--symmetry", action="store_true", help="use the point group in the product")
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    models = {
        (name, options.symmetry): Model(
            [measured(options, name, options.symmetry, trial) for trial in CASES[name].fitted]
        )
        for name in options.cases
    }
    header = (
        "case",
        "symmetry",
        "ranks",
        "CPU (s)",
        "model / CPU",
        "MB sent",
        "model / MB",
        "messages",
        "model / messages",
    )
    figures = {"checked": table(header, (row for key, model in models.items() for row in checks(options, *key, model)))}
    rows, stages = zip(*(projected(options, *key, model) for key, model in models.items()), strict=True)
    figures["projected"] = table(
        ("case", "symmetry", "one rank (s)", "1,024 ranks (s)", *(f"{ranks:,} ranks (%)" for ranks in PROJECTED)), rows
    )
    names = list(dict.fromkeys(stage for each in stages for stage in each))
    figures["stages"] = table(
        ("seconds on 1,024 ranks", *(name + ", symmetry" * symmetric for name, symmetric in models)),
        ((name, *(float(each.get(name, 0)) for each in stages)) for name in names),
    )
    save(options, "projection", figures)


if __name__ == "__main__":
    main()
