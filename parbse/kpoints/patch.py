"""The points of a grid that lie near a centre or one of its images."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse import limits
from parbse.crystal.lattice import Lattice, as_shape
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.kpoints.box import CHUNK, REMEDY, Box, Slots
from parbse.kpoints.grid import KGrid
from parbse.parallel.memory import require
from parbse.parallel.partition import chunks
from parbse.units import BOHR

SAME_CENTRE = 0.1  # of the radius; 0.333 is meant as a third


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgrid(KGrid):
    """Some of the points of a regular grid."""

    members: np.ndarray  # ascending indices on the whole grid

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Subgrid) and self.whole == other.whole and np.array_equal(self.members, other.members)

    def __hash__(self) -> int:
        return hash((self.whole, self.size))

    @property
    def size(self) -> int:
        return len(self.members)

    @cached_property
    def whole(self) -> KGrid:
        return KGrid(self.shape, self.shift)

    @cached_property
    def points(self) -> np.ndarray:
        return (np.column_stack(np.unravel_index(self.members, self.shape)) + self.shift) / self.shape

    def index(self, k: np.ndarray) -> np.ndarray:
        return self.among(self.whole.index(k))

    def among(self, indices: np.ndarray) -> np.ndarray:
        """Return the position here of each index on the whole grid, or -1 for points that are not members."""
        place = np.searchsorted(self.members, indices) % self.size
        return np.where(self.members[place] == indices, place, -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Patch(Subgrid):
    """The points of a grid within `radius` of some centres, with the box in which they are convolved."""

    centres_vx: np.ndarray
    radius: float
    distance_k: np.ndarray  # from the nearest centre
    box: Box

    @classmethod
    def of(cls, whole: KGrid, lattice: Lattice, symmetry: Symmetry, centre: np.ndarray, radius: float) -> "Patch":
        """Return the points of `whole` within `radius` of the centre or of one of its images."""
        return cls.around(whole, lattice, _images(lattice, symmetry, centre, radius), radius)

    @classmethod
    def around(cls, whole: KGrid, lattice: Lattice, centres_vx: np.ndarray, radius: float) -> "Patch":
        """Return the points of `whole` within `radius` of any of the centres."""
        steps_x = radius * np.linalg.norm(lattice.vectors, axis=1) / (2 * np.pi) * whole.shape  # in one radius
        extent_x = np.where(np.greater(whole.shape, 1), np.minimum(np.ceil(steps_x) + 1, whole.shape), 0)
        count = len(centres_vx) * np.prod(2 * extent_x + 1)
        limits.check_limit(count, limits.KPOINTS, "k-points around the patch", REMEDY)
        # A patch whose box cannot fit is refused here, before any of its points is listed.
        Slots.of(whole, np.clip(2 * steps_x - 2, 0, np.subtract(whole.shape, 1)), len(centres_vx))
        require(100 * count, "finding the points of the patch", REMEDY)

        cells_px, valley_p, index_p, distance_p = _points_within(whole, lattice, centres_vx, radius, extent_x)
        if not len(index_p):
            raise InputError(
                f"no point of the {whole} grid lies within {radius / BOHR:.3g} 1/Angstrom of the patch's centre. "
                "Use a finer kpoints.grid, or a larger radius."
            )
        # A point that is near two centres belongs to the nearer.
        chosen_k = np.lexsort((distance_p.round(9), index_p))
        chosen_k = chosen_k[np.diff(index_p[chosen_k], prepend=-1) > 0]
        cells_px = cells_px[chosen_k]
        box = Box.around(whole, cells_px, np.unique(valley_p[chosen_k], return_inverse=True)[1])
        return cls(
            whole.shape,
            whole.shift,
            members=index_p[chosen_k],
            centres_vx=centres_vx,
            radius=radius,
            distance_k=distance_p[chosen_k],
            box=box,
        )

    @cached_property
    def differences(self) -> Subgrid:
        return Subgrid(self.shape, members=np.unique(self.box.difference_p[self.box.difference_p >= 0]))

    @property
    def reversible(self) -> bool:
        return self.box.mirror(self.opposite) is not None


def _points_within(
    whole: KGrid, lattice: Lattice, centres_vx: np.ndarray, radius: float, extent_x: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the integer coordinates, valley, index and distance of each grid point within `radius` of a centre.

    The search goes `extent_x` steps to either side of each centre, a chunk at a time.
    """
    shape = as_shape(2 * extent_x + 1)
    found = []
    for valley, centre_x in enumerate(centres_vx):
        corner_x = np.rint(centre_x * whole.shape - whole.shift).astype(int) - extent_x.astype(int)
        for part in chunks(math.prod(shape), CHUNK):
            cells_px = corner_x + np.column_stack(np.unravel_index(np.arange(part.start, part.stop), shape))
            points_px = (cells_px + whole.shift) / whole.shape
            distance_p = lattice.length(points_px - centre_x)
            inside = np.flatnonzero(distance_p <= radius)
            valley_p = np.full(len(inside), valley, np.int16)
            found.append((cells_px[inside], valley_p, whole.index(points_px[inside]), distance_p[inside]))
    return tuple(np.concatenate(parts) for parts in zip(*found, strict=True))


def _images(lattice: Lattice, symmetry: Symmetry, centre: np.ndarray, radius: float) -> np.ndarray:
    """Return the distinct images of the centre, itself first. A centre next to a symmetric point is moved onto it."""
    rotations = np.concatenate([symmetry.reciprocal, -symmetry.reciprocal])
    offsets_sx = lattice.shortest(rotations @ centre - centre)
    centre = centre + offsets_sx[lattice.length(offsets_sx) < SAME_CENTRE * radius].mean(axis=0)
    images_sx = lattice.shortest(np.vstack([centre, rotations @ centre]))
    return images_sx[np.sort(np.unique((images_sx.round(7) % 1).round(7), axis=0, return_index=True)[1])]
