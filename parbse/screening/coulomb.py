"""The bare Coulomb interaction, in the bulk or truncated between periodic sheets."""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.lattice import KGrid, Lattice
from parbse.errors import InputError


@dataclass(frozen=True, eq=False)
class Coulomb:
    lattice: Lattice
    slab: bool = False

    def __call__(self, q: np.ndarray) -> np.ndarray:
        """v(q) for reduced q + G, and 0 at q + G = 0.

        Bulk: 4π/q². Slab: times 1 - exp(-q∥ L/2) cos(q_z L/2)  (Ismail-Beigi, Phys. Rev. B 73, 233103).
        """
        squared = self.lattice.length(q) ** 2
        bare = 4 * np.pi / np.where(squared > 1e-24, squared, np.inf)
        if not self.slab:
            return bare
        in_plane = self.lattice.length(q * (1, 1, 0))
        return bare * (1 - np.exp(-in_plane * self.lattice.height / 2) * np.cos(np.pi * q[..., 2]))

    def long_ranged(self, vectors_gx: np.ndarray) -> np.ndarray:
        """Where v(q + G) is not smooth at q = 0: at G = 0, and in a sheet at every G normal to it."""
        return np.count_nonzero(vectors_gx[:, : 2 if self.slab else 3], axis=1) == 0

    def check_geometry(self, grid: KGrid) -> None:
        if not self.slab:
            return
        vectors = self.lattice.vectors
        if np.abs(vectors[:2] @ vectors[2]).max() > 1e-6 * self.lattice.height**2:
            raise InputError(
                "slab truncation needs the third lattice vector perpendicular to the other two. "
                "Set up the cell with the sheet in the plane of the first two."
            )
        if grid.shape[2] != 1:
            raise InputError(
                f"slab truncation needs one k-point along the third axis, but the grid is {grid}. "
                'Use an N x N x 1 grid, or kernel.truncation = "none".'
            )
        heights = np.sort(self.lattice.positions[:, 2] % 1)
        if len(heights) and np.diff(heights, append=heights[0] + 1).max() <= 0.5:
            raise InputError(
                "the atoms fill half the cell's height or more, so the slab truncation would cut the "
                "interaction inside the material. Add vacuum."
            )
