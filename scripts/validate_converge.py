"""The tables on ground states and on `parbse converge` in docs/validation.md. All need Quantum ESPRESSO and --data.

potential  H(k) from the density against pw.x's bands at a k-point that it has not seen
alone      a ground state alone against the same with pw.x's own empty bands
speed      the time of converge from a ground state with only a gap and a range; run nothing beside it
formats    a CIF, a POSCAR with a conventional cell and an ultrasoft save folder, with no edit and no flag
errors     from a structure file through init, pw.x and converge, against a run with everything raised; hours
"""

import argparse
import json
import math
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io import write
from support import ground_states as ground
from support import qe_runs as qe
from support.harness import ONE_THREAD, kept_run, run_command, table, table_parser, validate, write_input
from support.harness import errors as distances
from support.materials import GAN, MOS2, SILICON
from support.structures import CRYSTALS, FORMATS, Candidate

import parbse
from parbse.output.convergence import spectrum_change
from parbse.units import BOHR

Rows = Iterator[tuple[Any, ...]]

NITROGEN = qe.Structure(qe.hexagonal(1.1), 5.6, "N 0 0 0", 50)
SHEET = replace(ground.BUCKLED, cutoff=40)
GROUND_STATES = {
    "silicon, LDA": ground.GroundState("lda", SILICON.structure, "4 4 4", 100, "input_dft = 'pz'"),
    "triclinic SiC, PBEsol": ground.GroundState("pbesol", ground.TRICLINIC, "3 3 3", 60, "input_dft = 'pbesol'"),
    "GaN": ground.GroundState("gan", replace(GAN.structure, cutoff=50), "2 2 2", 80),
    "MoS₂, spin-orbit coupling": ground.GroundState(
        "mos2", replace(MOS2.structure, cutoff=25), "3 3 1", 60, ground.SPIN_ORBIT
    ),
    "nitrogen, a magnet": ground.GroundState("magnet", NITROGEN, "3 3 3", 40, "nspin = 2, tot_magnetization = 3"),
    "buckled hBN, 2D cutoff": ground.GroundState("cutoff", SHEET, "3 3 1", 60, "assume_isolated = '2D'"),
    "the same in a dipole field": ground.GroundState(
        "dipole", SHEET, "3 3 1", 60, ground.SAWTOOTH, ground.DIPOLE_FIELD
    ),
}
ULTRASOFT = """&input zed = {number}, config = '[He] 2s2 2p{p}', dft = 'PBE', rel = 0, iswitch = 3 /
&inputp pseudotype = 3, lloc = -1, rcloc = 1.2, file_pseudopw = '{element}.upf', author = 'parbse' /
4
2S 1 0 2 0 1.2 1.5
2S 1 0 0 0.1 1.2 1.5
2P 2 1 {p} 0 1.2 1.5
2P 2 1 0 0.1 1.2 1.5
"""
# The gap and the spectrum's range in eV, and the exciton's tolerance in meV.
TIMED = {"MgO": (7.83, [6.5, 12], 10), "phosphorene": (2.0, [0.5, 4.5], 10), "GaN": (3.5, [3, 6], 2)}
CONCLUSION = ("binding (meV)", "eps2 (%)", "converged")


def folder_for(options: argparse.Namespace, case: ground.GroundState) -> Path:
    """Return a folder with PseudoDojo's potentials, which have core corrections."""
    (folder := options.output / "converge" / case.name).mkdir(parents=True, exist_ok=True)
    for element in case.structure.elements:
        name = f"{element}_relativistic" if "lspinorb" in case.system else element
        shutil.copyfile(options.data / "pseudopotentials" / f"{name}.upf", folder / f"{element}.upf")
    return folder


