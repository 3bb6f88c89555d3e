"""The head of a table's response as q -> 0:  1/α(q) = 1/(q̂·α₀·q̂) + y(q) q^p,  p = 2 (bulk) or 1 (sheet)."""

from functools import cached_property

import numpy as np

from parbse.crystal.lattice import KGrid
from parbse.crystal.symmetry import symmetrise
from parbse.errors import InputError
from parbse.screening.head import bulk_head, sheet_head
from parbse.screening.table import TableGrid

NEAR_SHELLS = 2.05  # the small-q forms are fitted out to this many grid steps


class SmallQ:
    """The polarisability tensor α₀ at q -> 0, and how α falls from there.

    `limit_xx` is the user's dielectric tensor or screening length. Without it the table's own limit is
    used, which `refine` corrects for the coarseness of a bulk table's grid.
    """

    def __init__(self, coarse: TableGrid, limit_xx: np.ndarray | None, refine: bool) -> None:
        self._coarse, self._lattice = coarse, coarse.table.coulomb.lattice
        self._slab = coarse.table.coulomb.slab
        self.power = 1 if self._slab else 2
        shape = np.array(coarse.grid.shape)
        q = self._lattice.shortest(coarse.grid.points[1:])
        step = self._lattice.length(np.diag(1 / shape)[shape > 1]).max(initial=0.0)
        self._near = q[self._lattice.length(q) < NEAR_SHELLS * step]
        self._near_alpha = np.array([coarse.polarisability(point) for point in self._near])
        # A semimetal's screening length is infinite, and then ε_M itself has a limit.
        self.gapless = limit_xx is not None and bool(np.isinf(limit_xx).any())
        if limit_xx is None:
            self.tensor = self._fit_tensor()
            if refine and not self._slab:
                self.tensor *= self._refinement()
        elif self._slab:
            self.tensor = limit_xx / (2 * np.pi * self._lattice.height)
        else:
            self.tensor = (limit_xx - np.eye(3)) / (4 * np.pi)

    def inverse_limit(self, q: np.ndarray) -> np.ndarray:
        """1 / (q̂·α₀·q̂)."""
        if self.gapless:
            return np.zeros(q.shape[:-1])
        q = q @ self._lattice.reciprocal
        return np.sum(q * q, axis=-1) / np.sum(q @ self.tensor * q, axis=-1)

    def slope(self, q: np.ndarray, alpha: np.ndarray | float) -> np.ndarray:
        """y(q)."""
        return (1 / alpha - self.inverse_limit(q)) / self._lattice.length(q) ** self.power

    @cached_property
    def slope_at_zero(self) -> float:
        """y(0): the mean over the nearest points in the bulk, extrapolated linearly in a sheet."""
        if not len(self._near):
            raise InputError(
                f"{self._coarse.table.name} holds q = 0 alone, which is too little to interpolate. "
                "Compute the screening on a grid of at least 4 points a side, or use screening.model."
            )
        length, slope = self._lattice.length(self._near), self.slope(self._near, self._near_alpha)
        nearest = float(slope[length < 1.2 * length.min()].mean())
        if not self._slab or np.ptp(length) < 0.2 * length.min():
            return nearest
        return max(float(np.polyfit(length, slope, 1)[1]), nearest / 2)

    def head(self, grid: KGrid) -> float:
        if not self._slab:
            return bulk_head(self._lattice, grid, np.eye(3) + 4 * np.pi * self.tensor)
        scale = 2 * np.pi * self._lattice.height
        if self.gapless:
            singular = sheet_head(self._lattice, grid, 1 + scale / self.slope_at_zero, np.zeros((3, 3)))
        else:
            singular = sheet_head(self._lattice, grid, 1.0, scale * self.tensor)
        # v(q) = 2πL/q - πL²/2 + ...; the constant cancels against the terms with G_z ≠ 0.
        return singular - np.pi * self._lattice.height**2 / 2

    def _refinement(self) -> float:
        """The factor on α₀ that averages two estimates of 1/ε, which err on opposite sides.

        A k-grid through Γ overweights the smallest gap at q = 0, and extrapolating from finite q misses
        it. The mean is an empirical rule; docs/validation.md shows how well it holds.
        """
        squared = self._lattice.length(self._near) ** 2
        if len(squared) < 2 or squared.max() < 2 * squared.min():
            return 1.0
        # The form's own error grows as q⁴, so the many points of the outer shells must not outvote the inner.
        relative = 1 / (self._near_alpha * self.inverse_limit(self._near))
        intercept = np.polyfit(squared, relative, 1, w=1 / squared)[1]
        stored = 4 * np.pi * np.trace(self.tensor) / 3
        mean = 2 / (1 / (1 + stored) + 1 / (1 + stored / max(intercept, 1)))
        return float((mean - 1) / stored)

    def _fit_tensor(self) -> np.ndarray:
        """A table has the limit along one direction. The nearest finite q give the anisotropy."""
        table, lattice = self._coarse.table, self._lattice
        normal = lattice.vectors[2] / lattice.height
        isotropic = np.eye(3) - self._slab * np.outer(normal, normal)  # a sheet responds in its plane
        approach = table.approach @ lattice.reciprocal / lattice.length(table.approach)
        limit = self._coarse.polarisability(np.zeros(3))
        if self._slab and limit < self._near_alpha.max(initial=0) / 2:  # α falls with q
            raise InputError(
                f"the q = 0 entry of {table.name} screens far less than its neighbours, so it gives no "
                "screening length. Set screening.length."
            )
        start = limit * isotropic / (approach @ isotropic @ approach)

        # Anisotropies that symmetry allows and that keep the value along the approach.
        units = np.eye(9).reshape(9, 3, 3)
        allowed = isotropic @ symmetrise(units + units.mT, table.symmetry.cartesian(lattice)) @ isotropic
        allowed -= (approach @ allowed @ approach)[:, None, None] * start / limit
        _, weight, basis = np.linalg.svd(allowed.reshape(9, 9))
        basis = basis[weight > 1e-6].reshape(-1, 3, 3)
        if not len(basis) or not len(self._near):
            return start

        from scipy.optimize import least_squares  # slow to import, and cubic crystals never need it

        length = lattice.length(self._near)
        direction = self._near @ lattice.reciprocal / length[:, None]

        def tensor(parameters: np.ndarray) -> np.ndarray:
            return start + limit * np.tensordot(parameters[1:], basis, 1)

        def misfit(parameters: np.ndarray) -> np.ndarray:
            along = np.sum(direction @ tensor(parameters) * direction, axis=1)
            model = 1 / (1 / along + parameters[0] * length**self.power / limit)
            # The small last term picks isotropy along directions that the data leave open.
            return np.concatenate([(model / self._near_alpha - 1) * length.min() / length, 1e-3 * parameters[1:]])

        values, axes = np.linalg.eigh(tensor(least_squares(misfit, np.zeros(1 + len(basis))).x))
        return (axes * np.maximum(values, 0)) @ axes.T
