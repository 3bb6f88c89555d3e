"""Problem files on any k-grid: two crystals from empirical pseudopotentials, and two parabolic bands.

Diamond has the shape of examples/diamond13 (4 + 10 bands, 15 G-vectors in W), and takes seconds to make. The
writers also show how another code writes a problem file with h5py alone.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.linalg

from parbse.crystal.lattice import Lattice, Shape
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.kpoints.unfolding import irreducible
from parbse.units import HARTREE

SIDE = 6.746  # of diamond
FORM_FACTORS = {3: -0.40, 8: 0.17, 11: 0.066}  # Ha, by |G|² in units of (2π/a)²
WELL = 1.0  # bohr: the width of the perovskite's Gaussian wells
MASS = 0.2  # of the hydrogenic crystal
CONSTANT = 10.0  # its dielectric constant
RYDBERG = HARTREE * MASS / (2 * CONSTANT**2)
INPUT = """\
[source]
kind = "hdf5"
file = "{name}"

[bands]
valence = {occupied}
conduction = {empty}

[screening]
dielectric_constant = 5.7
cutoff = "2 Ha"

[spectrum]
range = [0, 25]
"""


@dataclass(frozen=True, eq=False)
class Synthetic:
    name: str
    lattice: Lattice
    symmetry: Symmetry
    form_factor: Callable[[np.ndarray, int], np.ndarray]  # of an atom in Ha, by |G| and atomic number
    cutoff: float  # Ha
    occupied: int
    empty: int  # in the window; the file has two more

    def potential(self, vectors_gx: np.ndarray) -> np.ndarray:
        """Return the potential's Fourier coefficients, which are real since the origin is a centre of inversion."""
        lattice = self.lattice
        length = lattice.length(vectors_gx)
        total = np.zeros(vectors_gx.shape[:-1])
        for position, number in zip(lattice.positions, lattice.atomic_numbers, strict=True):
            total += self.form_factor(length, number) * np.cos(2 * np.pi * vectors_gx @ position)
        return total


def _diamond() -> Synthetic:
    lattice = Lattice(SIDE / 2 * (1 - np.eye(3)), np.array([[1, 1, 1], [-1, -1, -1]]) / 8, np.array([6, 6]))
    rotations = []
    translations = []
    to_reduced = np.linalg.inv(lattice.vectors.T)
    for order, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        rotation = np.rint(to_reduced @ (np.eye(3)[list(order)] * signs) @ lattice.vectors.T).astype(int)
        # An even number of sign changes keeps each atom on its own sublattice.
        translations.append(lattice.positions[int(np.prod(signs) < 0)] - rotation @ lattice.positions[0])
        rotations.append(rotation)

    def form_factor(length: np.ndarray, _: int) -> np.ndarray:
        shells = np.rint((length * SIDE / (2 * np.pi)) ** 2)
        return np.sum([value / 2 * (shells == shell) for shell, value in FORM_FACTORS.items()], axis=0)

    return Synthetic(
        "synthetic", lattice, Symmetry(np.array(rotations), np.array(translations)), form_factor, 12, 4, 10
    )


def _perovskite() -> Synthetic:
    """Return the orthorhombic cell of CaTiO₃, in Pbnm. Each oxygen binds one orbital."""
    signs = np.array([[1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]])
    halves = np.array([[0, 0, 0], [0, 0, 1], [1, 1, 0], [1, 1, 1]]) / 2
    symmetry = Symmetry(np.vstack([signs, -signs])[:, None] * np.eye(3, dtype=int), np.vstack([halves, halves]))
    sites = ((20, (0.993, 0.036, 0.25)), (22, (0, 0.5, 0)), (8, (0.071, 0.484, 0.25)), (8, (0.711, 0.289, 0.037)))
    atoms = np.unique(
        [
            (*(image.round(9) % 1), number)
            for number, site in sites
            for image in symmetry.rotations @ site + symmetry.translations
        ],
        axis=0,
    )
    lattice = Lattice(np.diag([10.17, 10.29, 14.44]), atoms[:, :3], atoms[:, 3].astype(int))

    def form_factor(length: np.ndarray, number: int) -> np.ndarray:
        depth = {8: 2.2, 22: 0.5, 20: -0.5}[number]
        return -depth * (2 * np.pi * WELL**2) ** 1.5 / lattice.volume * np.exp(-((length * WELL) ** 2) / 2)

    return Synthetic("perovskite", lattice, symmetry, form_factor, 4.5, 12, 12)


