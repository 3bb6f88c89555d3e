"""The tables on media, phonons and lifetimes in the manual. All but the first need Quantum ESPRESSO and --data.

limits    against Keldysh's form, the image charge, hydrogen and a sheet's own reflectance
cells     hBN on a substrate, in two heights of the cell and across its boundary
sheets    MoS₂ and phosphorene: free, on SiO₂ at three distances, and in hBN
crystals  GaN and MgO with ph.x's phonons
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from support import limits as known
from support import qe_runs as qe
from support.harness import kept_run, table, table_parser, validate, write_input
from support.materials import GAN, MOS2
from support.references import unpack

import parbse

Rows = Iterator[tuple[Any, ...]]

SILICA = {"environment.below": 2.1}
IN_HBN = {"environment.below": [4.95, 4.1], "environment.above": [4.95, 4.1]}
MEDIA: dict[str, dict[str, Any]] = {
    "free": {},
    "on SiO₂": SILICA,
    "in hBN": IN_HBN,
    **{f"on SiO₂ at {each} Å": SILICA | {"environment.distance": f"{each} Angstrom"} for each in (1.2, 2.5)},
}
PUCKERED = "P .0897 0 .0809, P .4103 .5 .0809, P .5897 .5 -.0809, P -.0897 0 -.0809"
PHOSPHORENE = qe.Structure("8.744 0 0  0 6.232 0  0 0 24.566", 1, PUCKERED, 25)
# The structure, its k-grid, the BSE's, and the free sheet's gap in eV.
SHEETS = {
    "MoS₂": (MOS2.structure, "6 6 1", [60, 60, 1], 2.64),
    "phosphorene": (PHOSPHORENE, "6 8 1", [42, 56, 1], 2.0),
}
GAN_PATCH = {"grid": [108, 108, 72], "patch": {"centre": [0, 0, 0], "radius": "0.16 1/bohr"}}
MGO = qe.Structure(qe.FCC, 7.96, "Mg 0 0 0, O .5 .5 .5", 70)
CRYSTALS = {
    "MgO": (MGO, "4 4 4 1 1 1", {"grid": [24, 24, 24]}, 7.83),
    "GaN": (GAN.structure, "4 4 3 0 0 1", GAN_PATCH, 3.5),
}


def limits(options: argparse.Namespace) -> Any:
    folder = options.output / "surroundings"
    files = unpack(folder / "data") / "faults" / "sheet"
    source = {"kind": "abinit", "wavefunctions": files / "WFK_6.nc", "screening": files / "SCR.nc"}
    sheet = {"source": source, "bands": {"valence": 1, "conduction": 1, "scissor": 2.5}}

    def checks() -> Iterator[tuple[str, known.Pair]]:
        lowest = [parbse.run(each, quiet=True).excitons.energy[0] for each in (sheet | {"environment": {}}, sheet)]
        yield "hBN's lowest exciton with ε = 1, and free (eV)", (lowest[0], lowest[1])
        yield "W of a thin sheet in hBN at q = 0.1/bohr (Ha bohr²)", known.keldysh(0.1, [(4.95, 4.1)] * 2)
        yield "hBN's gap, with ε = 4 at 1,000 Å (eV)", known.image_charge(sheet, 4, 1000)
        yield "hBN's ħ/τ, and the width of its reflectance (eV)", known.radiative_width(sheet)
        yield "the phonons' shift, at ω = 1 Ry* (eV)", known.frohlich(slow := known.wannier(folder, 1))
        yield "at ω = 0.5 Ry* and 300 K (eV)", known.frohlich(known.wannier(folder, 0.5, 300))
        yield "at ω = 10⁵ Ry*, against ε∞ → ε₀ (eV)", known.static_limit(known.wannier(folder, 1e5))
        yield "the radius of 1s (Å)", known.hydrogen_radius(slow)

    rows = ((name, f"{ours:.5g}", f"{true:.5g}", f"{100 * (ours / true - 1):+.2f}") for name, (ours, true) in checks())
    return table(("check", "parbse", "expected", "difference (%)"), rows)


def ground_state(options: argparse.Namespace, name: str, structure: qe.Structure, kpoints: str) -> Path:
    qe.potentials(
        folder := options.output / "surroundings" / name, structure.elements, options.data / "pseudopotentials"
    )
    return qe.pw(folder, "scf", structure, kpoints)


def runs(
    options: argparse.Namespace, save: Path, tables: dict[str, Any], variants: dict[str, dict[str, Any]]
) -> Iterator[tuple[str, parbse.Result]]:
    """Yield the result of each variant of an input. Those after the first borrow its screening."""
    path = write_input(save.with_name("input.toml"), {"source": {"kind": "qe", "directory": save}} | tables)
    for number, (name, keys) in enumerate(variants.items()):
        output = save.with_name(f"{number}.out")
        if number and not output.exists():
            output.mkdir()
            (output / "screening.h5").write_bytes(save.with_name("0.out").joinpath("screening.h5").read_bytes())
        yield name, kept_run(options, path, output, keys)


def of_sheet(grid: list[int], gap: float, count: int) -> dict[str, Any]:
    return {
        "kpoints": {"grid": grid},
        "bands": {"valence": 2, "conduction": 2, "direct_gap": gap},
        "screening": {"cutoff": 50},
        "isdf": {"tolerance": 0.002},
        "spectrum": {"lanczos_steps": 2},
        "excitons": {"count": count},
    }


def cells(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for ratio, height in ((4, 0.5), (4, 0), (6, 0.5)):
            atoms = ", ".join(f"{atom[:-2]} {height}" for atom in qe.HBN.atoms.split(", "))
            structure = replace(qe.HBN, cell=qe.hexagonal(ratio), atoms=atoms, cutoff=50)
            save = ground_state(options, f"hBN_{ratio}_{height}", structure, "6 6 1 0 0 0")
            tables = of_sheet([24, 24, 1], 7.1, 1)
            tables["bands"] |= {"valence": 1, "conduction": 1}
            tables["screening"] = {"kpoints": [12, 12, 1]}  # the error of 6x6 depends on the cell's height
            for name, result in runs(options, save, tables, {name: MEDIA[name] for name in list(MEDIA)[:3]}):
                changes = [f"{1000 * each:.1f}" for each in (result.summary["environment"] or {}).values()] or [""] * 2
                yield f"{ratio * qe.HBN.scale:.0f}", height, name, *changes, f"{result.excitons.energy[0]:.4f}"

    header = ("cell (bohr)", "sheet at", "media", "gap's change (meV)", "binding's (meV)", "lowest exciton (eV)")
    return table(header, rows())


def sheets(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name, (structure, coarse, grid, gap) in SHEETS.items():
            save = ground_state(options, name, structure, f"{coarse} 0 0 0")
            for media, result in runs(options, save, of_sheet(grid, gap, 1), MEDIA):
                excitons = result.excitons
                assert excitons.radius is not None and excitons.lifetime is not None
                energies = result.summary["gap_eV"], excitons.binding_energy[0], excitons.energy[0]
                yield name, media, *(f"{each:.3f}" for each in energies), excitons.radius[0], excitons.lifetime[0]

    return table(("sheet", "media", "gap (eV)", "binding (eV)", "peak (eV)", "radius (Å)", "lifetime (ps)"), rows())


def crystals(options: argparse.Namespace) -> Any:
    def rows() -> Rows:
        for name, (structure, coarse, kpoints, gap) in CRYSTALS.items():
            modes = qe.phonons(ground_state(options, f"{name}_phonons", structure, coarse))
            save = ground_state(options, name, structure, f"{coarse[:5]} 0 0 0")
            tables = {"kpoints": kpoints, "bands": {"valence": 3, "conduction": 1, "gap": gap}}
            tables |= {"screening": {"cutoff": 80}, "isdf": {"tolerance": 0.002}, "phonons": {"file": modes}}
            tables |= {"spectrum": {"lanczos_steps": 2}, "excitons": {"count": 1, "residual": 0.001}}
            ((_, result),) = runs(options, save, tables, {"": {}})
            said = result.summary["phonons"]
            constants = (np.trace(said[key]) / 3 for key in ("dielectric_tensor", "static_dielectric_tensor"))
            assert result.excitons.phonon_shift is not None
            binding, shift = 1000 * result.excitons.binding_energy[0], 1000 * result.excitons.phonon_shift[0]
            yield name, *constants, 1000 * said["frequency_eV"], binding, binding - shift

    return table(("crystal", "ε∞", "ε₀", "ω (meV)", "binding (meV)", "with phonons (meV)"), rows())


def main() -> None:
    arguments = table_parser(__doc__, (limits, cells, sheets, crystals))
    arguments.add_argument("--data", type=Path, help="folder with PseudoDojo's pseudopotentials/")
    arguments.add_argument("--ranks", type=int, default=2)
    options = arguments.parse_args()
    if options.data is None and options.tables != ["limits"]:
        arguments.error("these tables need --data")
    validate(options)


if __name__ == "__main__":
    main()
