"""The symmetry of χ₀: which pairs (k, q) must be summed, and how each is turned to its irreducible q.

An operation is a spatial one with or without time reversal. It takes χ₀(q; G, G') to χ₀(Rq; RG, RG'), times
exp(-2πi (RG - RG')·t), and conjugated if time is reversed. Only operations that move q by no reciprocal vector keep
a sphere of G-vectors, so a star here is a set of vectors q, with several for a point on the zone boundary.
"""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.kpoints.unfolding import irreducible, preserving


@dataclass(frozen=True, eq=False)
class Pairs:
    """Empty states at grid point `k`, with occupied ones at k - q for some vectors q of the stars."""

    k: int
    vector_p: np.ndarray
    weight_p: np.ndarray

    def __getitem__(self, part: slice | np.ndarray) -> "Pairs":
        return Pairs(self.k, self.vector_p[part], self.weight_p[part])


class Stars:
    """`qpoints` are irreducible. Vector i is `q_ix[i]`, which operation `back_i[i]` takes to qpoints[star_i[i]]."""

    def __init__(
        self, grid: KGrid, symmetry: Symmetry, lattice: Lattice, q_grid: KGrid, vectors_gx: np.ndarray
    ) -> None:
        self._grid = grid
        self._shape = np.array(q_grid.shape)
        self.symmetry = symmetry = preserving(preserving(symmetry, q_grid), grid.differences)
        self.qpoints = lattice.shortest(irreducible(symmetry, q_grid))
        self._reversed_s = np.repeat([False, True], len(symmetry.rotations))
        self._rotation_sxx = np.concatenate([symmetry.reciprocal, -symmetry.reciprocal])
        self._cartesian_sxx = np.concatenate([sign * symmetry.cartesian(lattice) for sign in (1, -1)])
        inverse_sxx = np.rint(np.linalg.inv(self._rotation_sxx)).astype(int)
        # After operation s, the element at G is that from origin_sg, times phase_sg.
        self._origin_sg = locate(vectors_gx @ inverse_sxx.mT, vectors_gx)
        self._phase_sg = np.exp(-2j * np.pi * np.tile(symmetry.translations, (2, 1)) @ vectors_gx.T).astype(
            np.complex64
        )

        self._steps_qx = np.rint(self.qpoints * self._shape).astype(int)
        images_qsx = np.einsum("sab,qb->qsa", inverse_sxx, self._steps_qx)
        self._steps_ix, first = np.unique(images_qsx.reshape(-1, 3), axis=0, return_index=True)
        self.star_i, self.back_i = np.divmod(first, len(inverse_sxx))
        self.q_ix = self._steps_ix / self._shape

    def turned(self, values: np.ndarray, operation: int) -> np.ndarray:
        """Return pair densities after an operation. The last axis holds their G-vectors, then a Cartesian vector."""
        values = values.conj() if self._reversed_s[operation] else values
        result = np.empty_like(values)
        np.multiply(values.take(self._origin_sg[operation], axis=-1), self._phase_sg[operation], out=result[..., :-3])
        result[..., -3:] = values[..., -3:] @ self._cartesian_sxx[operation].T
        return result

    def symmetrised(self, star: int, sum_gg: np.ndarray) -> np.ndarray:
        """Return Σ ρ conj ρ, averaged over the operations that leave its q as it is."""
        total_gg = np.zeros_like(sum_gg)
        for operation in (fixing := self._fixing(star)):
            total_gg += self.turned_matrix(sum_gg, operation)
        return total_gg / len(fixing)

    def turned_matrix(self, sum_gg: np.ndarray, operation: int) -> np.ndarray:
        """Return Σ ρ conj ρ after an operation."""
        # The sum is Hermitian, so turning its rows twice, with an adjoint between, turns both indices.
        half_gg = self.turned(sum_gg.T, operation).T
        return self.turned(half_gg if self._reversed_s[operation] else half_gg.conj(), operation).T

    def inequivalent(self, rotations_sxx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one vector of each orbit under some reciprocal rotations, and the orbit's share in its star."""
        first_i = locate(self._steps_ix @ rotations_sxx.mT, self._steps_ix).min(axis=0)
        vector_p, count_p = np.unique(first_i, return_counts=True)
        vector_p = vector_p[order_p := np.argsort(self.star_i[vector_p], kind="stable")]
        return vector_p, count_p[order_p] / np.bincount(self.star_i)[self.star_i[vector_p]]

    def _fixing(self, star: int) -> np.ndarray:
        return np.flatnonzero(np.all(self._rotation_sxx @ self._steps_qx[star] == self._steps_qx[star], axis=1))

    def pairs(self, among_i: np.ndarray | slice = slice(None)) -> list[Pairs]:
        """Return one of each set of equivalent pairs, for all vectors or some. Over a star, weights add up to 1.

        A shifted k-grid has less symmetry than the crystal. The stars still have all of it, which amounts to a sum
        over all images of that grid.
        """
        grid = self._grid
        images_sk = np.array([grid.index(grid.points @ rotation.T) for rotation in self._rotation_sxx])
        kept_s = np.all(images_sk >= 0, axis=1)
        images_sk = images_sk[kept_s]
        images_si = locate(self._steps_ix[among_i] @ self._rotation_sxx[kept_s].mT, self._steps_ix)
        share_i = 1 / (grid.size * np.bincount(self.star_i)[self.star_i])
        result = []
        for k, count in zip(*np.unique(images_sk.min(axis=0), return_counts=True), strict=True):
            vector_p, count_p = np.unique(images_si[images_sk[:, k] == k].min(axis=0), return_counts=True)
            result.append(Pairs(int(k), vector_p, count * count_p * share_i[vector_p]))
        return result
