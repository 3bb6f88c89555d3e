"""Scaling on synthetic problems with the paper's 70/220/100 points, written as JSON and plotted.

  strong    one grid on more and more ranks          awkward  grids with large prime factors
  weak      as many k-points for each rank           memory   the largest rank's peak, and the estimate of it
  kpoints   finer and finer grids

On a cluster, give --launcher 'srun --mpi=pmi2 -n {ranks}' and longer lists. Run nothing else meanwhile.
"""

import argparse
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from support.harness import PAPER_POINTS, parser, run, save, table
from support.synthetic import write_synthetic
from threadpoolctl import threadpool_limits

from parbse.crystal.lattice import Shape
from parbse.hamiltonian.build import build
from parbse.input.reader import read_input
from parbse.isdf.fit import Fitter
from parbse.kpoints.grid import KGrid
from parbse.parallel.communicator import Communicator
from parbse.workflow.demand import demand
from parbse.workflow.pipeline import prepare

STEPS = 9
COUNTS = {"vv": 70, "cc": 220, "exchange": 100}
OVERRIDES = PAPER_POINTS | {
    "isdf.symmetry": False,
    "spectrum.directions": ["x"],
    "spectrum.lanczos_steps": STEPS,
    "excitons.count": 0,
}
AWKWARD: tuple[Shape, ...] = ((16, 16, 16), (17, 17, 17), (19, 19, 19), (23, 23, 23), (42, 42, 1), (149, 149, 1))
HEADER = ("grid", "k-points", "ranks", "set-up (s)", "matvec (s)", "largest rank (MB)")

Records = list[dict[str, Any]]
DONE: dict[tuple[Shape, int], dict[str, Any]] = {}


def cube(side: int) -> Shape:
    return side, side, side


def summary(options: argparse.Namespace, shape: Shape, ranks: int) -> dict[str, Any]:
    """Return a run's summary, which series share. Its set-up is all before the spectrum, the estimate included."""
    if (shape, ranks) not in DONE:
        found = run(options, write_synthetic(options.output, shape), OVERRIDES, ranks)[0].summary
        DONE[shape, ranks] = found | {"setup": found["total_seconds"] - found["seconds"]["spectrum"]}
    return DONE[shape, ranks]


def row(options: argparse.Namespace, shape: Shape, ranks: int) -> tuple[Any, ...]:
    found = summary(options, shape, ranks)
    return (
        str(KGrid(shape)),
        found["kpoints"],
        ranks,
        found["setup"],
        found["matvec_seconds"],
        max(found["peak_memory_MB"]),
    )


def strong(options: argparse.Namespace) -> Records:
    return table(HEADER, (row(options, cube(options.side), ranks) for ranks in options.ranks))


def weak(options: argparse.Namespace) -> Records:
    return table(HEADER, (row(options, cube(round(options.side * n ** (1 / 3))), n) for n in options.ranks))


def kpoints(options: argparse.Namespace) -> Records:
    return table(HEADER, (row(options, cube(side), options.ranks[0]) for side in options.sides))


def awkward(options: argparse.Namespace) -> Records:
    """Time the product on awkward grids in this process, which spares the error estimate of a whole run."""

    def seconds(shape: Shape) -> float:
        comm = Communicator()
        settings, system = prepare(read_input(write_synthetic(options.output, shape)), comm)
        fits = {kind: Fitter(system, kind, "weighted", 0, comm).fit(count) for kind, count in COUNTS.items()}
        hamiltonian = build(settings, system, fits, comm)
        for _ in range(5):
            hamiltonian.resonant(np.ones(system.dimension))
        return median(hamiltonian.seconds[False])

    with threadpool_limits(1):
        costs = {KGrid(shape): seconds(shape) / KGrid(shape).size for shape in AWKWARD}
    rows = ((str(grid), 1e6 * cost, cost / costs[KGrid(AWKWARD[0])]) for grid, cost in costs.items())
    return table(("grid", "matvec per k-point (µs)", "against 16³"), rows)


def memory(options: argparse.Namespace) -> Records:
    shape = cube(options.sides[-1])
    settings, system = prepare(read_input(write_synthetic(options.output, shape), OVERRIDES), Communicator())

    def rows() -> Iterator[tuple[Any, ...]]:
        for ranks in (1, 4):
            estimate = demand(settings, system, COUNTS, ranks, ranks).total / 1e6
            yield str(KGrid(shape)), ranks, max(summary(options, shape, ranks)["peak_memory_MB"]), estimate

    return table(("grid", "ranks", "largest rank (MB)", "`parbse info` (MB)"), rows())


def plot(name: str, records: Records, options: argparse.Namespace) -> None:
    along = "k-points" if name == "kpoints" else "ranks"
    x = np.array([record[along] for record in records])
    slope = {"strong": -1, "weak": 0, "kpoints": 1}[name]
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, key in zip(figure.subplots(1, 3), HEADER[3:], strict=True):
        y = [record[key] for record in records]
        axes.loglog(x, y, "o-", label="measured")
        axes.loglog(x, y[0] * (x / x[0]) ** slope, "k:", label="in proportion")
        axes.set(xlabel=along, title=key)
        axes.set_xticks(x, map(str, x))
        axes.set_xticks([], minor=True)
    figure.axes[0].legend(frameon=False)
    figure.savefig(options.output / f"scaling_{name}.png", dpi=110)


SERIES: dict[str, Callable[[argparse.Namespace], Any]] = {
    series.__name__: series for series in (strong, weak, kpoints, awkward, memory)
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("series", nargs="+", choices=list(SERIES))
    arguments.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    arguments.add_argument("--side", type=int, default=16, help="of the grid for strong, and on one rank for weak")
    arguments.add_argument("--sides", type=int, nargs="+", default=[13, 20, 28], help="of the other grids")
    options = arguments.parse_args()
    summary(options, cube(4), 1)  # warms the caches
    for name in options.series:
        records = SERIES[name](options)
        save(options, f"scaling_{name}", records)
        if name in ("strong", "weak", "kpoints"):
            plot(name, records, options)


if __name__ == "__main__":
    main()