DIAMOND = _diamond()
PEROVSKITE = _perovskite()


def write_synthetic(folder: Path, shape: Shape, crystal: Synthetic = DIAMOND) -> Path:
    """Write the problem file and its input, unless they exist, and return the input's path."""
    stem = folder / f"{crystal.name}_{KGrid(shape)}"
    if stem.with_suffix(".toml").exists():
        return stem.with_suffix(".toml")
    lattice = crystal.lattice
    symmetry = crystal.symmetry
    radius = np.sqrt(2 * crystal.cutoff)
    kpoints = lattice.shortest(irreducible(symmetry, KGrid(shape)))
    bands = crystal.occupied + crystal.empty + 2
    sphere = lattice.sphere(radius + lattice.length(kpoints).max())
    potential = crystal.potential(sphere[:, None] - sphere)
    bases = [np.flatnonzero(lattice.length(k + sphere) < radius) for k in kpoints]

    width = max(map(len, bases))
    energies = np.zeros((len(kpoints), bands))
    vectors = np.zeros((len(kpoints), width, 3), np.int16)
    coefficients = np.zeros((len(kpoints), bands, width), np.complex64)
    for index, (k, basis) in enumerate(zip(kpoints, bases, strict=True)):
        hamiltonian = potential[np.ix_(basis, basis)] + np.diag(lattice.length(k + sphere[basis]) ** 2 / 2)
        energies[index], states = scipy.linalg.eigh(hamiltonian, subset_by_index=(0, bands - 1))
        vectors[index, : len(basis)] = sphere[basis]
        coefficients[index, :, : len(basis)] = states.T

    folder.mkdir(parents=True, exist_ok=True)
    with h5py.File(stem.with_suffix(".h5"), "w") as file:
        file.attrs.update(format="parbse-problem", format_version=1)
        file.create_group("crystal").update(
            lattice=lattice.vectors,
            positions=lattice.positions,
            atomic_numbers=lattice.atomic_numbers,
            rotations=symmetry.rotations,
            translations=symmetry.translations,
        )
        file.create_group("orbitals").update(
            grid=shape,
            kpoints=kpoints,
            energies=energies,
            occupied=crystal.occupied,
            counts=list(map(len, bases)),
            gvectors=vectors,
            coefficients=coefficients,
        )
    stem.with_suffix(".toml").write_text(
        INPUT.format(name=f"{stem.name}.h5", occupied=crystal.occupied, empty=crystal.empty)
    )
    return stem.with_suffix(".toml")


def hydrogenic(path: Path, side: int, width: float) -> dict[str, Any]:
    """Write two parabolic bands on a patch of side³ points, whose excitons are hydrogen's with `RYDBERG` eV.

    `width` is the patch's radius times the Bohr radius. The file holds only the irreducible points of the patch.
    """
    cell = 8.0
    mass = MASS
    constant = CONSTANT
    radius = width * mass / constant
    cells_kx = np.indices((int(radius * cell * side / (2 * np.pi)) + 2,) * 3).reshape(3, -1).T
    kpoints = cells_kx[np.all(np.diff(cells_kx) >= 0, axis=1)] / side
    kinetic_k = np.sum((2 * np.pi / cell * kpoints) ** 2, axis=1) / (2 * mass)
    orders = itertools.permutations(range(3))
    signs = list(itertools.product((1, -1), repeat=3))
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
