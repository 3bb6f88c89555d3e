"""The k-points that pw.x leaves out of an antiferromagnet, because an operation that exchanges the spins gives them.

parbse unfolds each spin by itself, with the operations that keep the spins. So it adds those points to the stored
ones, and takes their orbitals from the other spin.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.sources.qe.schema import Run

Reader = Callable[[int, slice], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class FlippedPoints:
    """The stored k-points, followed by the images of some of them under one operation that exchanges the spins.

    One such operation is enough, since all others are its products with operations that keep the spins.
    """

    stored_kx: np.ndarray
    flip: Symmetry  # its first operation is used
    parents: np.ndarray  # the stored points whose images are added

    @classmethod
    def missing_from(cls, run: Run, stored_kx: np.ndarray, grid: KGrid) -> "FlippedPoints":
        """Add the images that the grid needs. There are none unless the run used such operations."""
        if run.spin_flips is None:
            return cls(stored_kx, Symmetry(), np.zeros(0, int))

        def stars(points_kx: np.ndarray) -> np.ndarray:
            """Return the grid indices of the points' images that keep the spin, or -1 for an image off the grid."""
            images_skx = points_kx @ run.symmetry.reciprocal.mT
            return grid.index(np.concatenate([images_skx, -images_skx]))

        flipped_sk = stars(stored_kx @ run.spin_flips.reciprocal[0].T)
        new_sk = (flipped_sk >= 0) & ~np.isin(flipped_sk, stars(stored_kx))
        return cls(stored_kx, run.spin_flips, np.flatnonzero(new_sk.any(axis=0)))

    @property
    def kpoints(self) -> np.ndarray:
        return np.vstack([self.stored_kx, self.stored_kx[self.parents] @ self.flip.reciprocal[0].T])

    def extended(self, values_skn: np.ndarray) -> np.ndarray:
        """Return the energies or occupations of both spins at all the points."""
        return np.concatenate([values_skn, values_skn[::-1, self.parents]], axis=1)

    def weights(self, stored_k: np.ndarray) -> np.ndarray:
        """Return the weights of all the points. A stored point gives half of its own to its image."""
        weights_k = stored_k.copy()
        weights_k[self.parents] /= 2
        return np.append(weights_k, weights_k[self.parents])

    def plane_waves(self, own: Reader, other: Reader, k: int, bands: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return G_gx and c_nag of one spin at point k, from the readers of its `own` files and the `other` spin's."""
        if k < len(self.stored_kx):
            return own(k, bands)
        parent = int(self.parents[k - len(self.stored_kx)])
        return self.flip.apply(0, self.stored_kx[parent], *other(parent, bands))[1:]
