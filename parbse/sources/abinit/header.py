"""The header that ABINIT writes into all its netCDF files."""

from pathlib import Path

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.sources.arrays import ArrayFile

# The array by which each kind of file is known. The order matters: a WFK file also has the array of an EVK file.
_KINDS = {
    "WFK": "coefficients_of_wavefunctions",
    "SCR": "inverse_dielectric_function",
    "EVK": "h1_matrix_elements",
}


class AbinitFile(ArrayFile):
    """An ABINIT file with its lattice and symmetry. It is refused unless it is of `kind`: WFK, SCR or EVK."""

    def __init__(self, path: Path, role: str, kind: str) -> None:
        super().__init__(path, role)
        found = next((name for name, array in _KINDS.items() if array in self), None)
        if found != kind:
            what = f"is ABINIT's {found} file" if found else "is another kind of file"
            raise InputError(f"{role} must be ABINIT's {kind} file, but {self.name} {what}. Are paths swapped?")
        self.lattice = Lattice(
            self.read("primitive_vectors"),
            self.read("reduced_atom_positions"),
            np.rint(self.read("atomic_numbers")[self.read("atom_species") - 1]).astype(int),
        )
        if not (np.isfinite(self.lattice.vectors).all() and 1e-3 < self.lattice.volume < 1e12):
            raise InputError(f"{role}: the lattice in {self.name} is damaged. Compute or copy the file again.")
        self.symmetry = Symmetry(
            self.read("reduced_symmetry_matrices").transpose(0, 2, 1).astype(int),
            self.read("reduced_symmetry_translations"),
        )
        self.flips_s = self.read("symafm") < 0  # the operations that exchange the spins of an antiferromagnet
