"""The bare Coulomb interaction: in the bulk, or cut off between the periodic images of a sheet, chain or molecule.

The cutoff is the Wigner-Seitz cell of the lattice across the vacuum (Ismail-Beigi, Phys. Rev. B 73, 233103). By
Green's theorem v(Q) Q² is 4π less the flux through that cell's walls, weighted with cos(Q·r). So v is never negative.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parbse.crystal.bases import neighbours, orthogonal, reducing
from parbse.crystal.lattice import Lattice
from parbse.parallel.partition import chunks

# Both are indexed by the number of periodic directions.
TRUNCATIONS = ("box", "wire", "slab", "none")
MATERIALS = ("molecule", "chain", "sheet", "bulk crystal")
SPARSEST = 20  # the most entries that `_tabulated_flux` computes for each one that is wanted


@dataclass(frozen=True, eq=False)
class Coulomb:
    """The interaction v(q + G). `periodic` holds the lattice vectors along which it is not cut off, as integer rows."""

    lattice: Lattice
    periodic: np.ndarray = field(default_factory=lambda: np.eye(3, dtype=int))

    @classmethod
    def slab(cls, lattice: Lattice) -> "Coulomb":
        """Return the cutoff for a sheet in the plane of the first two lattice vectors, where other codes put it."""
        return cls(lattice, np.eye(3, dtype=int)[:2])

    @property
    def dimension(self) -> int:
        return len(self.periodic)

    @property
    def truncation(self) -> str:
        return TRUNCATIONS[self.dimension]

    @cached_property
    def axes(self) -> np.ndarray:
        """Return orthonormal Cartesian rows along the material, which are x, y or z where possible."""
        vectors = self.periodic @ self.lattice.vectors
        remaining = np.linalg.pinv(vectors) @ vectors if len(vectors) else np.eye(3)
        axes = []
        for _ in vectors:
            row = remaining[np.argmax(np.diagonal(remaining).round(9))]
            axes.append(row / np.linalg.norm(row))
            remaining = remaining - np.outer(axes[-1], axes[-1])
        return np.array(axes).reshape(-1, 3)

    @cached_property
    def projector(self) -> np.ndarray:
        """Return the Cartesian projector onto the periodic directions."""
        return self.axes.T @ self.axes

    @cached_property
    def sampled_x(self) -> np.ndarray:
        """Return which reciprocal vectors have a part along the material, and so need several k-points."""
        return np.linalg.norm(self.lattice.reciprocal @ self.projector, axis=1) > 1e-2 * self.lattice.length(np.eye(3))

    @cached_property
    def across(self) -> np.ndarray:
        """Return the shortest Cartesian basis of the lattice that the images form, seen along the material."""
        vectors = 2 * np.pi * np.linalg.pinv(orthogonal(self.periodic) @ self.lattice.reciprocal).T
        return reducing(vectors) @ vectors

    @cached_property
    def section(self) -> float:
        """Return the cell's extent across the vacuum: a sheet's height L, a chain's area or a molecule's volume."""
        return float(np.sqrt(np.linalg.det(self.across @ self.across.T)))

    @cached_property
    def walls(self) -> np.ndarray:
        """Return the vectors to the nearest images. The interaction is cut off half way to each."""
        images = neighbours(3 - self.dimension)
        return images[images.any(axis=1)] @ self.across

    def __call__(self, q: np.ndarray) -> np.ndarray:
        """Return v for each q + G in reduced coordinates, and 0 at q + G = 0."""
        q = q @ self.lattice.reciprocal
        squared = np.sum(q * q, axis=-1)
        bare = 4 * np.pi / np.where(squared > 1e-24, squared, np.inf)
        if self.dimension == 3:
            return bare
        along = np.linalg.norm(q @ self.axes.T, axis=-1)
        if self.dimension == 2:
            return bare * (1 - np.exp(-along * self.section / 2) * np.cos(q @ self.across[0] / 2))
        return bare * self._cutoff_factor(q.reshape(-1, 3), along.ravel()).reshape(along.shape)

    def at_origin(self) -> float:
        """Return a molecule's v(0) = ∫ dr / r. For any other material it diverges."""
        points_px, share_p = self._wall_rule(0.0)
        return float(2 * np.pi * share_p @ np.sum(points_px**2, axis=1))

    def long_ranged(self, vectors_gx: np.ndarray) -> np.ndarray:
        """Return where v(q + G) is not smooth at q = 0, which is at G = 0 and at every G across the vacuum."""
        return ~np.any(vectors_gx @ self.periodic.T, axis=1)

    def same_as(self, other: "Coulomb") -> bool:
        """Return whether both interactions are cut off in the same directions."""
        return np.allclose(self.projector, other.projector, atol=1e-4)

    def _cutoff_factor(self, q_gx: np.ndarray, along_g: np.ndarray) -> np.ndarray:
        """Return v Q² / 4π for a chain or a molecule. Around a chain the flux decays as qρ K₁(qρ)."""
        from scipy.special import k1

        points_px, share_p = self._wall_rule(np.linalg.norm(q_gx - q_gx @ self.projector, axis=1).max(initial=0))
        if not self.dimension and (flux_g := self._tabulated_flux(q_gx, points_px, share_p)) is not None:
            return np.maximum(share_p.sum() - flux_g, 0)
        result_g = np.empty(len(q_gx))
        radius_p = np.linalg.norm(points_px, axis=1)
        for part in chunks(len(q_gx), 1 + 2**20 // len(share_p)):
            flux_gp = np.cos(q_gx[part] @ points_px.T)
            if self.dimension:
                argument_gp = np.maximum(np.outer(along_g[part], radius_p), 1e-100)
                flux_gp *= argument_gp * k1(argument_gp)
            result_g[part] = (1 - flux_gp) @ share_p
        return np.maximum(result_g, 0)

    def _tabulated_flux(self, q_gx: np.ndarray, points_px: np.ndarray, share_p: np.ndarray) -> np.ndarray | None:
        """Return a molecule's Σ share cos(Q·r), or None unless the Q fill much of a block of the reciprocal lattice.

        There exp(iQ·r) is a product of one factor for each axis, and a matrix product replaces the many cosines.
        """
        reduced_xg = (self.lattice.vectors @ q_gx.T / (2 * np.pi)).round(12)
        values, places = zip(*(np.unique(each, return_inverse=True) for each in reduced_xg), strict=True)
        if not 0 < math.prod(map(len, values)) <= SPARSEST * len(q_gx):
            return None
        angle_xp = self.lattice.reciprocal @ points_px.T
        x, y, z = (np.exp(1j * np.outer(each, angle_p)) for each, angle_p in zip(values, angle_xp, strict=True))
        weighted = (share_p * z).conj().view(float)  # so that a real product gives the real part
        return np.array([(factor_p * y).view(float) @ weighted.T for factor_p in x])[*places]

    def _wall_rule(self, wavenumber: float) -> tuple[np.ndarray, np.ndarray]:
        """Return Gauss points on the walls that resolve this wavenumber, and each one's share of the full angle."""
        points = []
        shares = []
        for corners in self._facets:
            edges = corners[1:] - corners[0]
            longest = np.linalg.norm(corners[:, None] - corners, axis=-1).max()
            count = 8 + longest * (0.4 * wavenumber + 10 / np.linalg.norm(self.across, axis=1).min())
            node, weight = np.polynomial.legendre.leggauss(int(count))
            node = (node + 1) / 2
            weight = weight / 2
            if len(edges) == 2:  # a square folded onto the triangle
                first = np.repeat(node, len(node))
                second = np.tile(node, len(node))
                node = np.column_stack([first * (1 - second), first * second])
                weight = np.outer(weight, weight).ravel() * first
            points.append(corners[0] + node.reshape(len(weight), -1) @ edges)
            spanned = np.sqrt(abs(np.linalg.det(corners @ corners.T)))
            shares.append(weight * spanned / np.linalg.norm(points[-1], axis=1) ** len(corners))
        return np.concatenate(points), np.concatenate(shares) / (2 * np.pi * (2 - self.dimension))

    @cached_property
    def _facets(self) -> np.ndarray:
        """Return the Cartesian corners of the lines or triangles that make up the walls."""
        from scipy.spatial import ConvexHull, HalfspaceIntersection

        frame = np.linalg.qr(self.across.T)[0]
        walls = self.walls @ frame
        halfspaces = np.column_stack([walls, -np.sum(walls**2, axis=1) / 2])
        corners = HalfspaceIntersection(halfspaces, np.zeros(len(self.across))).intersections
        return corners[ConvexHull(corners).simplices] @ frame.T
