"""The tables of docs/validation.md.

abinit     against ABINIT's dense BSE           ranks      1, 2, 3 and 7 ranks; points; symmetry
exciting   against exciting's (needs --data)    screening  coarse and model screening (needs --data)
yambo      against Yambo's (needs --data)
tolerance  the error bar against the dense matrix, on ionic crystals too (needs ABINIT)
symmetric  the same on grids through Γ (needs Quantum ESPRESSO and --data)
methods    the four ways to choose points (needs ABINIT)
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from support import materials
from support.abinit_runs import FCC, small_case
from support.harness import DIAMOND, FREE_POINTS, MANY_POINTS, PAPER_POINTS, errors, parser, run, save, table
from support.references import (
    ABINIT_KERNELS,
    EXCITING_KERNELS,
    Reference,
    abinit_reference,
    exciting_reference,
    screening_differences,
    unpack,
    yambo_reference,
)

import parbse
from parbse.input.reader import Input

Rows = Iterator[tuple[Any, ...]]

ABINIT_CASES = {"silicon": list(ABINIT_KERNELS), "gaas": ["tda", "coupled"], "hbn": ["tda"], "diamond4": ["tda"]}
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
SEEDS = range(5)


def solve(case: Input, **overrides: Any) -> parbse.Result:
    """`table__key=value` replaces a key."""
    return parbse.run(case, overrides={key.replace("__", "."): value for key, value in overrides.items()}, quiet=True)


def points(result: parbse.Result) -> str:
    return "/".join(map(str, result.summary["points"].values())) or "none"


def against(references: dict[str, Reference]) -> Any:
    def rows() -> Rows:
        for name, reference in references.items():
            result = solve(reference.input, isdf__tolerance=0.001)
            energy, spectrum = reference.errors(result)
            yield name, points(result), energy, spectrum if reference.eps2 else "no file"

    return table(("case", "points", "lowest excitons (meV)", "eps2, worst direction (%)"), rows())


def abinit(options: argparse.Namespace) -> Any:
    data = unpack(options.output / "data")
    return against({f"{c} {k}": abinit_reference(data / c, k) for c, kernels in ABINIT_CASES.items() for k in kernels})


def exciting(options: argparse.Namespace) -> Any:
    folders = [options.data / "exciting" / name for name in ("diamond_333", "lif_232")]
    return against({f"{f.name} {k}": exciting_reference(f, k) for f in folders for k in EXCITING_KERNELS})


def yambo(options: argparse.Namespace) -> Any:
    si, hbn = (options.data / "qe" / name for name in ("si", "hbn"))
    cases = {f"si {run}": yambo_reference(si, run) for run in ("singlet", "triplet", "singlet_qp")}
    cases["hbn singlet"] = yambo_reference(hbn, "singlet")
    cases |= {
        f"si, our screening, {save}": yambo_reference(si, "singlet", None, save) for save in ("qe", "qe_full_symmetry")
    }
    cases["hbn, our screening"] = yambo_reference(hbn, "singlet", None)
    tables = ((si, "screen"), (hbn, "screen"), (hbn, "screen_nocut"))
    rows = ((f"{folder.name} {name}", max(screening_differences(folder, name))) for folder, name in tables)
    summary = solve(cases["si, our screening, qe"].input, isdf__method="none").summary
    constants = [[summary[f"dielectric_tensor{ending}"][0][0] for ending in ("", "_without_local_fields")]]
    return (
        against(cases),
        table(("Yambo's table", "largest difference of ε⁻¹ at finite q"), rows),
        table(("silicon's ε∞ on 4³", "without local fields"), ([f"{value:.3f}" for value in row] for row in constants)),
    )


def small_cases(options: argparse.Namespace) -> dict[str, Input]:
    data = unpack(options.output / "data")
    cases: dict[str, Input] = {name: abinit_reference(data / name, "tda").input for name in ABINIT_CASES}
    for name, (crystal, scissor) in WIDE_GAP.items():
        cases[name] = small_case(options.output / name, crystal, 3, 4, scissor)
    return cases


def dense(options: argparse.Namespace, name: str, case: Input) -> parbse.Result:
    """Kept in the output folder, since two tables need it."""
    overrides = {"isdf.method": "none", "excitons.residual": 1e-4}
    return parbse.run(case, options.output / f"dense_{name}", overrides=overrides, quiet=True)


def error_bars(options: argparse.Namespace, cases: dict[str, Input]) -> Any:
    def rows() -> Rows:
        for name, case in cases.items():
            exact, folder = dense(options, name, case), options.output / f"dense_{name}"
            screening = {"source__screening": folder} if (folder / "screening.h5").exists() else {}
            results = [solve(case, isdf__seed=seed, **screening) for seed in SEEDS]
            energy, spectrum = np.array([errors(result, exact) for result in results]).T
            estimate = 1000 * np.array([result.summary["error_estimate_eV"] for result in results])
            first = results[0].summary["symmetry_operations"], points(results[0]), energy[0], estimate[0]
            yield name, *first, energy.max(), max(energy / estimate), spectrum.max()

    header = ("case", "operations", "points", "error (meV)", "estimate (meV)", "worst error (meV)")
    return table((*header, "worst error / estimate", "worst eps2 error (%)"), rows())


def tolerance(options: argparse.Namespace) -> Any:
    return error_bars(options, small_cases(options))


def symmetric(options: argparse.Namespace) -> Any:
    cases: dict[str, Input] = {
        f"{material.name} {'x'.join(map(str, grid))}": material.input(
            material.run(options.output / "grids", options.data)
        )
        | {"kpoints": {"grid": grid}}
        for material, grid in THROUGH_GAMMA.items()
    }
    return error_bars(options, cases)


def methods(options: argparse.Namespace) -> Any:
    cases = {name: case for name, case in small_cases(options).items() if name in ("silicon", "diamond4", "hbn", "LiF")}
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


def ranks(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        steps = {"spectrum.lanczos_steps": 150}
        serial = run(options, DIAMOND, steps)[0]
        for count in (2, 3, 7):
            yield f"{count} ranks against 1", *errors(run(options, DIAMOND, steps, count)[0], serial)
        many = run(options, DIAMOND, steps | MANY_POINTS | FREE_POINTS, 2)[0]
        paper = [run(options, DIAMOND, steps | PAPER_POINTS | keys, 2)[0] for keys in ({}, FREE_POINTS)]
        yield f"{points(paper[0])} with symmetry against without", *errors(*paper)
        yield f"default tolerance ({points(serial)}) against {points(many)}", *errors(serial, many)

    return table(("diamond 13³, 150 steps", "ten lowest excitons (meV)", "eps2 (%)"), rows())


def screening(options: argparse.Namespace) -> Any:
    folder = options.data / "abinit" / "diamond13"
    diamond: dict[str, Any] = {
        "source": {
            "kind": "abinit",
            "wavefunctions": folder / "WFK.nc",
            "screening": folder / "SCR.nc",
            "velocities": [folder / f"{axis}_EVK.nc" for axis in (1, 2, 3)],
        },
        "bands": {"valence": 4, "conduction": 10, "scissor": 1.8},
        "spectrum": {"range": [0, 25]},
        "kernel": {"head_shift": 0},
    }
    coarse = {"source__screening": folder / "SCR_5x5x5.nc"}
    silicon = abinit_reference(unpack(options.output / "data") / "silicon", "tda").input

    def model(constant: float, cutoff: str) -> dict[str, Any]:
        return {"screening__model": "bulk", "screening__dielectric_constant": constant, "screening__cutoff": cutoff}

    def rows() -> Rows:
        full = solve(diamond)
        yield "diamond 13³, screening from 5³", *errors(solve(diamond, **coarse), full)
        given = solve(diamond, **coarse, screening__dielectric_constant=5.78)
        yield "the same, with dielectric_constant = 5.78", *errors(given, full)
        yield "diamond 13³, bulk model with 5.78", *errors(solve(diamond, **model(5.78, "2 Ha")), full)
        yield "silicon 4³, bulk model with 13", *errors(solve(silicon, **model(13, "3 Ha")), solve(silicon))

    return table(("against the full W, at equal head shift", "ten lowest excitons (meV)", "eps2 (%)"), rows())


def main() -> None:
    tables = {
        function.__name__: function
        for function in (abinit, exciting, yambo, tolerance, symmetric, methods, ranks, screening)
    }
    arguments = parser(__doc__)
    arguments.add_argument("tables", nargs="+", choices=list(tables))
    arguments.add_argument(
        "--data", type=Path, help="folder with abinit/diamond13, exciting/, qe/ and pseudopotentials/"
    )
    options = arguments.parse_args()
    if options.data is None and {"exciting", "yambo", "symmetric", "screening"} & set(options.tables):
        arguments.error("exciting, yambo, symmetric and screening need --data")
    for name in options.tables:
        save(options, f"validation_{name}", tables[name](options))


if __name__ == "__main__":
    main()
