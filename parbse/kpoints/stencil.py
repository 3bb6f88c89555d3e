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
        self._inverses_bxi = np.linalg.inv(self._bases_bix)
        self._squared_bi = lattice.length(self._bases_bix) ** 2

    def corners(self, q: np.ndarray) -> dict[tuple[float, ...], float]:
        """Return the lattice points around q, with their weights."""
        steps_bi = q @ self._inverses_bxi
        base_bi = np.floor(steps_bi + 1e-9)
        rest_bi = steps_bi - base_bi
        spread_b = np.sum(rest_bi * (1 - rest_bi) * self._squared_bi, axis=1).clip(1e-12)
        weight_b = 1 + TIE - spread_b / spread_b.min()
        used = np.flatnonzero(weight_b > 0)
        share_bc = np.prod(np.where(_CORNERS_CI, rest_bi[used, None], 1 - rest_bi[used, None]), axis=2)
        share_bc *= weight_b[used, None] / weight_b[used].sum()
        nodes_bcx = ((base_bi[used, None] + _CORNERS_CI) @ self._bases_bix[used]).round(10) + 0.0
        result: dict[tuple[float, ...], float] = {}
        for node, share in zip(map(tuple, nodes_bcx[share_bc > 1e-8].tolist()), share_bc[share_bc > 1e-8], strict=True):
            result[node] = result.get(node, 0.0) + share
        return result
