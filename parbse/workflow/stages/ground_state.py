"""The first stage: open the source, fill in every default, and refuse all that can be refused without work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.dft.interpolator import wanted_grid
from parbse.errors import InputError
from parbse.input.settings import Kpoints, Settings
from parbse.kpoints.grid import KGrid
from parbse.observables.directions import default_directions
from parbse.parallel.communicator import Communicator
from parbse.response.plan import Plan
from parbse.response.refinement import dense_grid
from parbse.screening.choice import check_screening, default_model, wanted_coulomb
from parbse.screening.interaction import Interaction
from parbse.sources.opening import open_problem
from parbse.sources.problem import Problem
from parbse.states.checks import check_states
from parbse.states.window import Window, choose_windows
from parbse.system.momenta import Momenta, wanted_momenta
from parbse.workflow.resources import check_grid_size, check_model_size


@dataclass(frozen=True, eq=False)
class Request:
    """An input that has been checked against its source. All later stages take their inputs from here."""

    settings: Settings
    problem: Problem  # on the source's own grid
    grid: KGrid  # of the BSE
    coulomb: Coulomb
    momenta: np.ndarray
    windows: list[Window]  # one for each spin channel
    rpa: Plan | None  # set if the screening is to be computed
    warnings: tuple[str, ...]

    @property
    def dense_grid(self) -> KGrid | None:
        """Return the k-grid that stands for the whole zone, whichever grid the BSE has.

        There is none for a run on the source's own grid, which thus does what other codes do with the same data.
        """
        if self.grid.whole == self.problem.grid or not self.coulomb.dimension or self.problem.projectors is None:
            return None
        if self.problem.grid.holds(self.grid) and not self.problem.can_interpolate:
            return None
        return dense_grid(self.problem, self.coulomb)


def ground_state_stage(keys: Mapping[str, Any], comm: Communicator, path: Momenta | None = None) -> Request:
    """Read the ground state and check the keys against it. `path` gives the momenta of a dispersion."""
    with comm.monitor.stage("read"):
        return _request(keys, comm, path)


def _request(keys: Mapping[str, Any], comm: Communicator, path: Momenta | None) -> Request:
    if keys["source.kind"] == "model1d":
        check_model_size(Settings.from_keys(keys), comm)
    problem = open_problem(keys)
    keys = with_defaults(keys, problem)
    grid = _checked_grid(Settings.from_keys(keys), problem, comm)
    comm.from_root(problem.check_files)
    coulomb, vacuum_warnings = wanted_coulomb(keys, replace(problem, grid=grid), problem.screening)
    momenta = wanted_momenta(keys, Settings.from_keys(keys), grid, coulomb, path)
    settings = Settings.from_keys(
        {"spectrum.directions": default_directions(coulomb), **keys, "kernel.truncation": coulomb.truncation}
    )
    if momenta.any() and not problem.states.absolute_energies:
        raise InputError(
            f"a finite momentum needs band energies, but {problem.states.name} gives only their differences at each "
            "k-point. Add the run's EIGVAL_QMT001.OUT and input.xml to its folder."
        )
    stretched = (settings.bands.valence_stretch, settings.bands.conduction_stretch) != (1, 1)
    if stretched and problem.energies is None and not problem.states.absolute_energies:
        raise InputError(
            f"a stretch needs band energies, but {problem.states.name} gives only their differences. "
            "Add the run's EIGVAL_QMT001.OUT and input.xml to its folder, or use bands.energies."
        )
    windows = choose_windows(problem, settings.bands.valence, settings.bands.conduction)
    band_warnings = comm.from_root(lambda: check_states(problem, windows))
    check_screening(settings, problem, problem.screening, coulomb)
    computed = settings.screening.model == "rpa" and settings.kernel.direct
    rpa = Plan.of(problem, settings.screening) if computed else None
    warnings = (*problem.warnings, *band_warnings, *vacuum_warnings)
    return Request(settings, problem, grid, coulomb, momenta, windows, rpa, warnings)


def with_defaults(keys: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
    """Return the keys together with the source's defaults. What the source suggests for the RPA holds only for it."""
    model = keys.get("screening.model") or default_model(
        keys, problem.screening, problem.defaults.get("screening.model")
    )
    defaults = {
        name: value for name, value in problem.defaults.items() if model == "rpa" or not name.startswith("screening.")
    }
    return {**defaults, **keys, "screening.model": model}


def _checked_grid(settings: Settings, problem: Problem, comm: Communicator) -> KGrid:
    if isinstance(problem.screening, Interaction) and settings.kpoints != Kpoints():
        raise InputError("the 1D model makes its own k-points. Remove [kpoints], and set source.kpoints.")
    grid = wanted_grid(settings.kpoints, problem)
    check_grid_size(settings, grid, problem.states, comm)
    # Unfolding refuses a file that does not fill its grid. For a patch, a part of that grid may be enough.
    (replace(problem, grid=grid) if grid != problem.grid and problem.grid.holds(grid) else problem).unfolding  # noqa: B018
    return grid