def potential(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name, case in GROUND_STATES.items():
            folder = folder_for(options, case)
            found_sn, at_stored = ground.own_bands(case.run(folder), case.bands)
            yield name, case.bands, 1000 * at_stored, 1000 * np.abs(found_sn - case.reference(folder)).max()

    return table(("crystal", "bands", "stored points (meV)", "unseen point (meV)"), rows())


def alone(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name, window in (("silicon, LDA", 4), ("triclinic SiC, PBEsol", 3), ("buckled hBN, 2D cutoff", 2)):
            case = GROUND_STATES[name]
            folder = folder_for(options, case)
            first = case.run(folder)
            second = qe.pw(folder, "nscf", case.structure, f"{case.grid} 0 0 0", 44, case.system, density=first)
            tables = {"bands": {"valence": window, "conduction": window, "scissor": 1}, "isdf": {"method": "none"}}
            tables |= {"screening": {"bands": 36, "cutoff": 50}, "spectrum": {"tolerance": 1e-4}}
            own, theirs = (
                parbse.run(tables | {"source": {"kind": "qe", "directory": save}}, quiet=True)
                for save in (first, second)
            )
            yield name, *distances(own, theirs)

    return table(("crystal", "ten excitons (meV)", "eps2 (%)"), rows())


def converged_in(options: argparse.Namespace, folder: Path, *flags: str) -> tuple[Path, float]:
    """Converge a folder's input.toml, unless that has been done. Return converge's folder and its wall time."""
    if not (done := folder / "converge.done").exists():
        began = time.perf_counter()
        with open(folder / "converge.log", "w") as log:
            command = run_command(options, folder / "input.toml", folder / "input.out", {}, options.ranks, "converge")
            subprocess.run([*command, *flags], check=True, stdout=log, stderr=log, env=os.environ | ONE_THREAD)
        done.write_text(str(time.perf_counter() - began))
    return folder / "input.out", float(done.read_text())


def conclusion(folder: Path) -> tuple[str, float, bool]:
    """Return the cells under CONCLUSION for a folder of converge."""
    said = json.loads((folder / "convergence.json").read_text())
    limit, error = (1000 * (said[f"binding_energy{part}_eV"] or math.nan) for part in ("", "_error"))
    return f"{limit:.1f} ± {error:.1f}", 100 * said["spectrum_error"], said["converged"]


def ground_state(options: argparse.Namespace, name: str, folder: Path) -> Path:
    """Return the save folder of an scf run of a timed crystal."""
    if name == GAN.name:
        return GAN.density(folder.parent, options.data)
    text = (options.data / "qe" / name.lower() / "scf.in").read_text()
    qe.potentials(folder, re.findall(r"(\w+)\.upf", text), options.data / "pseudopotentials")
    qe.program(folder, "scf", "pw.x", text.replace("outdir='.'", "outdir='.', pseudo_dir='.'"))
    return folder / "x.save"


def speed(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name in (each for each in TIMED if each in (options.only or TIMED)):
            gap, span, tolerance = TIMED[name]
            folder = options.output / "converge" / "speed" / name
            source = {"kind": "qe", "directory": str(ground_state(options, name, folder))}
            write_input(folder / "input.toml", {"source": source, "bands": {"gap": gap}, "spectrum": {"range": span}})
            output, seconds = converged_in(options, folder, f"--tolerance={tolerance}meV")
            yield name, tolerance, seconds / 60, *conclusion(output)

    return table(("crystal", "tolerance (meV)", "minutes", *CONCLUSION), rows())


def ultrasoft_run(save: Path, atoms: Atoms) -> None:
    """Make the save folder of a sheet of elements from boron to fluorine, with ultrasoft potentials."""
    work = save.with_suffix("")
    for atom in atoms:
        qe.program(
            work, atom.symbol, "ld1.x", ULTRASOFT.format(element=atom.symbol, number=atom.number, p=atom.number - 4)
        )
    positions = ", ".join("{} {} {} {}".format(atom.symbol, *atom.scaled_position) for atom in atoms)
    structure = qe.Structure(" ".join(map(str, atoms.cell[:].ravel())), 1 / BOHR, positions, 30)
    shutil.copytree(qe.pw(work, "scf", structure, "3 3 1 0 0 0", system="ecutrho = 240"), save, dirs_exist_ok=True)


def converged(options: argparse.Namespace, crystal: Candidate) -> tuple[Path, float]:
    """Take a structure through the three commands, with no edit. Return converge's folder and its wall time."""
    (folder := options.output / "converge" / crystal.name).mkdir(parents=True, exist_ok=True)
    if crystal.file.endswith(".save"):
        ultrasoft_run(folder / crystal.file, crystal.atoms)
    else:
        write(folder / crystal.file, crystal.atoms)
    potentials = options.data / "pseudopotentials" / crystal.table
    init = ["init", folder / crystal.file, "-p", potentials, "-o", folder, "--gap", str(crystal.gap), "--overwrite"]
    subprocess.run([sys.executable, "-m", "parbse", *init], check=True, stdout=subprocess.DEVNULL)
    qe.program(folder, "scf", "pw.x", (folder / "scf.in").read_text())
    return converged_in(options, folder, *crystal.flags)


def formats(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for crystal in (each for each in FORMATS if not options.only or each.name in options.only):
            folder, _ = converged(options, crystal)
            yield crystal.name, crystal.file, *conclusion(folder)

    return table(("crystal", "from", *CONCLUSION), rows())


def finer(grid: list[int]) -> list[int]:
    """Return a grid with sides of at least 1.2 times these, which keep their factors 2 and 3."""
    return [math.gcd(side, 6) * math.ceil(1.2 * side / math.gcd(side, 6)) if side > 1 else 1 for side in grid]


def raised(options: argparse.Namespace, path: Path) -> parbse.Result:
    """Run an input that converge wrote with every setting a step higher."""
    tables = tomllib.loads(path.read_text())
    bands, screening, kpoints = (tables[name] for name in ("bands", "screening", "kpoints"))
    scf = (path.parents[1] / "scf.log").read_text()
    occupied = round(float(re.findall(r"number of electrons += +(\S+)", scf)[0]) / 2)
    overrides = {
        "bands.valence": min(math.ceil(1.6 * bands["valence"]), occupied),
        "bands.conduction": max(math.ceil(1.6 * bands["conduction"]), bands["conduction"] + 2),
        "screening.cutoff": 1.5 * screening["cutoff"],
        "screening.bands": math.ceil(2.2 * screening["bands"]),
        "screening.kpoints": [side + 2 * (side > 1) for side in screening["kpoints"]],
        "screening.grid": [side + 2 * (side > 1) for side in screening["kpoints"]],
        "screening.method": "isdf",
        "kernel.exchange_cutoff": 1.5 * tables["kernel"]["exchange_cutoff"],
        "isdf.tolerance": max(tables["isdf"]["tolerance"] / 2, 0.001),
        "kpoints.grid": finer(kpoints["grid"]),
        "excitons.count": 1,
    }
    if "patch" in kpoints:
        overrides["kpoints.patch.radius"] = f"{1.4 * float(kpoints['patch']['radius'].split()[0])} 1/bohr"
        overrides["spectrum.lanczos_steps"] = 2  # only its exciton is compared
    return kept_run(options, path, path.parents[1] / f"raised_{path.stem}.out", overrides)


def beyond_the_series(options: argparse.Namespace, folder: Path, rows: list[dict[str, Any]], grid: list[int]) -> float:
    """Return what the binding gains from a grid to one finer than all `rows`, with the window of those."""
    last = parbse.load(folder / "trials" / rows[-1]["grid"])
    keys = {f"bands.{side}": last.summary[side] for side in ("valence", "conduction")}
    keys |= {"isdf.tolerance": last.input["isdf"]["tolerance"], "excitons.count": 1, "spectrum.lanczos_steps": 2}

    def binding(shape: list[int]) -> float:
        name = "x".join(map(str, shape))
        if known := [row["binding_energy_eV"] for row in rows if row["grid"] == name]:
            return float(known[0])
        (output := folder.parent / f"{name}.out").mkdir(exist_ok=True)
        shutil.copyfile(folder / "screening.h5", output / "screening.h5")
        result = kept_run(options, folder / "converged.toml", output, keys | {"kpoints.grid": shape})
        return float(result.excitons.binding_energy[0])

    return 0.0 if grid > last.summary["grid"] else binding(finer(last.summary["grid"])) - binding(grid)


def grid_error_ratio(folder: Path, said: dict[str, Any]) -> float:
    """Return the largest ratio, over the whole grids, of the binding's true error to its run's own estimate."""
    rows = said["trial_grids"] or said["grids"]
    limit = (said["patch_grids"] or rows)[-1]["limit_eV"]
    runs = (parbse.load(folder / ("trials" * bool(said["trial_grids"])) / row["grid"]) for row in rows)
    return max(abs(run.excitons.binding_energy[0] - limit) / run.summary["grid_error"]["exciton_eV"] for run in runs)


def errors(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for crystal in (each for each in CRYSTALS if not options.only or each.name in options.only):
            folder, _ = converged(options, crystal)
            said = json.loads((folder / "convergence.json").read_text())
            whole = raised(options, folder / "converged.toml")
            exciton = raised(options, folder / "converged_exciton.toml") if said["patch_grids"] else whole
            binding = exciton.excitons.binding_energy[0]
            if said["trial_grids"] and not said["patch_grids"]:  # the wide window would take hours on such a grid
                binding += beyond_the_series(options, folder, said["trial_grids"], whole.summary["grid"])
            missed = abs(binding - said["binding_energy_eV"])
            change = spectrum_change(parbse.load(folder / said["grids"][-1]["grid"]), whole, said["spectrum_below_eV"])
            yield (
                crystal.name,
                1000 * said["binding_energy_eV"],
                f"{1000 * said['binding_energy_error_eV']:.1f} / {1000 * missed:.1f}",
                f"{100 * said['spectrum_error']:.1f} / {100 * change:.1f}",
                grid_error_ratio(folder, said),
            )

    header = ("crystal", "binding (meV)", "its error, said / found (meV)", "eps2 (%)", "one run's, found over said")
    return table(header, rows())


def main() -> None:
    arguments = table_parser(__doc__, (potential, alone, speed, formats, errors))
    arguments.add_argument("--data", type=Path, required=True, help="folder with qe/, pseudopotentials/ and its sg15/")
    arguments.add_argument("--ranks", type=int, default=2, help="for the last three")
    names = sorted({*TIMED, *(each.name for each in CRYSTALS + FORMATS)})
    arguments.add_argument("--only", nargs="+", choices=names, help="some crystals of the last three")
    options = arguments.parse_args()
    validate(options)


if __name__ == "__main__":
    main()
