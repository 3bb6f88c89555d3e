"""The figures and tables of Henneke et al., "Fast optical absorption spectra calculations for periodic solid
state systems", as docs/paper.md shows them. Takes about ten minutes. Run nothing else meanwhile.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from support.harness import DIAMOND, FREE_POINTS, MANY_POINTS, PAPER_POINTS, errors, parser, run, save, table
from support.synthetic import write_synthetic

import parbse
from parbse.input.reader import read_input
from parbse.isdf.fit import Fitter
from parbse.output.plots import spectrum_figure
from parbse.parallel.communicator import Communicator
from parbse.sources.model1d import Model1D
from parbse.sources.tables import read_measured
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE
from parbse.workflow.pipeline import prepare

Rows = Iterator[tuple[Any, ...]]

MODEL = DIAMOND.with_name("model1d.toml")
KINDS = {"vv": "vv", "cc": "cc", "vc": "exchange"}  # the paper fits vc at equal k
PAPERS_CHOICE = {"isdf.method": "cholesky"}  # pivoted Cholesky picks the same points as the paper's QRCP
TIMING = {"excitons.count": 0, "spectrum.lanczos_steps": 10, "spectrum.directions": ["x"]}


class ZErrors:
    """The paper's Z error, which is the relative error of the fitted pair densities, by the number of points."""

    def __init__(self, system: DistributedSystem, comm: Communicator) -> None:
        self._fitters = {key: Fitter(system, kind, "cholesky", 0, comm) for key, kind in KINDS.items()}

    def curve(self, key: str, counts: range) -> list[float]:
        return [self._fitters[key].fit(count).z_error for count in counts]

    def points(self, error: float) -> dict[str, int]:
        """Return the fewest points that meet a Z error, as overrides."""
        return {
            f"isdf.points.{key}": next(n for n in range(1, 512) if fitter.fit(n).z_error <= error)
            for key, fitter in self._fitters.items()
        }


def error_rows(
    options: argparse.Namespace,
    case: Path,
    z: ZErrors,
    levels: list[float],
    shared: dict[str, Any],
    best: parbse.Result,
) -> Rows:
    for level in levels:
        points = z.points(level)
        cells = []
        for method in ("cholesky", "weighted"):
            energy, spectrum = errors(run(options, case, points | shared | {"isdf.method": method}, 2)[0], best)
            cells += [energy, spectrum / 100]
        yield level, "/".join(map(str, points.values())), *cells


def timing_row(result: parbse.Result) -> tuple[int, float, float, float]:
    """Return a row of times. The paper's set-up is the fit and the kernels, without orbitals and the estimate."""
    seconds = result.summary["seconds"]
    kernels = seconds["fit"] + seconds["assembly"] + seconds["orbitals"]
    whole = result.summary["total_seconds"] - seconds["spectrum"]
    return result.summary["kpoints"], kernels, whole, result.summary["matvec_seconds"]


def draw_times(axes: Axes, records: list[dict[str, Any]]) -> None:
    kpoints = np.array([record["k-points"] for record in records])
    for key in ("fits and kernels (s)", "matvec (s)"):
        axes.loglog(kpoints, [record[key] for record in records], "o-", label=key[:-4])
    axes.loglog(kpoints, 3 * records[-1]["matvec (s)"] * kpoints / kpoints[-1], "k:", label="∝ $N_k$")
    axes.set(xlabel="$N_k$", ylabel="seconds")


def draw_model(potentials: Axes, bands: Axes, comm: Communicator) -> None:
    model = Model1D()
    r = np.linspace(-6, 6, 1201)
    a, b = model.modulations(r)
    a0, b0 = model.modulations(np.zeros(1))
    potentials.semilogy(r, model.bare(r), label="V(r, 0)")
    potentials.semilogy(r, (a * b0 + b * a0) / 2 * model.damped(r), label="W(r, 0)")
    potentials.set(xlabel="r (bohr)", ylabel="Ha")

    overrides = {"source.kpoints": 128, "excitons.count": 1}
    system = prepare(read_input(MODEL, overrides), comm)[1]
    result = parbse.run(MODEL, overrides=overrides, quiet=True)
    assert result.excitons.x is not None
    weight_kvc = np.abs(result.excitons.x[0]) ** 2
    k = (system.grid.points[:, 0] + 0.5) % 1 - 0.5
    weight_kn = np.hstack([weight_kvc.sum(axis=2), weight_kvc.sum(axis=1)])
    order = np.argsort(k)
    bands.plot(k[order], system.energies_kn[order], "k", linewidth=0.7)
    sizes = 250 * weight_kn / weight_kn.max()
    bands.scatter(
        np.repeat(k, system.window.size), system.energies_kn, sizes, alpha=0.4, linewidths=0, label="lowest exciton"
    )
    bands.set(xlabel="k (2π/L)", ylabel="band energy (Ha)")


