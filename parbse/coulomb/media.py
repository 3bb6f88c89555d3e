"""The dielectric media on the two sides of a sheet, and what they add to the interaction.

At a wave vector Q along the sheet, a medium responds to a potential with a surface charge that gives -β times that
potential at its surface, where β = (ε - 1) / (ε + 1) and ε = √(ε∥ ε⊥). With t = exp(-Q D) across the gap D between
the two surfaces z_i,

    Δv(z, z') = 2π/Q Σ_ij exp(-Q |z - z_i|) M_ij exp(-Q |z' - z_j|)
    M = [[-β₁, β₁β₂ t], [β₁β₂ t, -β₂]] / (1 - β₁β₂ t²)

So the media act as two polarisable planes, and Dyson's equation changes W by a matrix of low rank.
"""

from dataclasses import dataclass

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.crystal.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Media:
    """Two half spaces around a sheet. Heights are in bohr along its `normal`."""

    coulomb: Coulomb
    reflection_i: np.ndarray  # β below and above
    normal: np.ndarray
    centre: float  # half way between the outermost atoms
    reach: float  # from there to either surface
    has_equal_faces: bool  # whether an operation of the crystal turns the sheet over

    @classmethod
    def around(cls, coulomb: Coulomb, symmetry: Symmetry, constants_ix: np.ndarray, distance: float) -> "Media":
        """Return media with these ε∥ and ε⊥, below and above, at a distance from the outermost atoms."""
        lattice = coulomb.lattice
        normal = coulomb.across[0] / coulomb.section
        normal *= np.sign(normal[np.argmax(np.abs(normal))])
        height_t = np.sort(lattice.positions @ lattice.vectors @ normal % coulomb.section)
        empty_t = np.diff(height_t, append=height_t[0] + coulomb.section)
        thickness = coulomb.section - empty_t.max()
        mean_i = np.sqrt(np.prod(constants_ix, axis=1))
        return cls(
            coulomb,
            (mean_i - 1) / (mean_i + 1),
            normal,
            height_t[np.argmax(empty_t)] - thickness / 2,
            thickness / 2 + distance,
            bool(np.any(symmetry.cartesian(lattice) @ normal @ normal < 0)),
        )

    def at_centre(self, q: np.ndarray) -> float:
        """Return L Δv between two charges in the middle of the sheet, which is the change of v(q) for a thin one."""
        length = self.coulomb.lattice.length(q)
        answer = self._answer(length, self.reflection_i).sum() * np.exp(-2 * length * self.reach)
        return float(2 * np.pi * self.coulomb.section / length * answer)

    def change(self, q: np.ndarray, vectors_gx: np.ndarray, w_gg: np.ndarray) -> np.ndarray:
        """Return what the media add to the free sheet's W, at one q or at each of several.

        With equal faces it is the mean over the sheet and its mirror image, which keeps the crystal's symmetry. The
        part that this drops is odd, and so moves no level in first order.
        """
        coulomb = self.coulomb
        points_gx = (q[..., None, :] + vectors_gx) @ coulomb.lattice.reciprocal
        _, first_j, column_g = np.unique(
            vectors_gx @ coulomb.periodic.T, axis=0, return_index=True, return_inverse=True
        )
        length_j = np.linalg.norm(points_gx[..., first_j, :] @ coulomb.axes.T, axis=-1)
        # The cutoff ends v half a cell from a plane. So one that is far away is replaced by a weaker one at a quarter.
        near = min(self.reach, coulomb.section / 4)
        scale_j = length_j / (2 * np.pi * coulomb.section) * np.exp(-2 * length_j * (self.reach - near))
        phase_gi = np.exp(-1j * (points_gx @ self.normal)[..., None] * (self.centre + np.array([-near, near])))
        member_gj = column_g.ravel()[:, None] == np.arange(len(first_j))
        planes_gp = (member_gj[..., None] * phase_gi[..., None, :]).reshape(*phase_gi.shape[:-1], -1)
        potential_gp = w_gg @ planes_gp
        induced_pp = planes_gp.conj().mT @ (potential_gp - coulomb(q[..., None, :] + vectors_gx)[..., None] * planes_gp)
        sides = [self.reflection_i, self.reflection_i[::-1]][: 1 + self.has_equal_faces]
        total_pp = np.zeros_like(induced_pp)
        for reflection_i in sides:
            answer_jii = scale_j[..., None, None] * self._answer(length_j, reflection_i)
            answer_pp = np.einsum("...jab,jk->...jakb", answer_jii, np.eye(len(first_j))).reshape(induced_pp.shape)
            total_pp += np.linalg.solve(np.eye(2 * len(first_j)) - answer_pp @ induced_pp, answer_pp) / len(sides)
        return potential_gp @ total_pp @ potential_gp.conj().mT

    def _answer(self, length: np.ndarray, reflection_i: np.ndarray) -> np.ndarray:
        """Return the matrix M of the module's docstring, for each Q."""
        through = np.exp(-2 * self.reach * length)[..., None, None]
        both = reflection_i.prod()
        return (both * through * (1 - np.eye(2)) - np.diag(reflection_i)) / (1 - both * through**2)
