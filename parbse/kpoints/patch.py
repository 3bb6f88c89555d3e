"""The points of a grid that lie near a centre or one of its images."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse import limits
from parbse.crystal.lattice import Lattice, as_shape, cells
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.kpoints.box import Box
from parbse.kpoints.grid import KGrid
from parbse.parallel.memory import require
from parbse.units import BOHR

SAME_CENTRE = 0.1  # of the radius; 0.333 is meant as a third


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgrid(KGrid):
    members: np.ndarray  # ascending indices on the whole grid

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
        """From indices on the whole grid; -1 for other points."""
        place = np.searchsorted(self.members, indices) % self.size
        return np.where(self.members[place] == indices, place, -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Patch(Subgrid):
    centres_vx: np.ndarray
    radius: float
    distance_k: np.ndarray  # from the nearest centre
    box: Box

    @classmethod
    def of(cls, whole: KGrid, lattice: Lattice, symmetry: Symmetry, centre: np.ndarray, radius: float) -> "Patch":
        centres_vx = _images(lattice, symmetry, centre, radius)
        extent = np.ceil(radius * np.linalg.norm(lattice.vectors, axis=1) / (2 * np.pi) * whole.shape) + 1
        extent = np.where(np.greater(whole.shape, 1), np.minimum(extent, whole.shape), 0)
        count, remedy = len(centres_vx) * np.prod(2 * extent + 1), "Lower the patch's radius, or use a coarser grid."
        limits.check_limit(count, limits.KPOINTS, "k-points around the patch", remedy)
        require(250 * count, "finding the points of the patch", remedy)
        around_px = cells(as_shape(2 * extent + 1)) - extent.astype(int)
        cells_vpx = np.rint(centres_vx * whole.shape - whole.shift).astype(int)[:, None] + around_px
        points_vpx = (cells_vpx + whole.shift) / whole.shape
        distance_vp = lattice.length(points_vpx - centres_vx[:, None])
        valley_k, place_k = np.nonzero(distance_vp <= radius)
        if not len(valley_k):
            raise InputError(
                f"no point of the {whole} grid lies within {radius / BOHR:.3g} 1/Angstrom of the patch's centre. "
                "Use a finer kpoints.grid, or a larger radius."
            )
        # A point that is near two centres belongs to the nearer.
        order = np.argsort(distance_vp[valley_k, place_k].round(9), kind="stable")
        members, first = np.unique(whole.index(points_vpx[valley_k, place_k][order]), return_index=True)
        chosen = valley_k[order][first], place_k[order][first]
        box = Box.around(whole, cells_vpx[chosen], np.unique(chosen[0], return_inverse=True)[1])
        parts = {"centres_vx": centres_vx, "distance_k": distance_vp[chosen], "members": members}
        return cls(whole.shape, whole.shift, radius=radius, box=box, **parts)

    @cached_property
    def differences(self) -> Subgrid:
        return Subgrid(self.shape, members=np.unique(self.box.difference_p[self.box.difference_p >= 0]))

    @property
    def reversible(self) -> bool:
        return self.box.mirror(self.opposite) is not None


def _images(lattice: Lattice, symmetry: Symmetry, centre: np.ndarray, radius: float) -> np.ndarray:
    """The distinct images, the centre's own first. A centre next to a symmetric point is moved onto it."""
    rotations = np.concatenate([symmetry.reciprocal, -symmetry.reciprocal])
    offsets_sx = lattice.shortest(rotations @ centre - centre)
    centre = centre + offsets_sx[lattice.length(offsets_sx) < SAME_CENTRE * radius].mean(axis=0)
    images_sx = lattice.shortest(np.vstack([centre, rotations @ centre]))
    return images_sx[np.sort(np.unique((images_sx.round(7) % 1).round(7), axis=0, return_index=True)[1])]
