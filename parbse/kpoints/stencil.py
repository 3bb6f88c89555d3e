"""Linear interpolation between the points of a lattice in the Brillouin zone."""

import itertools

import numpy as np

from parbse.crystal.bases import neighbours
from parbse.crystal.lattice import Lattice

TIE = 0.2  # a basis that is worse than the best by this share is not used
_CORNERS_CI = np.indices((2, 2, 2)).reshape(3, -1).T


class Stencil:
    """Trilinear interpolation, in the basis whose corners are nearest in the mean square.

    Bases that are nearly as good share the weight, so it depends neither on the cell, nor abruptly on a strain.
    """

    def __init__(self, lattice: Lattice, steps: np.ndarray) -> None:
        triples = np.array(list(itertools.combinations(neighbours(3)[14:], 3)))
        self._bases_bix = triples[np.abs(np.linalg.det(triples)).round() == 1] @ lattice.reduced(steps)
        self._inverses_xp = np.hstack(list(np.linalg.inv(self._bases_bix)))
        self._squared_bi = lattice.length(self._bases_bix) ** 2

    def corners(self, q: np.ndarray) -> dict[tuple[float, ...], float]:
        """Return the lattice points around q, with their weights."""
        _, nodes_tx, share_t = self.terms(q[None])
        result: dict[tuple[float, ...], float] = {}
        for node, share in zip(map(tuple, nodes_tx.tolist()), share_t, strict=True):
            result[node] = result.get(node, 0.0) + share
        return result

    def terms(self, q_qx: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each term of the interpolation at many q, its q's index, its lattice point and its weight."""
        steps_qbi = (q_qx @ self._inverses_xp).reshape(len(q_qx), -1, 3)
        base_qbi = np.floor(steps_qbi + 1e-9)
        rest_qbi = steps_qbi - base_qbi
        spread_qb = np.einsum("qbi,bi->qb", rest_qbi * (1 - rest_qbi), self._squared_bi).clip(1e-12)
        weight_qb = np.maximum(1 + TIE - spread_qb / spread_qb.min(axis=1, keepdims=True), 0)
        q_u, b_u = np.nonzero(weight_qb)
        rest_ui = rest_qbi[q_u, b_u, None]
        share_uc = np.prod(np.where(_CORNERS_CI, rest_ui, 1 - rest_ui), axis=2)
        share_uc *= (weight_qb[q_u, b_u] / weight_qb.sum(axis=1)[q_u])[:, None]
        nodes_ucx = ((base_qbi[q_u, b_u, None] + _CORNERS_CI) @ self._bases_bix[b_u]).round(10) + 0.0
        u, c = np.nonzero(share_uc > 1e-8)
        return q_u[u], nodes_ucx[u, c], share_uc[u, c]
