"""Problem files on any k-grid: a diamond-like one from an empirical pseudopotential, and two parabolic bands.

The first has the shape of examples/diamond13 (4 + 10 bands, 15 G-vectors in W), and takes seconds to make. They
also show how another code writes a problem file with h5py alone.
"""

import itertools
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.linalg

from parbse.crystal.lattice import KGrid, Lattice, Shape
from parbse.crystal.symmetry import Symmetry
from parbse.units import HARTREE

SIDE = 6.746
LATTICE = Lattice(SIDE / 2 * (1 - np.eye(3)), np.array([[1, 1, 1], [-1, -1, -1]]) / 8, np.array([6, 6]))
FORM_FACTORS = {3: -0.40, 8: 0.17, 11: 0.066}  # Ha, by |G|² in units of (2π/a)²
BANDS = 16
MASS, CONSTANT = 0.2, 10.0  # of the hydrogenic crystal
RYDBERG = HARTREE * MASS / (2 * CONSTANT**2)
INPUT = """\
[source]
kind = "hdf5"
file = "{name}"

[bands]
valence = 4
conduction = 10

[screening]
dielectric_constant = 5.7
cutoff = "2 Ha"

[spectrum]
range = [0, 25]
"""


def space_group() -> Symmetry:
    rotations, translations = [], []
    to_reduced = np.linalg.inv(LATTICE.vectors.T)
    for order, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        rotation = np.rint(to_reduced @ (np.eye(3)[list(order)] * signs) @ LATTICE.vectors.T).astype(int)
        # An even number of sign changes keeps each atom on its own sublattice.
        translations.append(LATTICE.positions[int(np.prod(signs) < 0)] - rotation @ LATTICE.positions[0])
        rotations.append(rotation)
    return Symmetry(np.array(rotations), np.array(translations))


def write_synthetic(folder: Path, shape: Shape, cutoff: float = 12.0) -> Path:
    """Write the problem file and its input, unless they exist, and return the input's path."""
    stem = folder / f"synthetic_{KGrid(shape)}"
    if stem.with_suffix(".toml").exists():
        return stem.with_suffix(".toml")
    symmetry, radius = space_group(), np.sqrt(2 * cutoff)
    kpoints = LATTICE.shortest(symmetry.irreducible(KGrid(shape)))
    sphere = LATTICE.sphere(radius + LATTICE.length(kpoints).max())
    differences = sphere[:, None] - sphere
    shells = np.rint((LATTICE.length(differences) * SIDE / (2 * np.pi)) ** 2)
    potential = sum(value * (shells == shell) for shell, value in FORM_FACTORS.items())
    potential = potential * np.cos(2 * np.pi * differences @ LATTICE.positions[0])
    bases = [np.flatnonzero(LATTICE.length(k + sphere) < radius) for k in kpoints]

    width = max(map(len, bases))
    energies, vectors = np.zeros((len(kpoints), BANDS)), np.zeros((len(kpoints), width, 3), np.int16)
    coefficients = np.zeros((len(kpoints), BANDS, width), np.complex64)
    for index, (k, basis) in enumerate(zip(kpoints, bases, strict=True)):
        hamiltonian = potential[np.ix_(basis, basis)] + np.diag(LATTICE.length(k + sphere[basis]) ** 2 / 2)
        energies[index], states = scipy.linalg.eigh(hamiltonian, subset_by_index=(0, BANDS - 1))
        vectors[index, : len(basis)], coefficients[index, :, : len(basis)] = sphere[basis], states.T

    folder.mkdir(parents=True, exist_ok=True)
    with h5py.File(stem.with_suffix(".h5"), "w") as file:
        file.attrs.update(format="parbse-problem", format_version=1)
        file.create_group("crystal").update(
            lattice=LATTICE.vectors,
            positions=LATTICE.positions,
            atomic_numbers=LATTICE.atomic_numbers,
            rotations=symmetry.rotations,
            translations=symmetry.translations,
        )
        file.create_group("orbitals").update(
            grid=shape,
            kpoints=kpoints,
            energies=energies,
            occupied=4,
            counts=list(map(len, bases)),
            gvectors=vectors,
            coefficients=coefficients,
        )
    stem.with_suffix(".toml").write_text(INPUT.format(name=f"{stem.name}.h5"))
    return stem.with_suffix(".toml")


def hydrogenic(path: Path, side: int, reach: float) -> dict[str, Any]:
    """Two parabolic bands on a patch of side³ points, whose excitons are hydrogen's with a Rydberg of `RYDBERG` eV.

    `reach` is the patch's radius times the Bohr radius. The file holds only the irreducible points of the patch.
    """
    cell, mass, constant = 8.0, MASS, CONSTANT
    radius = reach * mass / constant
    cells_kx = np.indices((int(radius * cell * side / (2 * np.pi)) + 2,) * 3).reshape(3, -1).T
    kpoints = cells_kx[np.all(np.diff(cells_kx) >= 0, axis=1)] / side
    kinetic_k = np.sum((2 * np.pi / cell * kpoints) ** 2, axis=1) / (2 * mass)
    orders, signs = itertools.permutations(range(3)), list(itertools.product((1, -1), repeat=3))
    rotations = np.array([np.diag(sign)[list(order)] for order in orders for sign in signs])
    arrays = {
        "crystal/lattice": cell * np.eye(3),
        "crystal/rotations": rotations,
        "crystal/translations": np.zeros((len(rotations), 3)),
        "crystal/electrons": 1e6,  # so dense that the model's ε does not depend on q
        "orbitals/grid": (side,) * 3,
        "orbitals/kpoints": kpoints,
        "orbitals/energies": np.column_stack([-kinetic_k / 2, 0.1 + kinetic_k / 2]),
        "orbitals/occupied": 1,
        "orbitals/gvectors": np.vstack([np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)]),
        "orbitals/coefficients": np.tile([[1 + 0j] + [0] * 6, [0] + [6**-0.5] * 6], (len(kpoints), 1, 1)),
    }
    with h5py.File(path, "w") as file:
        file.attrs.update(format="parbse-problem", format_version=1)
        file.update(arrays)
    return {
        "source": {"kind": "hdf5", "file": path},
        "kpoints": {"patch": {"centre": [0, 0, 0], "radius": f"{radius} 1/bohr"}},
        "screening": {"dielectric_constant": constant, "cutoff": 1},
        "kernel": {"interaction": "triplet"},
        "isdf": {"points": {"vv": 1, "cc": 1}},
        "spectrum": {"lanczos_steps": 1},
        "excitons": {"count": 5, "residual": 2e-4},
    }
