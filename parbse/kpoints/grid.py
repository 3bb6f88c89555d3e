"""Regular grids in the Brillouin zone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse import limits
from parbse.crystal.lattice import Lattice, Shape, cells

ON_GRID = 1e-3  # of a grid step; enough for k-points typed with six digits
FINEST = 2048  # divisions of a reciprocal vector that are recognised in a list of points


def denominator(values: np.ndarray) -> int:
    """Return the least common denominator of some fractions, or 0 if it is above FINEST."""
    values = np.unique(values.round(7))
    for count in range(1, FINEST + 1):
        if np.all(np.abs(values * count - np.rint(values * count)) < ON_GRID):
            return count
    return 0


def tidy_shift(shift: np.ndarray) -> np.ndarray:
    """Return a grid's shift within [0, 1), with values close to 0 or 1/2 made exact.

    Rounded or single-precision k-points would otherwise hide those shifts.
    """
    halves = np.rint(2 * shift) / 2
    return np.where(np.abs(shift - halves) < 1e-4, halves, shift).round(9) % 1


@dataclass(frozen=True)
class KGrid:
    """The points (i + shift) / shape, numbered with the last axis fastest."""

    shape: Shape
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        self.check_size(limits.PATCHED_KPOINTS)

    def __str__(self) -> str:
        return "x".join(map(str, self.shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> "KGrid":
        """Return the grid that this one is a part of. Its size is the N_k of all formulas."""
        return self

    @property
    def steps(self) -> np.ndarray:
        return np.diag(1 / np.array(self.shape))

    @cached_property
    def points(self) -> np.ndarray:
        self.check_size()
        return (cells(self.shape) + self.shift) / self.shape

    @cached_property
    def differences(self) -> "KGrid":
        """Return the grid of q = k - k'."""
        return KGrid(self.shape)

    @cached_property
    def opposite(self) -> np.ndarray:
        """Return the index of -k for every k, or -1 where the grid lacks it."""
        return self.index(-self.points)

    @property
    def reversible(self) -> bool:
        """Return whether the Hamiltonian's product with a vector can use time reversal on this grid."""
        return bool(np.all(self.opposite >= 0))

    def check_size(self, most: float = limits.KPOINTS) -> None:
        limits.check_limit(self.size, most, f"k-points on the {self} grid", "Use a coarser grid, or a patch of it.")

    def kept_by(self, rotations: np.ndarray) -> np.ndarray:
        """Return, for one reciprocal rotation or each of several, whether it maps the whole grid onto itself."""
        corners = (np.vstack([np.zeros(3), np.eye(3)]) + self.shift) / self.shape
        return np.all(self.whole.index(corners @ rotations.mT) >= 0, axis=-1)

    def holds(self, other: "KGrid") -> bool:
        """Return whether every point of another grid is a point of this one. A patch counts as its whole grid."""
        divides = not np.any(np.mod(self.shape, other.shape))
        return divides and bool(self.index(np.divide(other.shift, other.shape)) >= 0)

    def index(self, k: np.ndarray) -> np.ndarray:
        """Return the index of the grid point that equals each k up to a reciprocal lattice vector, or -1."""
        steps = k * self.shape - self.shift
        nearest = np.rint(steps).astype(int)
        index = np.ravel_multi_index((nearest[..., 0], nearest[..., 1], nearest[..., 2]), self.shape, mode="wrap")
        close = np.abs(steps - nearest) < ON_GRID
        return np.where(close[..., 0] & close[..., 1] & close[..., 2], index, -1)  # far quicker than `all`

    def snap(self, k: np.ndarray) -> np.ndarray:
        """Return points of the grid, in any zone, without the rounding errors that they were stored with."""
        return (np.rint(k * self.shape - self.shift) + self.shift) / self.shape

    def nearest_steps(self, lattice: Lattice) -> np.ndarray:
        """Return the grid's shortest steps, one for each direction in which it has several points."""
        return lattice.reduced(self.steps[np.greater(self.shape, 1)])
