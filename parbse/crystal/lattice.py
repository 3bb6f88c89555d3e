"""The Bravais lattice and regular grids in its Brillouin zone."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parbse import limits
from parbse.crystal.bases import neighbours, reducing

Shape = tuple[int, int, int]

ON_GRID = 1e-3  # of a grid step; enough for k-points typed with six digits
FINEST = 2048  # divisions of a reciprocal vector that are recognised in a list of points


def as_shape(values: np.ndarray | list[int]) -> Shape:
    first, second, third = (int(value) for value in values)
    return first, second, third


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


def cells(shape: Shape) -> np.ndarray:
    """The integer coordinates of a grid, last axis fastest."""
    return np.indices(shape).reshape(3, -1).T


@dataclass(frozen=True, eq=False)
class Lattice:
    """Primitive vectors as rows, in bohr, with the atoms where they are known."""

    vectors: np.ndarray
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # reduced
    atomic_numbers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @cached_property
    def reciprocal(self) -> np.ndarray:
        return 2 * np.pi * np.linalg.inv(self.vectors).T

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.vectors)))

    @cached_property
    def zone_neighbours(self) -> np.ndarray:
        """Reciprocal lattice vectors among which are all that bound the first zone."""
        return neighbours(3) @ reducing(self.reciprocal)

    def nearest_steps(self, grid: "KGrid") -> np.ndarray:
        """The grid's shortest steps, one for each direction in which it has several points."""
        return self.reduced(grid.steps[np.greater(grid.shape, 1)])

    def reduced(self, steps: np.ndarray) -> np.ndarray:
        """The shortest basis of the grid that these steps in the zone span."""
        return reducing(steps @ self.reciprocal) @ steps

    def length(self, q: np.ndarray) -> np.ndarray:
        """|q| for reduced reciprocal vectors along the last axis."""
        return np.linalg.norm(q @ self.reciprocal, axis=-1)

    def shortest(self, q: np.ndarray) -> np.ndarray:
        """Each q moved into the first Brillouin zone. One on the boundary stays where it is."""
        q = np.array(q, float)
        steps = self.zone_neighbours
        moved = True
        while moved:
            moved = False
            for step in steps:
                shorter = self.length(q + step) < self.length(q) - 1e-9
                q[shorter] += step
                moved |= bool(shorter.any())
        return q

    def sphere(self, radius: float, most: float = limits.G_VECTORS) -> np.ndarray:
        """The reciprocal lattice vectors within `radius`, shortest first."""
        extent = 2 * radius * np.linalg.norm(self.vectors, axis=1) / (2 * np.pi) + 1
        count = max(self.volume * radius**3 / (6 * np.pi**2), np.prod(extent) / 100)
        limits.check_limit(count, most, "G-vectors", "Lower the cutoff, which is in eV unless it has a unit.")
        reach = np.floor(radius * np.linalg.norm(self.vectors, axis=1) / (2 * np.pi)).astype(int)
        vectors = cells(as_shape(2 * reach + 1)) - reach
        lengths = self.length(vectors).round(9)
        return vectors[np.argsort(lengths, kind="stable")][: np.count_nonzero(lengths <= radius)]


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
