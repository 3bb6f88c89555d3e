"""What the problem file and the stored screening share: checked arrays, and the group `crystal`."""

from pathlib import Path

import h5py
import numpy as np

from parbse import limits
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.parallel.checksum import verify_checksums
from parbse.sources.arrays import ArrayFile

CHECKED_ATOMS = 200  # each symmetry operation is tested on at most so many atoms


class CheckedFile(ArrayFile):
    """One of parbse's own files, of a `kind` and at most of a `version`, whose arrays are checked as they are read."""

    def __init__(self, path: Path, role: str, kind: str, version: int) -> None:
        super().__init__(path, role)
        if self.attribute("format") != kind or not isinstance(self.attribute("format_version"), np.integer):
            name = kind.removeprefix("parbse-")
            raise self.invalid(f"not a {name} file: it needs the attributes format = '{kind}' and format_version")
        if self.attribute("format_version") > version:
            raise InputError(f"{self.name} was written by a later parbse than this one. Upgrade parbse.")
        with self._reporting_damage():
            verify_checksums(self._arrays)

    def expect(self, name: str, *shape: int | None) -> None:
        """Check an array's shape. None allows any length."""
        found = self.shape(name)
        if len(found) != len(shape) or any(n not in (None, m) for n, m in zip(shape, found, strict=True)):
            wanted = ", ".join("any" if n is None else str(n) for n in shape)
            raise self.invalid(f"'{name}' has shape {found}, but needs ({wanted})")

    def checked(self, name: str, *shape: int | None, default: object = None) -> np.ndarray:
        """Read a small array whole. It may be absent if it has a default."""
        if default is not None and name not in self:
            return np.asarray(default)
        self.expect(name, *shape)
        values = self.read(name)
        if values.dtype.kind not in "biuf" or not np.all(np.abs(values.astype(float)) < 1e15):
            raise self.invalid(f"'{name}' must hold finite real numbers, below 10^15")
        return values

    def lines(self, attribute: str, group: str = "/") -> tuple[str, ...]:
        return tuple(str(self.attribute(attribute, group) or "").splitlines())

    def check_rows(self, name: str, most: int) -> None:
        if name in self and self.shape(name):
            limits.check_limit(self.shape(name)[0], most, f"rows in '{name}' of {self.name}", "Check the file.")

    def vector_lists(self, group: str, count: int, width: int) -> list[np.ndarray]:
        """Return the G-vectors of each k- or q-point, from one shared list or from padded ones."""
        if len(self.shape(f"{group}/gvectors")) == 2:
            return [self.checked(f"{group}/gvectors", width, 3)] * count
        padded = self.checked(f"{group}/gvectors", count, width, 3)
        counts = self.checked(f"{group}/counts", count, default=[width] * count).astype(int)
        if counts.min() < 1 or counts.max() > width:
            raise self.invalid(f"'{group}/counts' must lie between 1 and {width}")
        return [vectors[:used] for vectors, used in zip(padded, counts, strict=True)]

    def invalid(self, fault: str) -> InputError:
        return InputError(f"{self.name}: {fault}. See the problem format in docs/formats.md.")


def read_crystal(file: CheckedFile) -> tuple[Lattice, Symmetry]:
    file.check_rows("crystal/positions", limits.ATOMS)
    positions = file.checked("crystal/positions", None, 3, default=np.zeros((0, 3)))
    numbers = file.checked("crystal/atomic_numbers", len(positions), default=np.zeros(len(positions)))
    lattice = Lattice(file.checked("crystal/lattice", 3, 3).astype(float), positions, numbers.astype(int))
    if lattice.volume < 1e-6:
        raise file.invalid("the lattice vectors span no volume")
    return lattice, read_symmetry(file, "crystal", lattice) or Symmetry()


def read_symmetry(file: CheckedFile, group: str, lattice: Lattice) -> Symmetry | None:
    if f"{group}/rotations" not in file:
        return None
    file.check_rows(f"{group}/rotations", limits.OPERATIONS)
    rotations = np.rint(file.checked(f"{group}/rotations", None, 3, 3)).astype(int)
    symmetry = Symmetry(rotations, file.checked(f"{group}/translations", len(rotations), 3).astype(float))
    cartesian = symmetry.cartesian(lattice)
    if not np.allclose(cartesian @ cartesian.mT, np.eye(3), atol=1e-4):
        raise file.invalid(f"'{group}/rotations' are not symmetries of the lattice; they may be transposed")
    distinct = np.unique(rotations, axis=0)
    members = {rotation.tobytes() for rotation in distinct}
    if not members or any((a @ b).tobytes() not in members for a in distinct for b in distinct):
        raise file.invalid(f"'{group}/rotations' must be a whole group, the identity included")
    for rotation, translation in zip(rotations, symmetry.translations, strict=True):
        offset = (lattice.positions[:CHECKED_ATOMS] @ rotation.T + translation)[:, None] - lattice.positions
        if not np.all(np.any(np.abs(offset - np.rint(offset)).max(axis=-1, initial=0) < 1e-3, axis=1)):
            raise file.invalid(f"an operation r -> S r + t in '{group}' does not map the atoms onto each other")
    return symmetry


def write_crystal(group: h5py.Group, lattice: Lattice, symmetry: Symmetry) -> None:
    group.update(lattice=lattice.vectors, positions=lattice.positions, atomic_numbers=lattice.atomic_numbers)
    group.update(rotations=symmetry.rotations, translations=symmetry.translations)


def rows(
    group: h5py.Group, name: str, dtype: type, count: int, *shape: int | None, compact: bool = True
) -> h5py.Dataset:
    """Create an array with one chunk for each k- or q-point, so that a rank reads only its own.

    Unless it is to be `compact`, gzip only adds its checksum, which is thirty times quicker than compressing.
    """
    options = {"compression": "gzip", "compression_opts": 4 * compact, "shuffle": compact}
    return group.create_dataset(name, (count, *shape), dtype, chunks=(1, *shape), **options)
