"""SAVE/ns.db1, which has the units and the crystal of Yambo's other databases. It stores counts as floats."""

from pathlib import Path

import numpy as np

from parbse.crystal.comparison import check_same_crystal
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.sources.arrays import ArrayFile
from parbse.states.crystal import Crystal
from parbse.units import HARTREE

SAME_RUN = 0.05 / HARTREE  # two runs of one ground state agree better than this, even on different grids


class Database(ArrayFile):
    """Any of Yambo's netCDF files."""

    def text(self, name: str, default: str = "") -> str:
        """Return a text variable in lower case, or the default if the file lacks it."""
        return self.read(name).tobytes().strip(b" \0").decode(errors="replace").lower() if name in self else default

    def check_spin(self, crystal: Crystal) -> None:
        """Refuse a database that has other numbers of spin channels and spinor components than the orbitals."""
        if np.any(self.read("SPIN_VARS") != (1 + abs(crystal.states.channel), crystal.states.components)):
            raise InputError(
                f"{self.role}: {self.name} and {crystal.states.name} are from runs that differ in their treatment of "
                "spin. Check the path."
            )


class Save(Database):
    """The ns.db1 of the run that wrote `database`, checked to be of the orbitals' crystal and ground state.

    With `may_be_scalar`, a database of a run without spin serves spinors too, as it does in Yambo. It may lie beside
    its own SAVE, or beside that of the spinors.
    """

    def __init__(self, database: Database, folder: Path, crystal: Crystal, may_be_scalar: bool = False) -> None:
        self.path = save_beside(folder)
        if not self.path.exists():
            raise InputError(f"{database.role}: {database.name} needs {self.path}, which has its units. Copy it there.")
        super().__init__(self.path, database.role)
        self._lattice = crystal.lattice
        dimensions = self.read("DIMENSIONS")
        components = round(dimensions[11])
        scalar_for_spinors = may_be_scalar and crystal.states.components == 2 and all(database.read("SPIN_VARS") == 1)
        if not scalar_for_spinors:
            database.check_spin(crystal)
        self.warnings: tuple[str, ...] = ()
        if scalar_for_spinors and components == 2:
            self.warnings = (
                f"{database.name} is from a run without spin, and lies beside the SAVE of another run, so nothing "
                "shows that it is of this crystal. Keep it beside its own SAVE folder to have that checked.",
            )
        elif database.read("SERIAL_NUMBER")[0] != dimensions[0]:
            raise InputError(
                f"{database.role}: {database.name} and {self.path} come from different runs: their serial numbers "
                "differ. Keep each database beside its own SAVE folder."
            )
        theirs = self._crystal_structure()
        check_same_crystal(crystal.lattice, crystal.states.name, theirs, f"Yambo's {database.name}")

        cartesian = self.read("SYMMETRY").mT
        spatial = cartesian[: len(cartesian) // 2] if dimensions[9] else cartesian  # the rest hold time reversal
        rotations = np.rint(np.linalg.inv(theirs.vectors.T) @ spatial @ theirs.vectors.T).astype(int)
        self.symmetry = Symmetry(rotations, np.zeros((len(rotations), 3)))
        if abs(dimensions[14] - crystal.electrons) > 1e-3:
            raise _other_run(crystal, database.name, "their numbers of electrons differ")
        if components == crystal.states.components:  # spin-orbit coupling moves bands too far to compare them
            self._check_energies(crystal, database.name)

    def _crystal_structure(self) -> Lattice:
        """Return Yambo's cell and atoms.

        Yambo takes an element from the label of its species, so that "C1" has the atomic number 0. An atom whose
        number the crystal does not have is therefore compared by its position alone.
        """
        counts = np.rint(self.read("N_ATOMS")).astype(int)
        vectors = self.read("LATTICE_VECTORS").T.astype(float)
        cartesian = np.vstack([rows[:count] for rows, count in zip(self.read("ATOM_POS"), counts, strict=True)])
        positions = cartesian @ np.linalg.inv(vectors)
        numbers = np.repeat(np.rint(self.read("atomic_numbers")).astype(int), counts)
        ours = self._lattice
        if len(ours.positions):
            for atom in np.flatnonzero(~np.isin(numbers, ours.atomic_numbers)):
                offsets = ours.positions - positions[atom]
                numbers[atom] = ours.atomic_numbers[np.argmin(np.abs(offsets - np.rint(offsets)).max(axis=1))]
        return Lattice(vectors, positions, numbers)

    def _check_energies(self, crystal: Crystal, name: str) -> None:
        """Refuse a SAVE whose band energies are not those of the orbitals."""
        for channel in crystal.channels:
            energies_kn = self.read("EIGENVALUES", int(channel.states.channel < 0))
            points, bands = np.indices(energies_kn.shape).reshape(2, -1)
            kpoints = self.reduced(self.read("K-POINTS"))[points]
            check_same_run(channel, name, kpoints, bands + 1, energies_kn.ravel())

    def reduced(self, values_xn: np.ndarray) -> np.ndarray:
        """Return vectors in reduced coordinates, as rows.

        In Yambo's units, Cartesian component i is 2π value / LATTICE_PARAMETER[i].
        """
        return (values_xn.T.astype(float) / self.read("LATTICE_PARAMETER")) @ self._lattice.vectors.T


def save_beside(folder: Path) -> Path:
    """Return the path of the ns.db1 that belongs to the databases in a folder."""
    return folder.resolve().parent / "SAVE" / "ns.db1"


def check_same_run(
    crystal: Crystal, name: str, kpoints: np.ndarray, bands: np.ndarray, energies: np.ndarray, must_meet: bool = False
) -> None:
    """Refuse Kohn-Sham energies that differ from the crystal's by more than a common shift.

    Bands up to just above the gap are compared, at the k-points that both have. With `must_meet`, having no k-point in
    common is refused too.
    """
    states = crystal.states
    index = crystal.grid.index(kpoints)
    bands = bands - crystal.states.first_band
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
