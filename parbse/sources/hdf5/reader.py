"""Reading the problem file."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from parbse import limits
from parbse.crystal.lattice import KGrid, Lattice, as_shape
from parbse.crystal.mesh import Mesh
from parbse.crystal.states import States, across_gap
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.screening.coulomb import Coulomb
from parbse.screening.table import DielectricTable
from parbse.sources.arrays import ArrayFile
from parbse.sources.problem import Problem
from parbse.sources.sampled import coarse_mesh_warnings, orthonormal_plane_waves
from parbse.units import HARTREE

FORMAT, VERSION = "parbse-problem", 1
CHECKED_ATOMS = 200  # whose images are sought
DEFAULT_APPROACH = (1e-5, 0.0, 0.0)


class _ProblemFile(ArrayFile):
    def expect(self, name: str, *shape: int | None) -> None:
        """Check an array's shape. None allows any length."""
        found = self.shape(name)
        if len(found) != len(shape) or any(n not in (None, m) for n, m in zip(shape, found, strict=True)):
            wanted = ", ".join("any" if n is None else str(n) for n in shape)
            raise self.invalid(f"'{name}' has shape {found}, but needs ({wanted})")

    def checked(self, name: str, *shape: int | None, default: object = None) -> np.ndarray:
        """A small array, whole. It may be absent if it has a default."""
        if default is not None and name not in self:
            return np.asarray(default)
        self.expect(name, *shape)
        values = self.read(name)
        if values.dtype.kind not in "biuf" or not np.all(np.abs(values.astype(float)) < 1e15):
            raise self.invalid(f"'{name}' must hold finite real numbers, below 10^15")
        return values

    def check_rows(self, name: str, most: int) -> None:
        if name in self and self.shape(name):
            limits.check_limit(self.shape(name)[0], most, f"rows in '{name}' of {self.name}", "Check the file.")

    def vector_lists(self, group: str, count: int, width: int) -> list[np.ndarray]:
        """The G-vectors of each k- or q-point, from one shared list or from padded ones."""
        if len(self.shape(f"{group}/gvectors")) == 2:
            return [self.checked(f"{group}/gvectors", width, 3)] * count
        padded = self.checked(f"{group}/gvectors", count, width, 3)
        counts = self.checked(f"{group}/counts", count, default=[width] * count).astype(int)
        if counts.min() < 1 or counts.max() > width:
            raise self.invalid(f"'{group}/counts' must lie between 1 and {width}")
        return [vectors[:used] for vectors, used in zip(padded, counts, strict=True)]

    def invalid(self, fault: str) -> InputError:
        return InputError(f"{self.name}: {fault}. See the problem format in docs/formats.md.")


def read_problem(path: Path) -> Problem:
    file = _ProblemFile(path, "source.file")
    if file.attribute("format") != FORMAT or not isinstance(file.attribute("format_version"), np.integer):
        raise file.invalid(f"not a problem file: it needs the attributes format = '{FORMAT}' and format_version")
    if file.attribute("format_version") > VERSION:
        raise InputError(f"{file.name} was written by a later parbse than this one. Upgrade parbse.")
    for name, most in (("crystal/positions", limits.ATOMS), ("orbitals/kpoints", limits.KPOINTS)):
        file.check_rows(name, most)
    positions = file.checked("crystal/positions", None, 3, default=np.zeros((0, 3)))
    numbers = file.checked("crystal/atomic_numbers", len(positions), default=np.zeros(len(positions)))
    lattice = Lattice(file.checked("crystal/lattice", 3, 3).astype(float), positions, numbers.astype(int))
    if lattice.volume < 1e-6:
        raise file.invalid("the lattice vectors span no volume")
    symmetry = _symmetry(file, "crystal", lattice) or Symmetry()

    kpoints, shape = file.checked("orbitals/kpoints", None, 3), as_shape(file.checked("orbitals/grid", 3))
    if min(shape) < 1 or not len(kpoints):
        raise file.invalid("'orbitals/grid' must be positive, and there must be k-points")
    grid = KGrid(shape, tuple(_tidy_shift(kpoints[0] * shape)))
    if np.any(grid.index(kpoints) < 0):
        raise file.invalid(f"'orbitals/kpoints' do not lie on one {grid} grid, in reduced coordinates")
    states, warnings = _states(file, lattice, grid.snap(kpoints))
    defaults: dict[str, object] = {
        "bands.valence": int(file.checked("defaults/valence", default=states.occupied)),
        "bands.conduction": int(file.checked("defaults/conduction", default=states.empty - states.unconverged)),
        "bands.scissor": float(file.checked("defaults/scissor", default=0.0)) * HARTREE,
    }
    table = _screening(file, lattice, symmetry) if "screening" in file else None
    electrons = float(file.checked("crystal/electrons", default=2 * states.occupied))
    return Problem(lattice, grid, symmetry, states, electrons, table, defaults, warnings)


