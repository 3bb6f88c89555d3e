"""The primitive cell of a structure, with room around a sheet, a chain or a molecule."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import spglib
from ase import Atoms

from parbse.coulomb.bare import Coulomb
from parbse.crystal.bases import reducing
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.crystal.vacuum import Material
from parbse.errors import InputError
from parbse.units import BOHR

# The Coulomb cutoff needs a cell twice as wide as the material. These bohr are added for the orbitals' tails, by the
# number of periodic directions. A vacuum in two or three directions costs more, and gets less.
ROOM = {0: 14.0, 1: 14.0, 2: 18.0}
LOWEST_POLAR = 22.0  # bohr; a polar sheet needs pw.x's 2D Coulomb cutoff, which refuses a cell of less height
FIRST_VACUUM = 10.0  # Å on each side, where a structure has no period


@dataclass(frozen=True, eq=False)
class Cell:
    """Atoms in a cell, whose last vector is normal to a sheet or along a chain, and points along z."""

    lattice: Lattice
    spin_t: np.ndarray  # the sign of each atom's moment
    dimension: int
    rotation_xx: np.ndarray  # takes Cartesian vectors of the given structure to those of this cell
    symmetry: Symmetry
    group: str = ""  # the space group's symbol, or a molecule's or a chain's point group in its box

    @property
    def periodic_x(self) -> np.ndarray:
        """Return along which lattice vectors the material extends."""
        return np.array([self.dimension >= 2, self.dimension >= 2, self.dimension in (1, 3)])

    @property
    def is_polar_sheet(self) -> bool:
        """Say whether this is a sheet whose two faces differ."""
        return self.dimension == 2 and not np.any(self.symmetry.rotations[:, 2, 2] < 0)


def primitive_cell(atoms: Atoms, tolerance: float) -> Cell:
    """Return the primitive cell, in an orientation in which pw.x finds its symmetry.

    Atoms within `tolerance` Å of a more symmetric arrangement are moved onto it.
    """
    atoms = atoms.copy()
    if not atoms.pbc.all():
        atoms.cell[~atoms.pbc] = 0
        atoms.center(FIRST_VACUUM, axis=np.flatnonzero(~atoms.pbc).tolist())
    lattice = Lattice(atoms.cell.array / BOHR, atoms.get_scaled_positions(), atoms.numbers)
    given = _with_room(Cell(lattice, atoms.get_initial_magnetic_moments().astype(int), 3, np.eye(3), Symmetry()))
    cell = _with_room(_standardised(given, tolerance))
    found = _dataset(cell, tolerance)
    group = f"{found.international} (number {found.number})" if cell.dimension > 1 else found.pointgroup
    return replace(cell, symmetry=Symmetry(found.rotations.astype(int), found.translations), group=group)


def _standardised(cell: Cell, tolerance: float) -> Cell:
    """Return the primitive cell. It keeps the given Cartesian axes, unless pw.x would miss its symmetry in those."""
    turn_xx = _dataset(cell, tolerance).std_rotation_matrix
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = spglib.standardize_cell(_for_spglib(cell), to_primitive=True, symprec=tolerance / BOHR)
    assert found is not None  # the same search has just succeeded
    vectors, positions, type_t = map(np.array, found)
    number_t, spin_t = np.divmod(type_t, 3)
    standard = replace(cell, lattice=Lattice(vectors, positions, number_t), spin_t=spin_t - 1)
    back_xx = _snapped(turn_xx) if np.allclose(_snapped(turn_xx), turn_xx, atol=1e-3) else turn_xx
    as_given = replace(standard, lattice=Lattice(vectors @ back_xx, positions, number_t))
    if _known_to_pw(Symmetry(_dataset(standard, tolerance).rotations).cartesian(as_given.lattice)):
        return as_given
    return replace(standard, rotation_xx=turn_xx @ cell.rotation_xx)


def _snapped(rotations: np.ndarray) -> np.ndarray:
    """Return the entries moved to the nearest cosine of a multiple of 30°."""
    return np.cos(np.pi / 6 * np.rint(6 / np.pi * np.arccos(rotations.clip(-1, 1)))).round(15)


def _known_to_pw(rotations_sxx: np.ndarray) -> bool:
    """Say whether pw.x tries all these rotations: those of a cube along the axes, and of a hexagon around z."""
    cubic_s = np.all(np.abs(rotations_sxx - np.rint(rotations_sxx)) < 1e-8, axis=(1, 2))
    around_z_s = np.abs(np.abs(rotations_sxx[:, 2, 2]) - 1) < 1e-8
    sixfold_s = np.abs(2 * rotations_sxx[:, 0, 0] - np.rint(2 * rotations_sxx[:, 0, 0])) < 1e-8
    return bool(np.all(cubic_s | (around_z_s & sixfold_s)))


def _dataset(cell: Cell, tolerance: float) -> spglib.SpglibDataset:
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            found = spglib.get_symmetry_dataset(_for_spglib(cell), symprec=tolerance / BOHR)
    except Exception:  # spglib either raises or returns None, by its version
        found = None
    if found is None:
        raise InputError(f"spglib finds no space group within {tolerance:g} Å. Try another --symmetry-tolerance.")
    return found


def _for_spglib(cell: Cell) -> tuple[list[list[float]], list[list[float]], list[int]]:
    """Return the cell with a type for each atom that tells both its element and its spin."""
    lattice = cell.lattice
    return lattice.vectors.tolist(), lattice.positions.tolist(), (3 * lattice.atomic_numbers + cell.spin_t + 1).tolist()


def _with_room(cell: Cell) -> Cell:
    """Return a bulk crystal as it is. Turn any other material to the axes, and centre it in a vacuum of due size."""
    lattice = cell.lattice
    material = Material.of_atoms(lattice)
    if (dimension := len(material.periodic)) == 3:
        return replace(cell, dimension=3)
    frame_xx = _frame(Coulomb(lattice, material.periodic))
    turned = replace(cell, dimension=dimension, rotation_xx=frame_xx @ cell.rotation_xx)
    vacuum_x = ~turned.periodic_x
    points_tx = material.points @ lattice.vectors @ frame_xx.T
    points_tx -= vacuum_x * (points_tx.min(axis=0) + points_tx.max(axis=0)) / 2
    vectors = np.diag(2 * np.ptp(points_tx, axis=0).round(3) + ROOM[dimension])
    if dimension == 2 and vectors[2, 2] > ROOM[2]:
        vectors[2, 2] = max(vectors[2, 2], LOWEST_POLAR)
    periods_ix = material.periodic @ lattice.vectors @ frame_xx.T
    vectors[~vacuum_x] = reducing(periods_ix) @ periods_ix * ~vacuum_x
    if np.linalg.det(vectors) < 0:
        vectors[np.argmin(vacuum_x)] *= -1
    return replace(turned, lattice=Lattice(vectors, points_tx @ np.linalg.inv(vectors), lattice.atomic_numbers))


def _frame(coulomb: Coulomb) -> np.ndarray:
    """Return the rotation that puts a sheet's normal or a chain's axis along z. It keeps other axes where it can."""
    if coulomb.dimension == 0:
        return np.eye(3)
    if coulomb.dimension == 2:
        return np.vstack([coulomb.axes, np.cross(*coulomb.axes)])
    (axis,) = coulomb.axes
    across_xx = np.eye(3) - coulomb.projector
    first = across_xx[np.argmax(np.diagonal(across_xx).round(9))]
    first = first / np.linalg.norm(first)
    return np.array([first, np.cross(axis, first), axis])
