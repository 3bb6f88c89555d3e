"""The lattice that a table's q-points form. With several shifts of the k-grid it is no n₁ x n₂ x n₃ grid."""

from functools import cached_property

import numpy as np

from parbse.crystal.bases import spanning
from parbse.crystal.gvectors import locate
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.kpoints.grid import ON_GRID, KGrid, denominator
from parbse.kpoints.stencil import Stencil
from parbse.kpoints.unfolding import Unfolding


class QGrid:
    """The q-grid of a table.

    `points` lists each point of the grid once, and `unfolding` says how symmetry gives them from the `stored` ones.
    """

    def __init__(self, name: str, qpoints: np.ndarray, symmetry: Symmetry, lattice: Lattice) -> None:
        self._lattice = lattice
        # The identity comes first and time reversal last.
        order = np.argsort(-np.trace(symmetry.rotations, axis1=1, axis2=2), kind="stable")
        images = np.einsum("sab,ib->sia", symmetry.reciprocal[order], qpoints)
        images = np.concatenate([images, -images]).reshape(-1, 3)
        # If the k-grid lacked the crystal's symmetry, only some images are on the grid.
        distinct = len(np.unique(qpoints.round(6), axis=0)) == len(qpoints)  # else one has overwritten another
        for generators in (images, qpoints) * distinct:
            if (first := self._fill(generators, images)) is not None:
                break
        else:
            raise InputError(
                f"the q-points of {name} do not fill a regular grid through q = 0. Compute the "
                "screening for all q-points (in ABINIT, merge partial files with mrgscr)."
            )
        reverse, operation, parent = np.unravel_index(first, (2, len(order), len(qpoints)))
        self.unfolding = Unfolding(parent, order[operation], 1 - 2 * reverse)
        self.points = self.snap(images[first])
        self.stored = self.snap(qpoints)

    def __str__(self) -> str:
        return "x".join(map(str, self._divisions)) if self.diagonal else f"{len(self.points)}-point"

    @property
    def diagonal(self) -> bool:
        """Return whether this is an ordinary n₁ x n₂ x n₃ grid."""
        return bool(np.prod(self._divisions) == len(self.points))

    def equals(self, grid: KGrid) -> bool:
        return len(self.points) == grid.size and tuple(self._divisions) == grid.shape

    def snap(self, q: np.ndarray) -> np.ndarray:
        """Return points of the grid without the rounding errors that they were stored with."""
        return np.rint(q * self._divisions) / self._divisions

    def index(self, q: np.ndarray) -> int:
        """Return the index of a point of the grid, which may lie in any zone."""
        return int(locate(np.rint(q * self._divisions).astype(int) % self._divisions, self._classes))

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil(self._lattice, self.steps)

    def _fill(self, generators: np.ndarray, images: np.ndarray) -> np.ndarray | None:
        """Adopt the lattice that `generators` span, and return the first of the `images` at each of its points.

        The result is None if some point has no image.
        """
        divisions = [denominator(column) for column in generators.T]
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