def _tidy_shift(shift: np.ndarray) -> np.ndarray:
    """Keep rounded or single-precision k-points from hiding a shift of exactly 0 or 1/2."""
    halves = np.rint(2 * shift) / 2
    return np.where(np.abs(shift - halves) < 1e-4, halves, shift).round(9) % 1


def _symmetry(file: _ProblemFile, group: str, lattice: Lattice) -> Symmetry | None:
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


def _states(file: _ProblemFile, lattice: Lattice, kpoints: np.ndarray) -> tuple[States, tuple[str, ...]]:
    energies_kn = file.checked("orbitals/energies", len(kpoints), None).astype(float)
    (count, bands), occupied = energies_kn.shape, int(file.checked("orbitals/occupied"))
    if not 0 < occupied < bands:
        raise file.invalid(f"'orbitals/occupied' must lie between 1 and {bands - 1}")
    warnings: tuple[str, ...] = ()
    if "orbitals/values" in file:
        file.expect("orbitals/values", count, bands, None, None, None)
        mesh = Mesh(as_shape(list(file.shape("orbitals/values")[2:])))

        @lru_cache(maxsize=32)
        def series(k: int) -> tuple[np.ndarray, np.ndarray]:
            return orthonormal_plane_waves(mesh, file.read("orbitals/values", k).reshape(bands, -1))

        def plane_waves(k: int, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
            return series(k)[0], series(k)[1][chosen, None]

        reach, shape = np.inf, mesh.shape
        warnings = coarse_mesh_warnings(
            file.name, mesh, lattice.volume, file.read("orbitals/values", 0).reshape(bands, -1)
        )
    else:
        file.expect("orbitals/coefficients", count, bands, None)
        lists = file.vector_lists("orbitals", count, file.shape("orbitals/coefficients")[2])

        def plane_waves(k: int, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
            coefficients_ng = file.read("orbitals/coefficients", k, chosen, slice(0, len(lists[k])))
            return lists[k].astype(int), coefficients_ng.astype(complex)[:, None]

        reach, shape = max(lattice.length(k + g).max() for k, g in zip(kpoints, lists, strict=True)), None
    if has_velocities := "orbitals/velocities" in file:
        file.expect("orbitals/velocities", count, 3, occupied, bands - occupied)

    def velocities(k: int, chosen: slice) -> np.ndarray:
        return file.read("orbitals/velocities", k, slice(None), *across_gap(occupied, chosen)).astype(complex)

    states = States(
        name=file.name,
        kpoints=kpoints,
        energies_kn=energies_kn,
        occupied=occupied,
        plane_waves=plane_waves,
        reach=reach,
        velocities=velocities if has_velocities else None,
        mesh=shape,
        first_band=int(file.checked("orbitals/first_band", default=1)),
        unconverged=int(file.checked("orbitals/unconverged", default=0)),
        doubt=file.attribute("doubt", "orbitals"),
        absolute_energies=bool(file.checked("orbitals/absolute_energies", default=True)),
        polarisability=_polarisability(file),
    )
    return states, warnings


def _polarisability(file: _ProblemFile) -> np.ndarray | None:
    if (name := "orbitals/polarisability") not in file:
        return None
    tensor = file.checked(name, 3, 3).astype(float)
    if not np.allclose(tensor, tensor.T) or np.linalg.eigvalsh(tensor).min() <= 0:
        raise file.invalid(f"'{name}' must be symmetric and positive definite")
    return tensor


def _screening(file: _ProblemFile, lattice: Lattice, symmetry: Symmetry) -> DielectricTable:
    qpoints, name = file.checked("screening/qpoints", None, 3).astype(float), "screening/inverse_dielectric"
    width = file.shape(name)[-1]
    limits.check_limit(width, limits.G_VECTORS, f"G-vectors in {file.name}", "Check the file.")
    file.expect(name, len(qpoints), width, width)
    lists = file.vector_lists("screening", len(qpoints), width)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        used = slice(0, len(lists[index]))
        return lists[index].astype(int), file.read(name, index, used, used).astype(complex)

    head = "screening/averaged_head"
    return DielectricTable(
        name=file.name,
        qpoints=qpoints,
        vectors=np.unique(np.concatenate(lists), axis=0).astype(int),
        read=read,
        symmetry=_symmetry(file, "screening", lattice) or symmetry,
        coulomb=Coulomb.slab(lattice) if file.checked("screening/slab", default=False) else Coulomb(lattice),
        approach=file.checked("screening/approach", 3, default=DEFAULT_APPROACH),
        averaged_head=float(file.checked(head)) if head in file else None,
    )
