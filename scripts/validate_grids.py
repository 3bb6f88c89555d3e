"""The tables on interpolated k-grids in docs/validation.md. All but the first need Quantum ESPRESSO.

hydrogen     two parabolic bands on a patch           epsilon      silicon's ε∞ against ph.x (needs --data)
corrections  PBE less LDA, from 6³ to 18³             gan          GaN's exciton on a patch (needs --data)
bands        against pw.x, and speed (needs --data)   trust        reported and true errors (needs --data)
excitons     against pw.x's orbitals (needs --data)
"""

import argparse
import json
import subprocess
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from support import qe_runs as qe
from support.harness import distance, errors, run_command, table, table_parser, validate, write_input
from support.materials import DIAMOND, GAN, HBN, LIF, MOS2, SILICON, Material
from support.synthetic import RYDBERG, hydrogenic

import parbse
from parbse.input.reader import read_input
from parbse.parallel.communicator import Communicator
from parbse.states.states import InterpolatedStates
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE
from parbse.workflow.pipeline import prepare

Rows = Iterator[tuple[Any, ...]]

OTHER_GRIDS = {SILICON: "7 7 7", GAN: "5 5 4", MOS2: "18 18 1"}
SERIES = {SILICON: (4, 32), HBN: (9, 72), DIAMOND: (4, 32), LIF: (4, 24)}  # the first side, and the last
BROADENINGS = (0.15, 0.4)
GAN_RADIUS = 0.14  # 1/bohr


def case_of(options: argparse.Namespace, material: Material, grid: str | None = None, bands: int | None = None) -> Any:
    return material.input(material.run(options.output / "grids", options.data, grid, bands))


def sides(grid: str) -> list[int]:
    return list(map(int, grid.split()))


def bands_of(case: Any, comm: Communicator | None = None, /, **keys: Any) -> DistributedSystem:
    overrides = {"kernel.interaction": "independent"} | {name.replace("__", "."): value for name, value in keys.items()}
    return prepare(read_input(case, overrides), comm or Communicator())[1]


def other_run(options: argparse.Namespace, material: Material) -> Any:
    """Run pw.x on another grid, with four empty bands and no more, as the interpolation has."""
    occupied = bands_of(case_of(options, material)).window.occupied
    case = case_of(options, material, OTHER_GRIDS[material], occupied + 4)
    case["source"]["buffer_bands"] = 0
    return case


