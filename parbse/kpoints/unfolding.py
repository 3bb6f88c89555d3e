"""How symmetry and time reversal fill a k-grid from its irreducible points."""

import math
from dataclasses import dataclass

import numpy as np

from parbse.crystal.lattice import as_shape
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid, denominator, tidy_shift


@dataclass(frozen=True, eq=False)
class Unfolding:
    """Grid point k is sign[k] R[operation[k]] applied to stored point parent[k], which is -1 if none is."""

    parent: np.ndarray
    operation: np.ndarray
    sign: np.ndarray

    def pair_opposites(self, opposite_k: np.ndarray) -> "Unfolding":
        """Return the unfolding in which the orbitals at -k are the complex conjugates of those at k."""
        own = np.arange(len(opposite_k))
        leader = np.minimum(own, opposite_k)
        sign = np.where(leader == own, 1, -1) * self.sign[leader]
        return Unfolding(self.parent[leader], self.operation[leader], sign)


def unfold(symmetry: Symmetry, stored: np.ndarray, grid: KGrid) -> Unfolding:
    """Return how each grid point follows from a stored one. The identity is preferred, and time reversal comes last."""
    parent, operation, sign = np.full((3, grid.size), -1)
    identity_first = np.argsort(-np.trace(symmetry.rotations, axis1=1, axis2=2), kind="stable")
    for direction in (1, -1):
        for index in identity_first:
            image = grid.index(direction * stored @ symmetry.reciprocal[index].T)
            new = np.flatnonzero((image >= 0) & (parent[image] < 0))
            parent[image[new]] = new
            operation[image[new]] = index
            sign[image[new]] = direction
    return Unfolding(parent, operation, sign)


def filled_grid(symmetry: Symmetry, kpoints: np.ndarray) -> KGrid | None:
    """Return the grid that these points and their images fill, or None. Some images may lie off a shifted grid."""
    images = np.einsum("sab,kb->ska", symmetry.reciprocal, kpoints).reshape(-1, 3)
    for points in (np.vstack([images, -images]), kpoints):
        shape = as_shape([denominator(column) for column in (points - kpoints[0]).T])
        if 0 < math.prod(shape) <= 2 * len(images):
            grid = KGrid(shape, tuple(tidy_shift(kpoints[0] * shape)))
            if np.all(unfold(symmetry, kpoints, grid).parent >= 0):
                return grid
    return None


def preserving(symmetry: Symmetry, grid: KGrid, values_kn: np.ndarray | None = None) -> Symmetry:
    """Return the operations that, with or without time reversal, keep the grid and the values on it."""
    signed_tsxx = np.array([symmetry.reciprocal, -symmetry.reciprocal])
    kept_ts = grid.kept_by(signed_tsxx)

    def preserves(t: int, s: int) -> bool:
        if values_kn is None or not kept_ts[t, s]:
            return bool(kept_ts[t, s])
        return np.allclose(values_kn[grid.index(grid.points @ signed_tsxx[t, s].T)], values_kn, rtol=0, atol=1e-5)

    return symmetry.select([s for s in range(kept_ts.shape[1]) if preserves(0, s) or preserves(1, s)])


def irreducible(symmetry: Symmetry, grid: KGrid) -> np.ndarray:
    """Return the first of each set of grid points that are images of each other, time reversal included."""
    kept = np.arange(grid.size)
    for rotation in symmetry.up_to_sign().reciprocal:
        for sign in (1, -1):
            image = grid.index(sign * grid.points[kept] @ rotation.T)
            kept = kept[(image < 0) | (image >= kept)]
    return grid.points[kept]
