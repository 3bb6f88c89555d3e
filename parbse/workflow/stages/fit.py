"""The sixth stage: the interpolation points and Θ, with the error that they leave."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import h5py
import numpy as np

from parbse.accuracy.search import Fitted, PointSearch, Progress
from parbse.accuracy.vectors import TestedSpace
from parbse.hamiltonian.build import precision
from parbse.hamiltonian.dipoles import dipoles, direction_of
from parbse.hamiltonian.spaces import Spaces
from parbse.input.settings import Settings
from parbse.isdf.fit import Fit
from parbse.observables.directions import along, default_directions
from parbse.output.polarisation import Components, Vector, unit
from parbse.output.storage import read_fields, write_fields
from parbse.system.distributed import DistributedSystem
from parbse.workflow.resources import affords, check_memory

GENERIC_POLARISATION: Vector = (0.64, 0.6, 0.48)


@dataclass(frozen=True, eq=False)
class FitResult:
    fits: dict[str, Fit]  # by the kind of band pair
    error: float  # Ha

    @property
    def uses_symmetry(self) -> bool:
        return any(fit.equivalent_rank for fit in self.fits.values())

    def equals(self, other: "FitResult") -> bool:
        """Say whether two fits give the same Hamiltonian, to rounding."""
        return self.fits.keys() == other.fits.keys() and all(
            np.array_equal(fit.points_m, other.fits[kind].points_m)
            and np.allclose(fit.theta_gm, other.fits[kind].theta_gm, rtol=0, atol=1e-5 * np.abs(fit.theta_gm).max())
            for kind, fit in self.fits.items()
        )

    def write(self, group: h5py.Group) -> None:
        group.attrs["error_estimate"] = self.error
        for kind, fit in self.fits.items():
            write_fields(group.create_group(kind), fit)

    @classmethod
    def read(cls, group: h5py.Group) -> "FitResult":
        fits = {kind: read_fields(member, Fit) for kind, member in group.items()}
        return cls(fits, float(group.attrs["error_estimate"]))


def fit_stage(
    settings: Settings,
    system: DistributedSystem,
    spaces: Spaces,
    dipoles_xn: np.ndarray,
    progress: Progress,
    after_iteration: Callable[[], None],
) -> Fitted:
    """Search for enough points, or take those that are given, and estimate their error. It goes on from `progress`."""
    comm = system.local.ranks.comm

    def tested(trial: DistributedSystem) -> list[TestedSpace]:
        if trial is system:
            return _tested_spaces(settings, system, spaces, dipoles_xn)
        return _tested_spaces(settings, trial, Spaces(trial, precision(settings), comm), dipoles(trial, comm))

    require = partial(check_memory, settings, system, comm=comm)
    search = PointSearch(settings, system, comm, partial(affords, settings, comm), require)
    return search.run(tested, progress, after_iteration)


def _tested_spaces(
    settings: Settings, system: DistributedSystem, spaces: Spaces, dipoles_xn: np.ndarray
) -> list[TestedSpace]:
    """Return the spaces that light excites, and if excitons are wanted, the dark ones too."""
    directions = [unit(direction_of(system.momentum, system)) if system.momentum.any() else GENERIC_POLARISATION]
    if system.representation is not None:
        rotations = system.used_symmetry.cartesian(system.lattice)
        usual = default_directions(system.interaction.coulomb)
        directions = list(Components.cheapest(usual, False, rotations, rotations, []).solved)
    bright = dict(along(direction, spaces, dipoles_xn) for direction in directions)
    copies = dict.fromkeys(bright, 1)
    if settings.excitons.count:
        copies = {space: len(cosets) for space, cosets in spaces.all()}
    tested = (TestedSpace(space, copies.get(space, 0), bright.get(space)) for space in copies | bright)
    return [each for each in tested if each.space.dimension]