ERRORS = ("Z error", "points", "first eigenvalue (meV)", "spectrum", "weighted: eigenvalue (meV)", "weighted: spectrum")
TIMES = ("k-points", "fits and kernels (s)", "all before Lanczos (s)", "matvec (s)")


def one_dimension(options: argparse.Namespace, comm: Communicator) -> dict[str, Any]:
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    potentials, bands, decay, accuracy, times, spectrum = figure.subplots(2, 3).ravel()
    draw_model(potentials, bands, comm)
    z = ZErrors(prepare(read_input(MODEL), comm)[1], comm)
    for key in KINDS:
        decay.semilogy(range(1, 29), np.maximum(z.curve(key, range(1, 29)), 1e-8), ".-", label=key)
    decay.set(xlabel="$N_μ$", ylabel="Z error")

    tight = {"excitons.count": 1, "excitons.residual": 1e-4, "spectrum.tolerance": 1e-7}
    converged = run(options, MODEL, tight | PAPERS_CHOICE | {f"isdf.points.{key}": 40 for key in KINDS})[0]
    accuracies = table(ERRORS, error_rows(options, MODEL, z, [1e-1, 1e-2, 1e-3, 1e-4, 1e-5], tight, converged))
    levels = [record["Z error"] for record in accuracies]
    first = 1000 * converged.excitons.energy[0]
    accuracy.loglog(levels, [record["spectrum"] for record in accuracies], "o-", label="spectrum")
    accuracy.loglog(levels, [record[ERRORS[2]] / first for record in accuracies], "o-", label="first eigenvalue")
    accuracy.set(xlabel="Z error", ylabel="relative error")
    spectrum.plot(converged.energy / HARTREE, converged.dielectric["xx"].imag, label="ε₂, 256 k-points")
    spectrum.set(xlabel="ω (Ha)", xlim=(0, 60))

    fixed = TIMING | PAPERS_CHOICE | z.points(1e-5)
    sizes = (16, 64, 256, 1024, 4096, 65536)
    timings = table(TIMES, (timing_row(run(options, MODEL, fixed | {"source.kpoints": n})[0]) for n in sizes))
    draw_times(times, timings)
    for axes in figure.axes:
        axes.legend(frameon=False)
    figure.savefig(options.output / "paper_1d.png", dpi=90)
    return {"errors": accuracies, "times": timings}


def diamond(options: argparse.Namespace, comm: Communicator) -> dict[str, Any]:
    z = ZErrors(prepare(read_input(DIAMOND), comm)[1], comm)
    shared = {"excitons.count": 1, "spectrum.lanczos_steps": 150} | FREE_POINTS
    converged = run(options, DIAMOND, shared | MANY_POINTS, 2)[0]
    accuracies = table(ERRORS, error_rows(options, DIAMOND, z, [0.5, 0.1, 0.05], shared, converged))
    measured = {path.stem: read_measured(path) for path in [options.measured] if path}
    spectrum_figure({"13³, 150/400/200 points": converged}, measured=measured).savefig(
        options.output / "paper_diamond.png", dpi=100
    )

    cases = [write_synthetic(options.output, (n, n, n)) for n in (2, 3, 4, 5, 7, 9, 13)]
    timings = table(TIMES, (timing_row(run(options, case, TIMING | PAPER_POINTS | FREE_POINTS)[0]) for case in cases))
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    draw_times(figure.add_subplot(), timings)
    figure.axes[0].legend(frameon=False)
    figure.savefig(options.output / "paper_diamond_times.png", dpi=100)
    return {"errors": accuracies, "times": timings}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--measured", type=Path, help="diamond's measured optical constants, to draw under ours")
    arguments.add_argument("--only", choices=("1d", "diamond"))
    options = arguments.parse_args()
    comm = Communicator()
    options.output.mkdir(parents=True, exist_ok=True)
    for name, part in (("1d", one_dimension), ("diamond", diamond)):
        if options.only in (None, name):
            save(options, f"paper_{name}", part(options, comm))


if __name__ == "__main__":
    main()
