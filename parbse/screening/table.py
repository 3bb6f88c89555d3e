"""A table of ε⁻¹ unfolded onto its own q-grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.crystal.lattice import KGrid, as_shape
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.screening.coulomb import Coulomb


@dataclass(frozen=True, eq=False)
class DielectricTable:
    """The static, symmetrised ε⁻¹_q(G, G') at stored q-points, so that W = v^½ ε⁻¹ v^½.

    `read(q)` gives the integer vectors G_gx and the matrix. At q = 0 it is the limit along `approach`.
    """

    name: str
    qpoints: np.ndarray
    vectors: np.ndarray  # every G that `read` may give
    read: Callable[[int], tuple[np.ndarray, np.ndarray]]
    symmetry: Symmetry
    coulomb: Coulomb
    approach: np.ndarray  # the small reduced q that stood for zero
    averaged_head: float | None = None  # W_0(0,0), if it was averaged over the cell of the table's grid


class TableGrid:
    """A table on the finest regular grid that its q-points and their images fill."""

    def __init__(self, table: DielectricTable) -> None:
        self.table = table
        images = np.einsum("sab,ib->sia", table.symmetry.reciprocal, table.qpoints).reshape(-1, 3)
        distance = np.abs(images - np.rint(images))
        shape = []
        for axis in range(3):
            on_axis = (np.delete(distance, axis, axis=1).max(axis=1) < 1e-5) & (distance[:, axis] > 1e-4)
            shape.append(round(1 / distance[on_axis, axis].min(initial=1.0)))
        self.grid = KGrid(as_shape(shape))
        self._stored = np.flatnonzero(self.grid.index(table.qpoints) >= 0)
        self.qpoints = self.grid.snap(table.qpoints[self._stored])
        self._unfolding = table.symmetry.unfold(self.qpoints, self.grid)
        if np.any(self._unfolding.parent < 0) or self.grid.size == 1 < len(table.qpoints):
            raise InputError(
                f"the q-points of {table.name} do not fill a regular grid through q = 0. Compute the "
                "screening for all q-points (in ABINIT, merge partial files with mrgscr)."
            )

    def read(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        vectors_gx, inverse_gg = self.table.read(int(self._stored[index]))
        diagonal = np.diagonal(inverse_gg).real
        if not np.isfinite(inverse_gg).all() or diagonal.min() <= 0 or np.abs(inverse_gg).max() > 1e3:
            raise InputError(
                f"{self.table.name} has NaNs or unwritten values in the dielectric matrix at q = "
                f"{self.qpoints[index].round(4).tolist()}. The file is damaged: compute or copy it again."
            )
        return vectors_gx, inverse_gg

    def at(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G-vectors and ε⁻¹ at a point of the grid, in any zone."""
        index = self.grid.index(q)
        parent, operation = self._unfolding.parent[index], self._unfolding.operation[index]
        rotation, sign = self.table.symmetry.reciprocal[operation], self._unfolding.sign[index]
        vectors_gx, inverse_gg = self.read(parent)
        vectors_gx = vectors_gx @ rotation.T
        phase_g = np.exp(-2j * np.pi * vectors_gx @ self.table.symmetry.translations[operation])
        inverse_gg = phase_g[:, None] * inverse_gg * phase_g.conj()
        umklapp = np.rint(sign * rotation @ self.qpoints[parent] - q).astype(int)
        return sign * vectors_gx + umklapp, inverse_gg if sign > 0 else inverse_gg.conj()

    @cached_property
    def at_zero(self) -> tuple[np.ndarray, np.ndarray]:
        return self.at(np.zeros(3))

    def polarisability(self, q: np.ndarray) -> float:
        """α(q) = -χ̄(0, 0) / q², or at q = 0 its limit along the table's `approach`. In the bulk, ε_M = 1 + 4πα."""
        vectors_gx, inverse_gg = self.at(q)
        zero, coulomb = int(locate(np.zeros(3, int), vectors_gx)), self.table.coulomb
        if zero < 0:
            return 1e-12
        # The approach may lean out of a sheet's plane. Local fields then screen that part nearly away.
        long_g = coulomb.long_ranged(vectors_gx) if q.any() else np.arange(len(vectors_gx)) == zero
        excess = -dyson(inverse_gg - np.eye(len(inverse_gg)), long_g, -1)[zero, zero].real
        q = q if q.any() else self.table.approach
        return max(excess, 1e-12) / float(coulomb(q) * coulomb.lattice.length(q) ** 2)


def dyson(response_gg: np.ndarray, long_g: np.ndarray, sign: int) -> np.ndarray:
    """Add (+1) or remove (-1) the screening by the long-ranged part of v, in a response v^½ χ v^½."""
    block = np.eye(long_g.sum()) - sign * response_gg[np.ix_(long_g, long_g)]
    return response_gg + sign * response_gg[:, long_g] @ np.linalg.solve(block, response_gg[long_g])
