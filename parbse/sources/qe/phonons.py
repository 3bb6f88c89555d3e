"""ph.x's dynamical matrix at Γ, with the dielectric tensor and Born's charges."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry, symmetrise
from parbse.errors import InputError
from parbse.input.text import number, read_text
from parbse.screening.phonons import LatticeModes
from parbse.units import DALTON, HARTREE

NUMBER = r"-?\d+\.\d*(?:[EeDd][-+]?\d+)?"
SAME_PLACE = 0.2  # bohr by which an atom may lie off the ground state's
SYMMETRIC = 0.02  # the share of ε₀ that may lack the crystal's symmetry
LOWEST = 1e-3 / HARTREE  # the lowest frequency that an optical mode may have


class _Matrix(NamedTuple):
    """The content of the file, in Hartree atomic units."""

    mass_t: np.ndarray
    position_tx: np.ndarray
    force_txtx: np.ndarray
    high_xx: np.ndarray  # ε∞
    charge_txx: np.ndarray  # [atom, field, displacement]


def read_phonons(path: Path, lattice: Lattice, symmetry: Symmetry) -> LatticeModes:
    """Return the polar modes in a file, and refuse one that is not of this crystal."""
    from scipy.linalg import null_space

    matrix = _read(path)
    _check_crystal(matrix, lattice, path.name)
    root_j = np.sqrt(matrix.mass_t).repeat(3)
    dynamical_jj = matrix.force_txtx.reshape(len(root_j), -1) / np.outer(root_j, root_j)
    # The sum rules: the crystal moves freely as a whole, and is neutral.
    optical_jm = null_space(np.tile(np.eye(3), len(matrix.mass_t)) * root_j)
    charge_jx = (matrix.charge_txx - matrix.charge_txx.mean(axis=0)).mT.reshape(-1, 3)
    square_m, mode_mm = np.linalg.eigh(optical_jm.T @ (dynamical_jj + dynamical_jj.T) @ optical_jm / 2)
    if square_m.min(initial=1) < LOWEST**2:
        raise InputError(
            f"{path.name} has an optical mode whose frequency is imaginary or nearly zero, so ε₀ is not defined. Relax "
            "the structure, or give phonons.static_dielectric_constant and phonons.frequency."
        )
    polarity_mx = np.sqrt(4 * np.pi / lattice.volume) * (optical_jm @ mode_mm).T @ (charge_jx / root_j[:, None])
    modes = LatticeModes.of(matrix.high_xx, np.sqrt(square_m), polarity_mx)
    static_xx = modes.static_xx
    if not np.allclose(symmetrise(static_xx, symmetry.cartesian(lattice)), static_xx, atol=SYMMETRIC * static_xx.max()):
        raise InputError(f"ε₀ from {path.name} lacks the crystal's symmetry. Run ph.x in the ground state's own cell.")
    return modes


def _read(path: Path) -> _Matrix:
    text = read_text(path)
    if not text.lstrip().startswith("Dynamical matrix file"):
        raise InputError(f"{path.name} is not a dynamical matrix as ph.x writes it. Give its fildyn, without .xml.")
    head, *blocks = re.split(r"Dynamical\s+Matrix in cartesian axes", text)
    try:
        lines = head.splitlines()
        species, atoms = map(int, lines[2].split()[:2])
        scale = _numbers(lines[2])[0]
        kinds = [line for line in lines[3:] if line.strip()]
        mass_i = np.array([number(line.rpartition("'")[2]) for line in kinds[-atoms - species : -atoms]])
        rows_tj = np.array([line.split() for line in kinds[-atoms:]], float)
        values = _numbers(blocks[0], 3 + 18 * atoms**2)
        if values[:3].any():
            raise InputError(f"{path.name} is for q = {values[:3].tolist()}. Give the file of q = 0.")
        tensor, charges = (re.split(title, text)[1:] for title in ("Dielectric Tensor:", r"Effective Charges .-.:.*"))
        if not (tensor and charges):
            raise InputError(f"{path.name} lacks ε∞ and Born's charges. Run ph.x with epsil = .true.")
        charge_txx = _numbers(charges[0], 9 * atoms).reshape(atoms, 3, 3)
        matrix = _Matrix(
            2 * mass_i[rows_tj[:, 1].astype(int) - 1],
            scale * rows_tj[:, 2:5],
            values[3::2].reshape(atoms, atoms, 3, 3).swapaxes(1, 2) / 2,
            _numbers(tensor[0], 9).reshape(3, 3),
            charge_txx if "Charges E-U" in text else charge_txx.mT,
        )
        if not (np.all(matrix.mass_t > 0) and np.linalg.eigvalsh(matrix.high_xx).min() >= 1):
            raise ValueError
    except (ValueError, IndexError):
        raise InputError(f"{path.name} is cut short or damaged. Copy it again, or run ph.x to its end.") from None
    return matrix


def _numbers(text: str, count: int | None = None) -> np.ndarray:
    """Return the first so many numbers with a decimal point. Fortran may leave no space between them."""
    found = re.findall(NUMBER, text)[:count]
    if len(found) < (count or 1):
        raise ValueError
    return np.array(list(map(number, found)))


def _check_crystal(matrix: _Matrix, lattice: Lattice, name: str) -> None:
    """Refuse atoms that no shift puts on the crystal's, and masses that were left at a placeholder."""
    from ase.data import atomic_masses

    if not len(lattice.positions):
        raise InputError(f"the source does not give its atoms, so {name} cannot be checked against it. Remove it.")
    offset_ttx = matrix.position_tx[:, None] @ np.linalg.inv(lattice.vectors) - lattice.positions
    for shift in offset_ttx[0] if len(offset_ttx) == len(lattice.positions) else ():
        distance_tt = np.linalg.norm(((offset_ttx - shift + 0.5) % 1 - 0.5) @ lattice.vectors, axis=2)
        natural_t = DALTON * atomic_masses[lattice.atomic_numbers[distance_tt.argmin(axis=1)]]
        if distance_tt.min(axis=0).max() < SAME_PLACE and np.all(np.abs(np.log(matrix.mass_t / natural_t)) < 1.15):
            return
    raise InputError(
        f"the atoms in {name} are not those of the ground state, or lack their true masses. Run ph.x for the same "
        "cell, with amass."
    )
