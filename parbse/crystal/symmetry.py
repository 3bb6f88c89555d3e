"""Space-group operations and time reversal, and their action on plane waves."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.crystal.lattice import Lattice
from parbse.crystal.spin import FLIP_AA, spin_rotations

PlaneWaves = tuple[np.ndarray, np.ndarray, np.ndarray]  # k, G_gx and c_nag


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The operations r -> S r + t in reduced coordinates. The default is the identity alone.

    They rotate the spin only of spinors. Without spin-orbit coupling, each spin has the symmetry by itself.
    """

    rotations: np.ndarray = field(default_factory=lambda: np.eye(3, dtype=int)[None])
    translations: np.ndarray = field(default_factory=lambda: np.zeros((1, 3)))
    spin_saa: np.ndarray | None = None

    @cached_property
    def reciprocal(self) -> np.ndarray:
        """Return R, the inverse transpose of S, which acts on reduced k and G."""
        return np.rint(np.linalg.inv(self.rotations)).astype(int).transpose(0, 2, 1)

    def cartesian(self, lattice: Lattice) -> np.ndarray:
        """Return the rotations as Cartesian matrices."""
        return lattice.vectors.T @ self.rotations @ np.linalg.inv(lattice.vectors.T)

    def for_spinors(self, lattice: Lattice) -> "Symmetry":
        """Return these operations with their rotations of the spin."""
        return replace(self, spin_saa=spin_rotations(self.cartesian(lattice)))

    @cached_property
    def spatial(self) -> "Symmetry":
        """Return these operations without their rotations of the spin."""
        return replace(self, spin_saa=None)

    def turned(self, operation: int | np.ndarray, values_nag: np.ndarray) -> np.ndarray:
        """Return the values with only their spin rotated. Several operations go with a leading axis of the values."""
        return values_nag if self.spin_saa is None else self.spin_saa[operation][..., None, :, :] @ values_nag

    def reversed(self, values_nag: np.ndarray) -> np.ndarray:
        """Return the values under time reversal. The caller must negate k and G."""
        return values_nag.conj() if self.spin_saa is None else FLIP_AA @ values_nag.conj()

    def apply(self, operation: int, k: np.ndarray, vectors_gx: np.ndarray, coefficients: np.ndarray) -> PlaneWaves:
        """Return the orbitals under one operation: k' = R k, G' = R G, c' = c exp(-2πi (k' + G')·t)."""
        rotation = self.reciprocal[operation]
        translation = self.translations[operation]
        k = rotation @ k
        vectors_gx = vectors_gx @ rotation.T
        if translation.any():
            coefficients = coefficients * np.exp(-2j * np.pi * ((k + vectors_gx) @ translation))
        return k, vectors_gx, self.turned(operation, coefficients)

    def closed(self, vectors_gx: np.ndarray) -> np.ndarray:
        """Return the vectors whose images are all in the list. Rounding can split a shell at a cutoff."""
        return vectors_gx[np.all(locate(vectors_gx @ self.reciprocal.mT, vectors_gx) >= 0, axis=0)]

    def select(self, which: np.ndarray | list[int]) -> "Symmetry":
        spin_saa = None if self.spin_saa is None else self.spin_saa[which]
        return Symmetry(self.rotations[which], self.translations[which], spin_saa)

    def up_to_sign(self) -> "Symmetry":
        """Return one operation of each pair ±S. With time reversal, these give every image of a point."""
        first: dict[bytes, int] = {}
        for index, rotation in enumerate(self.rotations):
            first.setdefault(min(rotation.tobytes(), (-rotation).tobytes()), index)
        return self.select(list(first.values()))


def symmetrise(tensor: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Return Cartesian 3x3 tensors averaged over a group of Cartesian rotations."""
    return np.tensordot(tensor, np.tensordot(rotations, rotations, (0, 0)), ((-2, -1), (1, 3))) / len(rotations)


def axis_signs(rotations: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return, for each Cartesian rotation, 1 if it keeps a unit vector, -1 if it reverses it, and else 0."""
    sign_s = np.rint(rotations @ direction @ direction).astype(int)
    return sign_s * (np.linalg.norm(rotations @ direction - np.outer(sign_s, direction), axis=1) < 1e-4)
