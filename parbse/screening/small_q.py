"""The head of a table's response as q -> 0:  1/α(q) = 1/(q̂·α₀·q̂) + y(q) q^p,  p = 1 in a sheet and else 2."""

from functools import cached_property

import numpy as np

from parbse.coulomb.head import bulk_head, chain_head, sheet_head, thickness_error
from parbse.crystal.gvectors import locate
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.screening.limit import POWERS
from parbse.screening.table_grid import TableGrid


class SmallQ:
    """How α(q) falls from α₀. The tensor α₀ is None for a semimetal, whose screening length is infinite."""

    def __init__(self, coarse: TableGrid, tensor_xx: np.ndarray | None) -> None:
        self._coarse = coarse
        self._lattice = coarse.coulomb.lattice
        self._tensor = tensor_xx
        self.power = POWERS[coarse.coulomb.dimension]

    def inverse_limit(self, q: np.ndarray) -> np.ndarray:
        """Return 1 / (q̂·α₀·q̂)."""
        if self._tensor is None:
            return np.zeros(q.shape[:-1])
        q = q @ self._lattice.reciprocal
        return np.sum(q * q, axis=-1) / np.sum(q @ self._tensor * q, axis=-1)

    def susceptibility(self, q: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
        """Return α(q) q² for the slope y."""
        length = self._lattice.length(q)
        return length**2 / (self.inverse_limit(q) + slope * length**self.power)

    def slope(self, q: np.ndarray, alpha: np.ndarray | float) -> np.ndarray:
        """Return the slope y that gives this α at q."""
        return (1 / alpha - self.inverse_limit(q)) / self._lattice.length(q) ** self.power

    @cached_property
    def slope_at_zero(self) -> float:
        """Return y(0), which is the mean over the nearest points, or in a sheet their linear extrapolation."""
        q_px, alpha_p, weight_p = self._coarse.near
        if not len(q_px):
            raise InputError(
                f"{self._coarse.table.name} holds q = 0 alone, which is too little to interpolate. "
                "Compute the screening on a grid of at least 4 points a side, or use screening.model."
            )
        length_p = self._lattice.length(q_px)
        slope_p = self.slope(q_px, alpha_p)
        nearest = float(np.average(slope_p, weights=weight_p * np.clip((1.4 - length_p / length_p.min()) / 0.2, 0, 1)))
        if self.power == 2 or np.ptp(length_p) < 0.2 * length_p.min():
            return nearest
        return max(float(np.polyfit(length_p, slope_p, 1, w=np.sqrt(weight_p))[1]), nearest / 2)

    def head(self, grid: KGrid) -> float:
        """Return the number that stands for the divergent W_0(0,0) on this grid."""
        coulomb = self._coarse.coulomb
        if coulomb.dimension == 1:
            return chain_head(coulomb, grid, lambda q: self.susceptibility(q, self.slope_at_zero), self._core())
        if coulomb.dimension == 3:
            assert self._tensor is not None
            return bulk_head(self._lattice, grid, np.eye(3) + 4 * np.pi * self._tensor)
        # v(q) = 2πL/q - πL²/2 + ...; the constant cancels against the terms with G_z ≠ 0.
        return sheet_head(coulomb, grid, *self._keldysh()) - np.pi * coulomb.section**2 / 2

    def head_error(self, grid: KGrid) -> float:
        """Return the error that `head` makes by taking a sheet to be thin, or 0 for other materials.

        The thickness d follows from the interaction u = 2πL exp(-qd) / q at the table's nearest point.
        """
        coulomb = self._coarse.coulomb
        q_px = self._coarse.near[0]
        if coulomb.dimension != 2 or not len(q_px):
            return 0.0
        length = self._lattice.length(q := q_px[np.argmin(self._lattice.length(q_px))])
        thickness = -np.log((coulomb(q) + self._core()) * length / (2 * np.pi * coulomb.section)) / length
        return max(float(thickness), 0.0) * thickness_error(coulomb, grid, *self._keldysh())

    def _keldysh(self) -> tuple[float, np.ndarray]:
        """Return a sheet's constant κ and screening length r. In a semimetal, κ is the limit of ε_M, and r is 0."""
        scale = 2 * np.pi * self._coarse.coulomb.section
        if self._tensor is None:
            return 1 + scale / self.slope_at_zero, np.zeros((3, 3))
        return 1.0, scale * self._tensor

    def _core(self) -> float:
        """Return u - v as `chain_head` defines it, from ε⁻¹(0, 0) = 1 - χ v / (1 + χ u) at the nearest point."""
        q_px, alpha_p, _ = self._coarse.near
        if not len(q_px):
            return 0.0
        nearest = np.argmin(self._lattice.length(q_px))
        vectors_gx, inverse_gg = self._coarse.at(q_px[nearest])
        q = q_px[nearest]
        zero = int(locate(np.zeros(3, int), vectors_gx))
        bare = float(self._coarse.coulomb(q))
        chi = alpha_p[nearest] * self._lattice.length(q) ** 2
        return max(float(bare / max(1 - inverse_gg[zero, zero].real, 1e-12) - 1 / chi - bare), 0.0)
