"""Whether two files describe the same crystal."""

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.errors import InputError


def check_same_crystal(mine: Lattice, my_name: str, theirs: Lattice, their_name: str) -> None:
    """Refuse two files whose cells differ, or whose atoms differ if both list them."""
    atoms = len(mine.positions) and len(theirs.positions)
    if atoms and not np.array_equal(np.sort(mine.atomic_numbers), np.sort(theirs.atomic_numbers)):
        difference = "atoms"
    elif not np.allclose(mine.vectors, theirs.vectors, rtol=0, atol=1e-4):
        difference = "lattice vectors"
    elif atoms and not all(_has_atom(theirs, *atom) for atom in zip(mine.atomic_numbers, mine.positions, strict=True)):
        difference = "atomic positions"
    else:
        return
    raise InputError(
        f"{my_name} and {their_name} describe different crystals: their {difference} differ. "
        "Use files made from the same ground state."
    )


def _has_atom(lattice: Lattice, number: int, position: np.ndarray) -> bool:
    offset = lattice.positions[lattice.atomic_numbers == number] - position
    return bool(np.any(np.abs(offset - np.rint(offset)).max(axis=1) < 1e-4))
