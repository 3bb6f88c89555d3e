"""The tables of docs/validation.md on the choice of points. They need ABINIT, Quantum ESPRESSO and --data.

tolerance  the error and its estimate against the dense matrix, for several seeds
pairs      the pairs of points that a run chooses, against the fewest that would do
subgrid    a search on a subgrid, against many points on the whole grid
methods    the four ways to choose points
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from support import materials
from support.abinit_runs import FCC, small_case
from support.harness import FREE_POINTS, errors, peaks, points, solve, table, table_parser, validate
from support.references import ABINIT_CASES, Reference, abinit_reference, many_points_reference, unpack

import parbse
from parbse.input.reader import Input
from parbse.input.settings import Isdf

Rows = Iterator[tuple[Any, ...]]

ROCK_SALT = FCC + "natom 2  xred 0 0 0 .5 .5 .5  ntypat 2  typat 1 2  diemac 3  ngkpt 4 4 4  ecutwfn3 12\n"
ARGON = FCC + "natom 1  xred 0 0 0  ntypat 1  typat 1  diemac 2  ngkpt 4 4 4  ecutwfn3 12\n"
WIDE_GAP = {  # ABINIT's input, and the scissor
    "LiF": (ROCK_SALT + 'acell 3*7.61  znucl 3 9  ecut 30  ecuteps 4\npseudos "3li.pspnc, 9f.pspnc"', 5.0),
    "MgO": (ROCK_SALT + 'acell 3*7.96  znucl 12 8  ecut 25  ecuteps 4\npseudos "12mg.pspnc, 8o.pspnc"', 2.8),
    "NaCl": (ROCK_SALT + 'acell 3*10.6  znucl 11 17  ecut 14  ecuteps 2.5\npseudos "11na.pspnc, 17cl.pspnc"', 3.5),
    "argon": (ARGON + 'acell 3*9.94  znucl 18  ecut 20  ecuteps 3\npseudos "18ar.8.hgh"', 6.0),
}
THROUGH_GAMMA = {
    materials.SILICON: [3, 3, 3],
    materials.DIAMOND: [3, 3, 3],
    materials.LIF: [3, 3, 3],
    materials.HBN: [6, 6, 1],
    materials.MOS2: [6, 6, 1],
    materials.GAN: [4, 4, 3],
}
FINE = {
    materials.SILICON: [24] * 3,
    materials.DIAMOND: [16] * 3,
    materials.LIF: [16] * 3,
    materials.HBN: [36, 36, 1],
    materials.MOS2: [36, 36, 1],
}
# The margins in parbse/accuracy were chosen on these.
CHOSEN_ON = {
    "rutile",
    "mos2",
    "silicon",
    "gaas",
    "hbn",
    "diamond4",
    "LiF",
    "MgO",
    "silicon 3x3x3",
    "diamond 3x3x3",
    "LiF 3x3x3",
    "hBN 6x6x1",
}
SEEDS = range(5)
FACTORS = (1, 0.85, 0.72, 0.6, 0.5, 0.4)  # of the chosen points of each kind
TOLERANCE = 1000 * Isdf().tolerance


def shifted_cases(options: argparse.Namespace) -> dict[str, Input]:
    data = unpack(options.output / "data")
    cases: dict[str, Input] = {name: abinit_reference(data / name, "tda").input for name in ABINIT_CASES}
    for name, (crystal, scissor) in WIDE_GAP.items():
        cases[name] = small_case(options.output / name, crystal, 3, 4, scissor)
    return cases


def interpolated_cases(options: argparse.Namespace, grids: dict[materials.Material, list[int]]) -> dict[str, Any]:
    """Return the interpolated cases. They take the screening of the dense run, so that it is computed once."""
    cases = {}
    for material, grid in grids.items():
        case = material.input(material.run(options.output / "grids", options.data))
        small = THROUGH_GAMMA[material]
        dense(options, name := f"{material.name} {'x'.join(map(str, small))}", case | {"kpoints": {"grid": small}})
        case["source"] = case["source"] | {"screening": options.output / f"dense_{name}"}
        cases[f"{material.name} {'x'.join(map(str, grid))}"] = case | {"kpoints": {"grid": grid}}
    return cases


def dense(options: argparse.Namespace, name: str, case: Input) -> parbse.Result:
    """Return the dense result, which is kept in the output folder since several tables need it."""
    if ((folder := options.output / f"dense_{name}") / "result.h5").exists():
        return parbse.load(folder)
    return parbse.run(case, folder, overrides={"isdf.method": "none", "excitons.residual": 1e-4}, quiet=True)


def as_reference(case: Input, result: parbse.Result) -> Reference:
    return Reference(case, result.excitons.energy, {label: eps.imag for label, eps in result.dielectric.items()})  # type: ignore[arg-type]


def with_truth(options: argparse.Namespace) -> Iterator[tuple[str, Reference]]:
    """Pair each case with its dense result, or for the two largest cells with one that has many points."""
    cases = shifted_cases(options) | interpolated_cases(options, THROUGH_GAMMA)
    for name in (name for name in (*cases, "rutile", "mos2") if name in (options.only or [name])):
        if name in cases:
            truth = as_reference(cases[name], dense(options, name, cases[name]))
        else:
            truth = many_points_reference(options.data / "abinit" / name)
        yield name + " *" * (name in CHOSEN_ON), truth


def peak_error(result: parbse.Result, truth: Reference) -> float:
    """Return the largest shift in meV of the highest maximum of eps2 in any direction."""
    shifts = []
    for label, eps2 in truth.eps2.items():
        if len(true := peaks(result.energy, eps2)):
            main = true[np.argmax(np.interp(true, result.energy, eps2))]
            shifts.append(np.abs(peaks(result.energy, result.dielectric[label].imag) - main).min())
    return 1000 * float(max(shifts, default=0))


def tolerance(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name, truth in with_truth(options):
            results = [solve(truth.input, isdf__seed=seed) for seed in SEEDS]
            energy, spectrum = np.array([truth.errors(result) for result in results]).T
            estimate = 1000 * np.array([result.summary["error_estimate_eV"] for result in results])
            worst = (
                energy.max(),
                max(energy / estimate),
                max(peak_error(each, truth) for each in results),
                spectrum.max(),
            )
            yield name, results[0].summary["symmetry_operations"], points(results[0]), *worst

    return table(
        ("case", "operations", "points", "excitons (meV)", "over the estimate", "main peak (meV)", "eps2 (%)"), rows()
    )


def pair_count(result: parbse.Result) -> int:
    sizes = result.summary["points"] | result.summary["orbits"]
    return sizes["vv"] * sizes["cc"]


def fewest(chosen: parbse.Result, truth: Reference) -> tuple[int, int]:
    """Find the fewest points for the excitons with and without the main peak. All larger fits must pass too."""
    failed: tuple[list[tuple[float, float]], ...] = ([], [])
    best = [pair_count(chosen)] * 2
    for factors in itertools.product(FACTORS, repeat=2):
        hopeless = [any(factors[0] <= a and factors[1] <= b for a, b in each) for each in failed]
        if all(hopeless) or factors == (1, 1):
            continue
        counts = chosen.summary["points"]
        fewer = {kind: round(factor * counts[kind]) for kind, factor in zip(("vv", "cc"), factors, strict=True)}
        result = solve(
            truth.input, isdf__points=counts | fewer, **{"spectrum__lanczos_steps": 1} if hopeless[0] else {}
        )
        energy = truth.errors(result)[0]
        for index, error in enumerate((np.inf if hopeless[0] else max(energy, peak_error(result, truth)), energy)):
            if error > TOLERANCE:
                failed[index].append((factors[0], factors[1]))
            elif not hopeless[index]:
                best[index] = min(best[index], pair_count(result))
    return best[0], best[1]


def pairs(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name, truth in with_truth(options):
            count = pair_count(chosen := solve(truth.input))
            yield name, count, truth.errors(chosen)[0], *(count / least for least in fewest(chosen, truth))

    return table(("case", "pairs chosen", "excitons (meV)", "over the fewest", "for the excitons alone"), rows())


def subgrid(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name, case in interpolated_cases(options, FINE).items():
            result = solve(case)
            many = solve(case, isdf__points={kind: 3 * count for kind, count in result.summary["points"].items()})
            estimate = 1000 * result.summary["error_estimate_eV"]
            yield (
                name,
                points(result),
                estimate,
                errors(result, many)[0],
                peak_error(result, as_reference(case, many)),
                errors(result, many)[1],
            )

    return table(("case", "points", "estimate (meV)", "excitons (meV)", "main peak (meV)", "eps2 (%)"), rows())


def methods(options: argparse.Namespace) -> Any:
    cases = {
        name: case for name, case in shifted_cases(options).items() if name in ("silicon", "diamond4", "hbn", "LiF")
    }
    exact = {name: dense(options, name, case) for name, case in cases.items()}

    def rows() -> Rows:
        for method in ("weighted", "cholesky", "qrcp", "cvt"):
            keys = {"isdf__method": method, "isdf__points": {"vv": 70, "cc": 120, "vc": 100}} | FREE_POINTS
            results = {name: solve(case, **keys) for name, case in cases.items()}
            cells = ["{:.2g} meV, {:.2g}%".format(*errors(results[name], exact[name])) for name in cases]
            z_errors = " / ".join(f"{value:.3f}" for value in results["silicon"].summary["z_error"].values())
            yield (
                method,
                *cells,
                z_errors,
                sum(result.summary["seconds"]["fit"] for result in results.values()) / len(cases),
            )

    return table(("method", *cases, "Z error in silicon, vv / cc / vc", "fits (s)"), rows())


def main() -> None:
    arguments = table_parser(__doc__, (tolerance, pairs, subgrid, methods))
    arguments.add_argument("--data", type=Path, required=True, help="folder with abinit/ and pseudopotentials/")
    arguments.add_argument("--only", nargs="+", metavar="CASE", help="for tolerance and pairs")
    options = arguments.parse_args()
    validate(options)


if __name__ == "__main__":
    main()