def bands(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        window = {"bands__valence": 4, "bands__conduction": 4}
        for material, grid in OTHER_GRIDS.items():
            truth = bands_of(other := other_run(options, material), **window)
            comm = Communicator()
            interpolated = bands_of(case_of(options, material), comm, **window, kpoints__grid=sides(grid))
            with comm.monitor.stage("bands"):
                interpolated.orbitals.dipoles(comm)
            states = interpolated.problem.states
            costs = comm.monitor.costs
            assert isinstance(states, InterpolatedStates)
            ours = costs["bands"].seconds / len(states.kpoints)
            theirs = qe.seconds(Path(other["source"]["directory"])) / len(truth.problem.states.kpoints)
            errors = (
                1000
                * HARTREE
                * np.array([np.abs(interpolated.energies_kn - truth.energies_kn).max(), states.energy_error])
            )
            sizes = len(states.functions_mag), costs["basis"].seconds
            yield material.name, str(interpolated.grid), *errors, *sizes, 1000 * ours, 1000 * theirs, theirs / ours

    header = ("crystal", "grid", "error (meV)", "reported (meV)", "basis", "its time (s)")
    return table((*header, "a k-point (ms)", "pw.x (ms)", "times faster"), rows())


def excitons(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for material, grid in ((SILICON, "12 12 12"), (MOS2, OTHER_GRIDS[MOS2])):
            output = options.output / "grids" / material.name / "made.out"
            fine = {"isdf.tolerance": 0.002}
            interpolated = parbse.run(
                case_of(options, material), output, overrides=fine | {"kpoints.grid": sides(grid)}, quiet=True
            )
            case = other_run(options, material) if material is MOS2 else case_of(options, material, grid, 12)
            truth = parbse.run(case, overrides=fine | {"source.screening": output}, quiet=True)
            yield material.name, grid.replace(" ", "x"), *errors(interpolated, truth)

    return table(("crystal", "grid", "ten lowest excitons (meV)", "eps2 (%)"), rows())


def epsilon(options: argparse.Namespace) -> Any:
    def ours(side: int) -> float:
        overrides = {"kpoints.grid": [side] * 3, "excitons.count": 0, "spectrum.lanczos_steps": 1}
        return parbse.run(case_of(options, SILICON), overrides=overrides, quiet=True).summary["dielectric_tensor"][0][0]

    own = ours(6)
    interpolated = ours(8)
    fine = qe.pw(options.output / "grids" / SILICON.name, "fine", SILICON.structure, "16 16 16 0 0 0")
    row = [f"{value:.3f}" for value in (own, interpolated, qe.phonon_tensor(fine, local_fields=True)[0, 0])]
    return table(("ε∞ on the run's own 6³", "on any interpolated grid", "ph.x on 16³"), [row])


def corrections(options: argparse.Namespace) -> Any:
    folder = options.output / "grids" / "functionals"
    cases = {}
    for name in ("PZ", "PBE"):
        functional = f"input_dft = '{name}'"
        density = qe.pw(folder, name, replace(qe.SILICON, cutoff=24), "6 6 6 0 0 0", system=functional)
        for side in (6, 18):
            grid = f"{side} {side} {side} 0 0 0"
            run = qe.pw(folder, f"{name}{side}", replace(qe.SILICON, cutoff=24), grid, 14, functional, density=density)
            cases[name, side] = {"source": {"kind": "qe", "directory": run}, "bands": {"valence": 4, "conduction": 4}}
    states = bands_of(cases["PBE", 6]).problem.states
    path = folder / "pbe.csv"
    rows = [(*states.kpoints[k], n + 1, energy) for (k, n), energy in np.ndenumerate(states.energies_kn[:, :12])]
    np.savetxt(path, rows, "%.10g", ",", header="k1,k2,k3,band,energy_Ha", comments="")
    truth_kn = bands_of(cases["PBE", 18]).energies_kn - bands_of(cases["PZ", 18]).energies_kn

    def row(name: str, case: Any, **keys: Any) -> tuple[Any, ...]:
        carried_kn = bands_of(case, **keys, bands__energies=path).energies_kn - bands_of(case, **keys).energies_kn
        rms = np.sqrt(np.mean((carried_kn - truth_kn) ** 2))
        return name, *(1000 * HARTREE * np.array([rms, truth_kn.std(), np.ptp(truth_kn)])), 100 * rms / truth_kn.std()

    header = ("orbitals on 18³", "rms error (meV)", "the corrections' standard deviation (meV)", "their range (meV)")
    both = [row("pw.x's", cases["PZ", 18]), row("interpolated", cases["PZ", 6], kpoints__grid=[18] * 3)]
    return table((*header, "error / deviation (%)"), both)


def hydrogen(options: argparse.Namespace) -> Any:
    options.output.mkdir(parents=True, exist_ok=True)
    result = parbse.run(hydrogenic(options.output / "hydrogenic.h5", 225, 6.2), quiet=True)
    assert result.excitons.x is not None
    binding = result.excitons.binding_energy
    at_centre = np.abs(result.excitons.x[:, 0, 0, 0])
    states = {"1s": (0, 1), "2s": (1 + int(at_centre[1:].argmax()), 4), "2p": (1 + int(at_centre[1:].argmin()), 4)}
    rows = [
        (name, 1000 * binding[s], 1000 * RYDBERG / n, 100 * (binding[s] * n / RYDBERG - 1))
        for name, (s, n) in states.items()
    ]
    return table((f"on {result.summary['kpoints']:,} points of 225³", "binding (meV)", "hydrogen's", "error (%)"), rows)


def converged(
    options: argparse.Namespace, material: Material, case: Any, output: Path, *flags: str
) -> list[tuple[Any, parbse.Result]]:
    """Return the rows of `parbse converge` with all but the k-grid held, and their results."""
    held = {
        "screening": {"bands": material.bands, "grid": sides(material.coarse)},
        "kernel": {"exchange_cutoff": case["screening"]["cutoff"]},
        "kpoints": {"tolerance": 0.002},
        "spectrum": {"tolerance": 0.001},
    }
    case = case | {name: keys | case.get(name, {}) for name, keys in held.items()}
    path = write_input(output.with_suffix(".toml"), case)
    with open(output.with_suffix(".log"), "w") as log:
        subprocess.run(
            [*run_command(options, path, output, {}, options.ranks, "converge"), *flags], check=True, stdout=log
        )
    rows = json.loads((output / "convergence.json").read_text())["grids"]
    return [(row, parbse.load(output / row["grid"])) for row in rows]


def gan(options: argparse.Namespace) -> Any:
    patch = {"centre": [0, 0, 0], "radius": f"{GAN_RADIUS} 1/bohr"}
    case = case_of(options, GAN) | {
        "kpoints": {"grid": [72, 72, 48], "patch": patch},
        "excitons": {"count": 2, "residual": 0.001},
    }
    case["isdf"] = {"tolerance": 0.001}
    output = options.output / "grids" / "GaN" / "patch.out"
    began = time.perf_counter()
    series = converged(options, GAN, case, output, "--tolerance=2meV", "--fresh")
    seconds = time.perf_counter() - began
    last, result = series[-1]
    wider = {"kpoints.grid": series[1][1].summary["grid"], "kpoints.patch.radius": f"{1.3 * GAN_RADIUS} 1/bohr"}
    wide = parbse.run(case, output, overrides=wider, quiet=True)

    # Wannier and Mott's, with the mean inverse mass of the top valence level and the mean of ε.
    system = bands_of(case, kpoints__grid=result.summary["grid"])
    transition_kv = system.transitions().reshape(system.shape)[:, :, 0]
    level_k = transition_kv[:, transition_kv[0] < transition_kv[0].min() + 1e-4].mean(axis=1)
    steps = system.grid.steps[[0, 2]]
    masses = system.lattice.length(steps) ** 2 / (2 * (level_k[system.grid.index(steps)] - level_k[0]))
    constants = np.diagonal(result.summary["dielectric_tensor"])[[0, 2]]
    rydberg = HARTREE / (2 * constants.prod() * (2 / masses[0] + constants[0] / constants[1] / masses[1]) / 3)
    runs = [(each.summary, each.excitons.binding_energy[0], GAN_RADIUS) for _, each in series]
    rows = [
        (
            str(summary["grid"]),
            radius,
            summary["kpoints"],
            f"{1000 * binding:.2f}",
            1000 * summary["patch"]["lost_binding_eV"],
        )
        for summary, binding, radius in [*runs, (wide.summary, wide.excitons.binding_energy[0], 1.3 * GAN_RADIUS)]
    ]
    limit = f"{1000 * last['limit_eV']:.1f} ± {1000 * last['limit_error_eV']:.1f}"
    header = ("limit (meV)", "seconds", "μ, across and along c", "ε∞", "Wannier-Mott (meV)")
    return (
        table(("grid", "radius (1/bohr)", "k-points", "binding (meV)", "said to be lost at the boundary (meV)"), rows),
        table(header, [(limit, seconds, str(masses.round(3)), str(constants.round(2)), 1000 * rydberg)]),
    )


def trust(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for material, (first, last) in SERIES.items():
            if options.only not in (None, material.name):
                continue
            grid = [first if side > 1 else 1 for side in sides(material.coarse)]
            case = case_of(options, material) | {"kpoints": {"grid": grid}, "excitons": {"count": 3}}
            case["isdf"] = {"tolerance": 0.001}  # so that the grids' errors are not the fits'
            output = options.output / "grids" / material.name / "series.out"
            flags = ("--tolerance=1e-9", "--spectrum-tolerance=1e-9", f"--largest={last}")
            runs = [
                converged(options, material, case | {"spectrum": {"broadening": eta}}, output, *flags)
                for eta in BROADENINGS
            ]
            for index, (row, result) in enumerate(runs[0][:-1]):
                missed = abs(row["binding_energy_eV"] - runs[0][-1][0]["limit_eV"])
                cells = [f"{1000 * result.summary['grid_error']['exciton_eV']:.3g} / {1000 * missed:.3g}"]
                for coarse, fine in ((series[index][1], series[-1][1]) for series in runs):
                    count = min(len(coarse.energy), len(fine.energy))
                    missed = distance(*(each.dielectric["xx"].imag[:count] for each in (coarse, fine)))
                    cells.append(f"{100 * coarse.summary['grid_error']['spectrum']:.1f} / {100 * missed:.1f}")
                yield material.name, row["grid"], *cells
            last_row = runs[0][-1][0]
            limit = f"limit {1000 * last_row['limit_eV']:.0f} ± {1000 * last_row['limit_error_eV']:.2g}"
            yield material.name, last_row["grid"], limit, *[""] * len(BROADENINGS)

    header = ("crystal", "grid", "exciton, said / found (meV)", *(f"eps2 at {eta} eV (%)" for eta in BROADENINGS))
    return table(header, rows())


def main() -> None:
    arguments = table_parser(__doc__, (hydrogen, corrections, bands, excitons, epsilon, gan, trust))
    arguments.add_argument("--data", type=Path, help="folder whose pseudopotentials/ has Si, Ga, N, Mo and S.upf")
    arguments.add_argument("--ranks", type=int, default=2, help="for gan and trust")
    arguments.add_argument("--only", choices=[material.name for material in SERIES], help="one crystal of trust")
    options = arguments.parse_args()
    if options.data is None and set(options.tables) - {"hydrogen", "corrections"}:
        arguments.error("these tables need --data")
    validate(options)


if __name__ == "__main__":
    main()
