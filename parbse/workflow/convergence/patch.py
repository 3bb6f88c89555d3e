"""Finding the patch and its grids for an exciton that is too wide for any whole grid."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parbse.accuracy.series import GROWTH, SPECIAL
from parbse.accuracy.wannier import Wannier, wannier_exciton
from parbse.crystal.lattice import Shape, as_shape
from parbse.dft.edges import minimum_near
from parbse.errors import InputError
from parbse.input.settings import Spectrum
from parbse.kpoints.coarse import grid_with_step
from parbse.kpoints.grid import KGrid
from parbse.kpoints.patch import Patch
from parbse.response.refinement import dense_grid
from parbse.sources.problem import Problem
from parbse.units import HARTREE
from parbse.workflow.convergence.parameters import Keys
from parbse.workflow.convergence.trials import Trial
from parbse.workflow.stages.bands import channel_on

RADIUS = 5.0  # of the first patch, times the exciton's radius
SUPERCELL = 8.0  # the side of the first supercell, in radii of the exciton
SMALL_SHARE = 0.1  # of the zone; a larger patch needs as large a box as the whole grid
MOST_GRIDS = 6


@dataclass(frozen=True, eq=False)
class PatchPlan:
    problem: Problem
    exciton: Wannier
    largest: float  # points along a side
    share: float = 1.0  # of the zone, which the first patch covers

    @classmethod
    def of(cls, trial: Trial, largest: int | None) -> "PatchPlan | None":
        """Return the patch that a trial's bands and screening call for, or None if whole grids must do."""
        request = trial.request
        problem = request.problem
        dielectric_xx = trial.result.summary["dielectric_tensor"]
        wanted = len(trial.result.excitons.energy) and request.settings.kernel.direct and not request.momenta.any()
        if not (wanted and problem.can_interpolate and dielectric_xx and request.settings.kpoints.patch is None):
            return None
        grid = KGrid(dense_grid(problem, request.coulomb).shape)
        channels = [channel_on(request, index, grid) for index in range(len(request.windows))]
        index = int(np.argmin([channel.gap_k.min() for channel in channels]))
        tolerance = request.settings.kpoints.band_tolerance
        bands = request.interpolator.bandstructure(
            problem.channels[index], grid, request.windows[index].bands, tolerance
        )
        start = channels[index].states.kpoints[np.argmin(channels[index].gap_k)]
        centre = minimum_near(bands, (-1, 1), start, grid)[0]
        plan = cls(problem, wannier_exciton(bands, centre, np.array(dielectric_xx)), largest or math.inf)
        if (first := next(plan.grids(), None)) is None:
            return None
        try:
            patch = Patch.of(KGrid(first), problem.lattice, problem.symmetry, centre, plan.radius)
        except InputError:
            return None
        return replace(plan, share=patch.size / patch.whole.size) if patch.size < patch.whole.size else None

    @property
    def is_small(self) -> bool:
        """Say whether the patch saves so much that whole grids need not be tried for the exciton."""
        return self.share < SMALL_SHARE

    @property
    def radius(self) -> float:
        return float(f"{RADIUS / self.exciton.radius:.3g}")

    def keys(self, gap: float, given: Mapping[str, Any]) -> Keys:
        """Return the keys of the first patch, whose spectrum is only the absorption edge at a `gap` in eV."""
        centre = tuple((self.exciton.centre.round(8) + 0.0).tolist())
        width = max(10 * HARTREE * self.exciton.binding, 2 * given.get("spectrum.broadening", Spectrum.broadening))
        return {
            "kpoints.patch": {"centre": centre, "radius": self.radius},
            "kpoints.shift": None,
            "spectrum.range": (round(max(gap - width, 0), 2), round(gap + width, 2)),
        }

    def grids(self) -> Iterator[Shape]:
        """Yield growing grids that are equally fine in all directions, and hold the zone's special points."""
        problem = self.problem
        step = 2 * math.pi / (SUPERCELL * self.exciton.radius)
        for level in range(MOST_GRIDS):
            grid = grid_with_step(problem.lattice, problem.symmetry, np.ones(3, bool), step / GROWTH**level)
            if max(shape := as_shape(SPECIAL * np.ceil(np.divide(grid.shape, SPECIAL)))) <= self.largest:
                yield shape
