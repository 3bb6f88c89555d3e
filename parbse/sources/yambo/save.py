"""SAVE/ns.db1, which has the units and the crystal of Yambo's other databases. Even counts are floats there."""

from pathlib import Path

import numpy as np

from parbse.crystal.comparison import check_same_crystal
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.sources.arrays import ArrayFile
from parbse.states.crystal import Crystal
from parbse.units import HARTREE

SAME_RUN = 0.05 / HARTREE  # band energies of one ground state, made twice on different grids, agree better


class Database(ArrayFile):
    def text(self, name: str, default: str = "") -> str:
        return self.read(name).tobytes().strip(b" \0").decode(errors="replace").lower() if name in self else default

    def check_spin(self, crystal: Crystal) -> None:
        if np.any(self.read("SPIN_VARS") != (1 + abs(crystal.states.channel), crystal.states.components)):
            raise InputError(
                f"{self.role}: {self.name} and {crystal.states.name} are from runs that differ in their treatment of "
                "spin. Check the path."
            )


class Save(Database):
    """The ns.db1 of the run that wrote `database`, checked to be of the orbitals' crystal and ground state."""

    def __init__(self, database: Database, folder: Path, crystal: Crystal) -> None:
        self.path = save_beside(folder)
        if not self.path.exists():
            raise InputError(f"{database.role}: {database.name} needs {self.path}, which has its units. Copy it there.")
        super().__init__(self.path, database.role)
        database.check_spin(crystal)
        dimensions, self._lattice = self.read("DIMENSIONS"), crystal.lattice
        if database.read("SERIAL_NUMBER")[0] != dimensions[0]:
            raise InputError(
                f"{database.role}: {database.name} and {self.path} come from different runs: their serial numbers "
                "differ. Keep each database beside its own SAVE folder."
            )
        counts, vectors = np.rint(self.read("N_ATOMS")).astype(int), self.read("LATTICE_VECTORS").T.astype(float)
        positions = np.vstack([rows[:count] for rows, count in zip(self.read("ATOM_POS"), counts, strict=True)])
        numbers = np.repeat(np.rint(self.read("atomic_numbers")).astype(int), counts)
        theirs = Lattice(vectors, positions @ np.linalg.inv(vectors), numbers)
        check_same_crystal(crystal.lattice, crystal.states.name, theirs, f"Yambo's {database.name}")

        cartesian = self.read("SYMMETRY").mT
        spatial = cartesian[: len(cartesian) // 2] if dimensions[9] else cartesian  # the rest hold time reversal
        rotations = np.rint(np.linalg.inv(vectors.T) @ spatial @ vectors.T).astype(int)
        self.symmetry = Symmetry(rotations, np.zeros((len(rotations), 3)))
        if abs(dimensions[14] - crystal.electrons) > 1e-3:
            raise _other_run(crystal, database.name, "their numbers of electrons differ")
        for channel in crystal.channels:
            energies_kn = self.read("EIGENVALUES", int(channel.states.channel < 0))
            points, bands = np.indices(energies_kn.shape).reshape(2, -1)
            kpoints = self.reduced(self.read("K-POINTS"))[points]
            check_same_run(channel, database.name, kpoints, bands + 1, energies_kn.ravel())

    def reduced(self, values_xn: np.ndarray) -> np.ndarray:
        """From Yambo's units, in which Cartesian component i is 2π value / LATTICE_PARAMETER[i]."""
        return (values_xn.T.astype(float) / self.read("LATTICE_PARAMETER")) @ self._lattice.vectors.T


def save_beside(folder: Path) -> Path:
    return folder.resolve().parent / "SAVE" / "ns.db1"


def check_same_run(
    crystal: Crystal, name: str, kpoints: np.ndarray, bands: np.ndarray, energies: np.ndarray, must_meet: bool = False
) -> None:
    """Compare Kohn-Sham energies up to just above the gap, at the k-points that both have, up to a common shift."""
    states, index, bands = crystal.states, crystal.grid.index(kpoints), bands - crystal.states.first_band
    both = (index >= 0) & (bands >= 0) & (bands < min(states.trusted, states.occupied + 4))
    differences = states.energies_kn[crystal.unfolding.parent[index[both]], bands[both]] - energies[both]
    if must_meet and len(differences) < 2:
        raise InputError(
            f"{name} shares no k-point with {states.name}. Keep it beside its SAVE, which has its crystal."
        )
    if len(differences) and not (spread := np.ptp(differences) / 2) < SAME_RUN:
        raise _other_run(crystal, name, f"their band energies differ by up to {spread * HARTREE:.2g} eV")


def _other_run(crystal: Crystal, name: str, evidence: str) -> InputError:
    return InputError(
        f"Yambo's {name} and {crystal.states.name} come from different runs: {evidence}. "
        "Use databases made from the same ground state."
    )
