"""A crystal with its bands on a k-grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import PlaneWaves, Symmetry
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.kpoints.unfolding import Unfolding, unfold
from parbse.states.products import momentum
from parbse.states.states import States


@dataclass(frozen=True, eq=False)
class Crystal:
    """A lattice, its symmetry and its states on a k-grid. In a collinear magnet, `states` are those of spin up."""

    lattice: Lattice
    grid: KGrid
    symmetry: Symmetry
    states: States
    electrons: float  # valence electrons in a cell
    origin: "Crystal | None" = field(default=None, kw_only=True)  # set if the grid is not the source's own
    down: States | None = field(default=None, kw_only=True)
    polarisability: np.ndarray | None = field(default=None, kw_only=True)  # if taken from more bands than are stored

    @property
    def channels(self) -> list[Self]:
        """Return one crystal for each spin of a collinear magnet, and else this one alone."""
        return [self] if self.down is None else self._spins

    @cached_property
    def _spins(self) -> list[Self]:
        assert self.down is not None
        origins = self.origin.channels if self.origin else [None, None]
        pairs = zip((self.states, self.down), origins, strict=True)
        return [replace(self, states=states, origin=origin, down=None) for states, origin in pairs]

    @property
    def gap_k(self) -> np.ndarray:
        """Return the direct gap at each stored k-point, between bands of one spin."""
        spins = (channel.states for channel in self.channels)
        return np.min(
            [each.energies_kn[:, each.occupied] - each.energies_kn[:, each.occupied - 1] for each in spins], 0
        )

    @property
    def as_stored(self) -> Self:
        """Return the crystal on its source's own grid."""
        return cast(Self, self.origin or self)

    @cached_property
    def unfolding(self) -> Unfolding:
        """Return how symmetry fills the grid from the stored k-points, and refuse points that do not fill it."""
        # Count first, so that a grid far too large for the stored points is never allocated.
        self.grid.check_size()
        missing = self.grid.size - 2 * len(self.symmetry.rotations) * len(self.states.kpoints)
        if missing <= 0:
            unfolding = unfold(self.symmetry, self.states.kpoints, self.grid)
            if not (missing := int(np.count_nonzero(unfolding.parent < 0))):
                return unfolding
        raise InputError(
            f"the k-points of {self.states.name} and their images miss {missing:,} points or more of the "
            f"{self.grid} grid. Compute the orbitals on the whole irreducible zone."
        )

    @property
    def plane_wave_count(self) -> float:
        """Estimate the number of plane waves at a k-point, from the volume of their sphere."""
        return self.lattice.volume * self.states.g_max**3 / (6 * np.pi**2)

    def stored_velocities(self, parent: int, bands: int) -> np.ndarray:
        """Return <c|dH/dk|v> as [x, v, c] between the lowest bands of a stored point, or else the momentum."""
        states = self.states
        if states.velocities is not None:
            return states.velocities(parent, slice(0, bands))
        vectors_gx, coefficients_nag = states.plane_waves(parent, slice(0, bands))
        return momentum(states.kpoints[parent] + vectors_gx, self.lattice, coefficients_nag, states.occupied)

    def unfolded(self, k: int, read: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> PlaneWaves:
        """Return the orbitals at a point of the grid, in some zone. `read` gives those at a stored point."""
        parent = int(self.unfolding.parent[k])
        operation = self.unfolding.operation[k]
        point, vectors_gx, values_nag = self.symmetry.apply(operation, self.states.kpoints[parent], *read(parent))
        if self.unfolding.sign[k] > 0:
            return point, vectors_gx, values_nag
        return -point, -vectors_gx, self.symmetry.reversed(values_nag)
