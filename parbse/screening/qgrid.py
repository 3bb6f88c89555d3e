"""The lattice that a table's q-points form. With several shifts of the k-grid it is no n₁ x n₂ x n₃ grid."""

import itertools
from functools import cached_property

import numpy as np

from parbse.crystal.bases import neighbours, spanning
from parbse.crystal.gvectors import locate
from parbse.crystal.lattice import ON_GRID, KGrid, Lattice
from parbse.crystal.symmetry import Symmetry, Unfolding
from parbse.errors import InputError

FINEST = 2048  # divisions of a reciprocal vector
TIE = 0.2  # a basis that is worse than the best by this share is not used


class QGrid:
    """`points` are one of each class, and `unfolding` says how the `stored` ones give them."""

    def __init__(self, name: str, qpoints: np.ndarray, symmetry: Symmetry, lattice: Lattice) -> None:
        self._lattice = lattice
        # The identity comes first and time reversal last.
        order = np.argsort(-np.trace(symmetry.rotations, axis1=1, axis2=2), kind="stable")
        images = np.einsum("sab,ib->sia", symmetry.reciprocal[order], qpoints)
        images = np.concatenate([images, -images]).reshape(-1, 3)
        # If the k-grid lacked the crystal's symmetry, only some images are on the grid.
        for generators in (images, qpoints):
            if (first := self._fill(generators, images)) is not None:
                break
        else:
            raise InputError(
                f"the q-points of {name} do not fill a regular grid through q = 0. Compute the "
                "screening for all q-points (in ABINIT, merge partial files with mrgscr)."
            )
        reverse, operation, parent = np.unravel_index(first, (2, len(order), len(qpoints)))
        self.unfolding = Unfolding(parent, order[operation], 1 - 2 * reverse)
        self.points, self.stored = self.snap(images[first]), self.snap(qpoints)

    def __str__(self) -> str:
        return "x".join(map(str, self._divisions)) if self.diagonal else f"{len(self.points)}-point"

    @property
    def diagonal(self) -> bool:
        return bool(np.prod(self._divisions) == len(self.points))

    def equals(self, grid: KGrid) -> bool:
        return len(self.points) == grid.size and tuple(self._divisions) == grid.shape

    def snap(self, q: np.ndarray) -> np.ndarray:
        return np.rint(q * self._divisions) / self._divisions

    def index(self, q: np.ndarray) -> int:
        """Of a point of the grid, in any zone."""
        return int(locate(np.rint(q * self._divisions).astype(int) % self._divisions, self._classes))

    def corners(self, q: np.ndarray) -> dict[tuple[float, ...], float]:
        """The points around q, with weights that interpolate linearly.

        This is trilinear interpolation in the basis whose corners are nearest, in the mean square. Bases that are
        nearly as good share the weight, so it depends neither on the choice of cell, nor abruptly on a strain.
        """
        bases_bix, inverses_bxi, squared_bi = self._bases
        steps_bi = q @ inverses_bxi
        base_bi, corners_ci = np.floor(steps_bi + 1e-9), np.indices((2, 2, 2)).reshape(3, -1).T
        rest_bci = (steps_bi - base_bi)[:, None]
        spread_b = np.sum((rest_bci * (1 - rest_bci))[:, 0] * squared_bi, axis=1).clip(1e-12)
        weight_b = np.maximum(1 + TIE - spread_b / spread_b.min(), 0)
        share_bc = weight_b[:, None] / weight_b.sum() * np.prod(np.where(corners_ci, rest_bci, 1 - rest_bci), axis=2)
        nodes_bcx, used_bc = self.snap((base_bi[:, None] + corners_ci) @ bases_bix), share_bc > 1e-8
        result: dict[tuple[float, ...], float] = {}
        for node, share in zip(map(tuple, nodes_bcx[used_bc].tolist()), share_bc[used_bc], strict=True):
            result[node] = result.get(node, 0.0) + share
        return result

    @cached_property
    def _bases(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        triples = np.array(list(itertools.combinations(neighbours(3)[14:], 3)))
        bases_bix = triples[np.abs(np.linalg.det(triples)).round() == 1] @ self.steps
        return bases_bix, np.linalg.inv(bases_bix), self._lattice.length(bases_bix) ** 2

    def _fill(self, generators: np.ndarray, images: np.ndarray) -> np.ndarray | None:
        """Take the lattice of the generators. Returns the first image at each of its points, if each has one."""
        divisions = [_divisions(column) for column in generators.T]
        if not len(generators) or 0 in divisions:
            return None
        self._divisions = np.array(divisions)
        integers = np.rint(generators * self._divisions).astype(int) % self._divisions
        basis = spanning(np.vstack([integers, np.diag(self._divisions)]))
        steps = images * self._divisions @ np.linalg.inv(basis)
        on_grid = np.flatnonzero(np.abs(steps - np.rint(steps)).max(axis=1) < 3 * ON_GRID)
        integers = np.rint(images[on_grid] * self._divisions).astype(int) % self._divisions
        self._classes, first = np.unique(integers, axis=0, return_index=True)
        self.steps = self._lattice.reduced(basis / self._divisions)
        return on_grid[first] if len(first) == round(1 / abs(np.linalg.det(self.steps))) else None


def _divisions(values: np.ndarray) -> int:
    """The least common denominator, or 0."""
    values = np.unique(values.round(7))
    for count in range(1, FINEST + 1):
        if np.all(np.abs(values * count - np.rint(values * count)) < ON_GRID):
            return count
    return 0
