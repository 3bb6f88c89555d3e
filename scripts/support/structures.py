"""Structures as users bring them, on which the errors of `parbse converge` are tested."""

from typing import NamedTuple

from ase import Atoms
from ase.build import bulk, graphene
from ase.spacegroup import crystal

# Flags of `parbse converge` with which a run with everything raised is still affordable.
CHEAPER = ("--set=spectrum.broadening=0.3", "--set=excitons.count=1")
LOOSER = ("--tolerance=20meV", "--spectrum-tolerance=10%")
LOOSEST = ("--tolerance=50meV", "--spectrum-tolerance=10%")


class Candidate(NamedTuple):
    name: str
    atoms: Atoms
    file: str  # its name tells the format
    gap: float  # eV. It only places the spectrum, and is no reference.
    table: str = "."  # the folder of its potentials
    flags: tuple[str, ...] = CHEAPER


# A model with ten atoms: two molecules of methane in hexagonal close packing, each with a bond along the axis.
METHANE = crystal(
    ["C", "H", "H"],
    [(1 / 3, 2 / 3, 0.25), (1 / 3, 2 / 3, 0.25 + 1.09 / 6.0), (0.173, 0.827, 0.25 - 1.09 / 18.0)],
    spacegroup=186,
    cellpar=[3.7, 3.7, 6.0, 90, 90, 120],
)
# A model with the fewest atoms that a monoclinic insulator can have: rock salt, sheared.
SHEARED = bulk("LiCl", "rocksalt", 5.13)
SHEARED.set_cell(SHEARED.cell @ [[1, 0.03, 0.05], [0.03, 1, 0.05], [0.05, 0.05, 1.02]], scale_atoms=True)

# The rules of `parbse converge` were chosen on the first five, and not on the others.
CRYSTALS = [
    Candidate("silicon", bulk("Si", "diamond", 5.431, cubic=True), "Si.cif", 1.2),
    Candidate("MgO", bulk("MgO", "rocksalt", 4.212), "MgO.xyz", 7.8),
    Candidate("diamond", bulk("C", "diamond", 3.567), "C.cif", 5.5),
    Candidate("LiH", bulk("LiH", "rocksalt", 4.08, cubic=True), "POSCAR", 5.0, "sg15"),
    Candidate("methane", METHANE, "CH4.cif", 12.0, "sg15", CHEAPER + LOOSEST),
    Candidate("NaCl", bulk("NaCl", "rocksalt", 5.64), "NaCl.cif", 8.8, "sg15"),
    Candidate("monoclinic-LiCl", SHEARED, "POSCAR", 9.0, "sg15", CHEAPER + LOOSER),
    Candidate("cubic-BN", bulk("BN", "zincblende", 3.615), "BN.cif", 6.4, flags=CHEAPER + LOOSER),
    Candidate("BeO", bulk("BeO", "wurtzite", 2.698, c=4.38, u=0.378), "BeO.cif", 10.6, "sg15", CHEAPER + LOOSER),
    Candidate("SiC-sheet", graphene("SiC", 3.09, vacuum=6), "SiC.xyz", 4.0, flags=CHEAPER + LOOSER),
]
FORMATS = [
    Candidate("argon", bulk("Ar", "fcc", 5.26, cubic=True), "Ar.cif", 14.2, "sg15", flags=()),
    Candidate("LiF", bulk("LiF", "rocksalt", 4.03, cubic=True), "POSCAR", 14.2, "sg15", flags=()),
    Candidate("hBN", graphene("BN", 2.504, vacuum=6), "ultrasoft.save", 7.0, flags=()),
]
