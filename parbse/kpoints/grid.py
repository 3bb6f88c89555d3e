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
    """The least common denominator, or 0."""
    values = np.unique(values.round(7))
    for count in range(1, FINEST + 1):
        if np.all(np.abs(values * count - np.rint(values * count)) < ON_GRID):
            return count
    return 0


def tidy_shift(shift: np.ndarray) -> np.ndarray:
    """Keep rounded or single-precision k-points from hiding a shift of exactly 0 or 1/2."""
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
        """The grid that this one is a part of. Its size is the N_k of all formulas."""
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
        """The grid of q = k - k'."""
        return KGrid(self.shape)

    @cached_property
    def opposite(self) -> np.ndarray:
        """The index of -k for every k, or -1 where the grid lacks it."""
        return self.index(-self.points)

    @property
    def reversible(self) -> bool:
        """Whether the product can use time reversal."""
        return bool(np.all(self.opposite >= 0))

    def check_size(self, most: float = limits.KPOINTS) -> None:
        limits.check_limit(self.size, most, f"k-points on the {self} grid", "Use a coarser grid, or a patch of it.")

    def holds(self, other: "KGrid") -> bool:
        """Whether every point of a whole grid is one of this."""
        divides = not np.any(np.mod(self.shape, other.shape))
        return divides and bool(self.index(np.divide(other.shift, other.shape)) >= 0)

    def index(self, k: np.ndarray) -> np.ndarray:
        """The grid point equal to each k up to a reciprocal vector, or -1."""
        steps = k * self.shape - self.shift
        nearest = np.rint(steps).astype(int)
        index = np.ravel_multi_index(tuple(np.moveaxis(nearest, -1, 0)), self.shape, mode="wrap")
        return np.where(np.abs(steps - nearest).max(axis=-1) < ON_GRID, index, -1)

    def snap(self, k: np.ndarray) -> np.ndarray:
        """Points of the grid, in any zone, freed of the rounding they were stored with."""
        return (np.rint(k * self.shape - self.shift) + self.shift) / self.shape

    def nearest_steps(self, lattice: Lattice) -> np.ndarray:
        """Return the grid's shortest steps, one for each direction in which it has several points."""
        return lattice.reduced(self.steps[np.greater(self.shape, 1)])
