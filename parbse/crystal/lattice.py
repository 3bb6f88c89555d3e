"""The Bravais lattice, its atoms and its reciprocal lattice."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parbse import limits
from parbse.crystal.bases import neighbours, reducing

Shape = tuple[int, int, int]


def as_shape(values: np.ndarray | list[int]) -> Shape:
    first, second, third = (int(value) for value in values)
    return first, second, third


def cells(shape: Shape) -> np.ndarray:
    """Return the integer coordinates of a grid's points, with the last axis running fastest."""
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
        """Return a set of reciprocal lattice vectors that includes all those that bound the first zone."""
        return neighbours(3) @ reducing(self.reciprocal)

    def reduced(self, steps: np.ndarray) -> np.ndarray:
        """Return the shortest basis of the grid that these steps in the zone span."""
        return reducing(steps @ self.reciprocal) @ steps

    def length(self, q: np.ndarray) -> np.ndarray:
        """Return |q| for reciprocal vectors whose reduced coordinates are along the last axis."""
        cartesian = q @ self.reciprocal
        return np.sqrt(np.einsum("...x,...x", cartesian, cartesian))

    def shortest(self, q: np.ndarray) -> np.ndarray:
        """Return each q moved into the first Brillouin zone. One on the boundary stays where it is."""
        q = np.array(q, float)
        flat_qx = q.reshape(-1, 3)
        left_q = np.arange(len(flat_qx))  # those that may still move
        while len(left_q):
            own_qx = flat_qx[left_q]
            first_q = self.length(own_qx)
            length_q = first_q.copy()
            for step in self.zone_neighbours:
                other_q = self.length(own_qx + step)
                shorter = np.flatnonzero(other_q < length_q - 1e-9)
                own_qx[shorter] += step
                length_q[shorter] = other_q[shorter]
            flat_qx[left_q] = own_qx
            left_q = left_q[length_q < first_q]
        return flat_qx.reshape(q.shape)

    def within_zone(self, q: np.ndarray) -> np.ndarray:
        """Return q, shortened if need be so that it ends on the boundary of the first zone."""
        steps_sx = self.zone_neighbours[self.zone_neighbours.any(axis=1)] @ self.reciprocal
        return q / max(1.0, float(np.max(2 * steps_sx @ (q @ self.reciprocal) / np.sum(steps_sx**2, axis=1))))

    def sphere(self, radius: float, most: float = limits.G_VECTORS) -> np.ndarray:
        """Return the reciprocal lattice vectors within `radius`, shortest first."""
        extent = 2 * radius * np.linalg.norm(self.vectors, axis=1) / (2 * np.pi) + 1
        count = max(self.volume * radius**3 / (6 * np.pi**2), np.prod(extent) / 100)
        limits.check_limit(count, most, "G-vectors", "Lower the cutoff, which is in eV unless it has a unit.")
        largest = np.floor(radius * np.linalg.norm(self.vectors, axis=1) / (2 * np.pi)).astype(int)
        vectors = cells(as_shape(2 * largest + 1)) - largest
        lengths = self.length(vectors).round(9)
        return vectors[np.argsort(lengths, kind="stable")][: np.count_nonzero(lengths <= radius)]
