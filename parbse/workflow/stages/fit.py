"""The interpolation points and Θ, with the error that they leave."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import h5py
import numpy as np

from parbse.accuracy.coverage import Coverage
from parbse.accuracy.search import Fitted, PointSearch, Progress
from parbse.accuracy.vectors import LOW_STATES, TestedSpace
from parbse.hamiltonian.build import precision
from parbse.hamiltonian.dipoles import dipoles
from parbse.hamiltonian.spaces import Space, Spaces
from parbse.input.settings import Settings
from parbse.isdf.fit import Fit
from parbse.observables.directions import across_directions, along, components, default_directions
from parbse.output.polarisation import Components
from parbse.output.storage import read_fields, write_fields
from parbse.system.distributed import DistributedSystem
from parbse.workflow.resources import affords, check_memory


@dataclass(frozen=True, eq=False)
class FitResult:
    fits: dict[str, Fit]  # by the kind of band pair
    error: float  # Ha
    coverage: Coverage  # of that error

    @property
    def uses_symmetry(self) -> bool:
        return any(fit.equivalent_rank for fit in self.fits.values())

    def serves(self, wanted: Coverage) -> bool:
        """Say whether the error estimate holds for what is wanted. Without a fit there is no error."""
        return not self.fits or self.coverage.includes(wanted)

    def equals(self, other: "FitResult") -> bool:
        """Say whether two fits give the same Hamiltonian, to rounding."""
        return self.fits.keys() == other.fits.keys() and all(
            np.array_equal(fit.points_m, other.fits[kind].points_m)
            and np.allclose(fit.theta_gm, other.fits[kind].theta_gm, rtol=0, atol=1e-5 * np.abs(fit.theta_gm).max())
            for kind, fit in self.fits.items()
        )

    def write(self, group: h5py.Group) -> None:
        group.attrs.update(
            error_estimate=self.error, tested_excitons=self.coverage.excitons, tested_across=self.coverage.across
        )
        for kind, fit in self.fits.items():
            write_fields(group.create_group(kind), fit)

    @classmethod
    def read(cls, group: h5py.Group) -> "FitResult":
        fits = {kind: read_fields(member, Fit) for kind, member in group.items()}
        # parbse 1.0 tested a fixed number of excitons if any were wanted, and never light across the vacuum.
        released = LOW_STATES if len(group.file.get("excitons/energy", ())) else 0
        excitons = int(group.attrs.get("tested_excitons", released))
        coverage = Coverage(excitons, bool(group.attrs.get("tested_across", False)))
        return cls(fits, float(group.attrs["error_estimate"]), coverage)


def wanted_coverage(settings: Settings, system: DistributedSystem) -> Coverage:
    """Return what must be tested for all that the settings ask for."""
    count = settings.excitons.count
    coulomb = system.interaction.coulomb
    across = False
    if coulomb.dimension in (1, 2) and not system.momenta.any():
        spectrum = settings.spectrum
        tensors = Components.plan(spectrum.directions, spectrum.tensor, np.eye(3)[None], []).tensors
        across = any(np.tensordot(np.eye(3) - coulomb.projector, tensor) > 1e-6 for tensor in tensors.values())
    return Coverage(count and max(count, LOW_STATES), across)


def fit_stage(
    settings: Settings,
    system: DistributedSystem,
    coverage: Coverage,
    spaces: Spaces,
    dipoles_xn: np.ndarray,
    progress: Progress,
    after_iteration: Callable[[], None],
) -> Fitted:
    """Search for enough points, or take those that are given, and estimate their error. It goes on from `progress`."""
    comm = system.local.ranks.comm

    def tested(trial: DistributedSystem) -> list[TestedSpace]:
        if trial is system:
            return _tested_spaces(coverage, system, spaces, dipoles_xn)
        return _tested_spaces(coverage, trial, Spaces(trial, precision(settings), comm), dipoles(trial, comm))

    require = partial(check_memory, settings, system, comm=comm)
    search = PointSearch(settings, system, coverage, comm, partial(affords, settings, comm), require)
    return search.run(tested, progress, after_iteration)


def _tested_spaces(
    coverage: Coverage, system: DistributedSystem, spaces: Spaces, dipoles_xn: np.ndarray
) -> list[TestedSpace]:
    """Return the spaces that light excites, and if excitons are wanted, the dark ones too."""
    coulomb = system.interaction.coulomb
    directions = default_directions(coulomb) + (across_directions(coulomb) if coverage.across else ())
    bright: dict[Space, list[np.ndarray]] = {}
    for direction in components(system, directions, tensor=False).solved:
        space, dipole = along(direction, spaces, dipoles_xn)
        bright.setdefault(space, []).append(dipole)
    copies = {space: len(cosets) for space, cosets in spaces.all()} if coverage.excitons else dict.fromkeys(bright, 1)
    tested = (TestedSpace(space, copies.get(space, 0), bright.get(space, [])) for space in {**copies, **bright})
    return [each for each in tested if each.space.dimension]
