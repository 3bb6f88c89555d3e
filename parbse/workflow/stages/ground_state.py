"""Open the source, fill in every default, and refuse all that can be refused without work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.coulomb.truncation import samples_the_vacuum
from parbse.crystal.lattice import as_shape
from parbse.dft.growth import SPARE_BANDS
from parbse.dft.interpolator import Interpolator, wanted_grid
from parbse.dft.solver import BandSolver
from parbse.errors import InputError
from parbse.input.settings import DEFAULT_CUTOFF, GAP_KEYS, Kpoints, Screening, Settings
from parbse.kpoints.grid import KGrid
from parbse.observables.directions import default_directions
from parbse.output.quasiparticles import GwResult
from parbse.parallel.communicator import Communicator
from parbse.quasiparticles.refusals import check_gw
from parbse.response.band_count import most_low_bands
from parbse.response.plan import Plan
from parbse.response.refinement import dense_grid
from parbse.screening.choice import check_screening, wanted_coulomb
from parbse.screening.exchange import converged_exchange_cutoff
from parbse.screening.interaction import Interaction
from parbse.sources.opening import open_problem
from parbse.sources.problem import Problem
from parbse.states.checks import check_states
from parbse.states.window import Window, choose_windows
from parbse.system.momenta import Momenta, wanted_momenta
from parbse.workflow.defaults import leaves_exchange_open, with_defaults, with_needed_bands
from parbse.workflow.requirements import check_requirements
from parbse.workflow.resources import check_grid_size, check_model_size

RPA_KEYS = {f"screening.{name}" for name in ("cutoff", "bands", "grid", "kpoints", "method", "tolerance")}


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
    interpolator: Interpolator  # keeps H(k) and the bands, which the requests of a series may share
    given: frozenset[str]  # the keys that the user gave
    leaves_rpa_open: bool  # whether no key says which bands, G-vectors and k-points the RPA is to have
    gw: GwResult | None = None  # once it is known; the problem then has its energies

    @property
    def leaves_gap_open(self) -> bool:
        """Say whether the energies are the DFT run's own, and the input has not said that they should be."""
        corrected = self.problem.energies is not None or self.settings.bands.scissor != 0 or self.settings.gw.is_on
        known = self.settings.source.kind != "model1d" and self.problem.states.absolute_energies
        return known and not corrected and self.given.isdisjoint(GAP_KEYS)

    @property
    def dense_grid(self) -> KGrid | None:
        """Return the k-grid that stands for the whole zone, whichever grid the BSE has.

        There is none for a run on the source's own grid, which thus does what other codes do with the same data,
        unless it gives screening.kpoints.
        """
        own = self.grid.whole == self.problem.grid and self.settings.screening.kpoints is None
        if own or not self.coulomb.dimension or self.problem.projectors is None:
            return None
        if self.problem.grid.holds(self.grid) and not self.problem.can_interpolate:
            return None
        return dense_grid(self.problem, self.coulomb)


def ground_state_stage(
    keys: Mapping[str, Any], comm: Communicator, path: Momenta | None = None, interpolator: Interpolator | None = None
) -> Request:
    """Read the ground state and check the keys against it.

    `path` gives the momenta of a dispersion, and `interpolator` is that of an earlier request for the same source.
    """
    with comm.monitor.stage("read"):
        return _request(keys, comm, path, interpolator or Interpolator(comm))


def _request(given: Mapping[str, Any], comm: Communicator, path: Momenta | None, interpolator: Interpolator) -> Request:
    if given["source.kind"] == "model1d":
        check_model_size(Settings.from_keys(given), comm)
    problem = open_problem(given)
    keys = with_defaults(given, problem)
    grid = _checked_grid(Settings.from_keys(keys), problem, comm)
    comm.from_root(problem.check_files)
    coulomb, vacuum_warnings = wanted_coulomb(keys, replace(problem, grid=grid), problem.screening)
    momenta = wanted_momenta(keys, Settings.from_keys(keys), grid, coulomb, path)
    if "gw.frequency" in keys:
        comm.from_root(lambda: check_gw(Settings.from_keys(keys).gw, problem, problem.energies, coulomb))
    problem = with_needed_bands(problem, given, interpolator.solver)
    keys = with_defaults(given, problem)
    settings = Settings.from_keys(
        {"spectrum.directions": default_directions(coulomb), **keys, "kernel.truncation": coulomb.truncation}
    )
    if momenta.any() and not problem.states.absolute_energies:
        raise InputError(
            f"a finite momentum needs band energies, but {problem.states.name} gives only their differences at each "
            "k-point. Add the run's EIGVAL_QMT001.OUT and input.xml to its folder."
        )
    stretched = (settings.bands.valence_stretch, settings.bands.conduction_stretch) != (1, 1)
    if (stretched or settings.bands.gap) and problem.energies is None and not problem.states.absolute_energies:
        needing = "a stretch" if stretched else "bands.gap, unlike bands.direct_gap,"
        raise InputError(
            f"{needing} needs band energies, but {problem.states.name} gives only their differences. "
            "Add the run's EIGVAL_QMT001.OUT and input.xml to its folder, or use bands.energies."
        )
    windows = choose_windows(problem, settings.bands.valence, settings.bands.conduction)
    band_warnings = comm.from_root(lambda: check_states(problem, windows))
    check_screening(settings, problem, problem.screening, coulomb)
    comm.from_root(partial(check_requirements, settings, problem, coulomb))
    if leaves_exchange_open(keys, problem):
        cutoff = comm.from_root(lambda: converged_exchange_cutoff(problem, windows, coulomb))
        settings = replace(settings, kernel=replace(settings.kernel, exchange_cutoff=max(cutoff, DEFAULT_CUTOFF)))
    computed = settings.screening.model == "rpa" and settings.kernel.direct
    rpa = _plan(problem, settings.screening, coulomb, interpolator.solver) if computed else None
    warnings = (*problem.warnings, *band_warnings, *vacuum_warnings)
    is_open = rpa is not None and RPA_KEYS.isdisjoint(given)
    return Request(
        settings, problem, grid, coulomb, momenta, windows, rpa, warnings, interpolator, frozenset(given), is_open
    )


def with_screening(request: Request, screening: Screening) -> Request:
    """Return the request with other keys for its RPA."""
    plan = _plan(request.problem, screening, request.coulomb, request.interpolator.solver)
    return replace(request, settings=replace(request.settings, screening=screening), rpa=plan)


def _plan(problem: Problem, screening: Screening, coulomb: Coulomb, solver: BandSolver) -> Plan:
    """Return the plan of the RPA, on the source's own k-grid or on that of screening.kpoints."""
    if screening.kpoints in (None, problem.grid.shape):
        return Plan.of(problem, screening)
    if problem.potential is None:
        raise InputError(
            f"screening.kpoints needs the density of a Quantum ESPRESSO run, which {problem.states.name} does not "
            f"give. Remove it, or make it that of the stored orbitals, {list(problem.grid.shape)}."
        )
    grid = KGrid(as_shape(list(screening.kpoints or ())))
    if samples_the_vacuum(coulomb, grid):
        raise InputError(f"screening.kpoints is {grid}, which has several points across the vacuum. Use one there.")
    grid.check_size()
    crystal = solver.with_bands(problem, grid, most_low_bands(problem) + problem.states.components * SPARE_BANDS)
    return Plan.of(crystal, replace(screening, bands=screening.bands or problem.states.trusted))


def _checked_grid(settings: Settings, problem: Problem, comm: Communicator) -> KGrid:
    if isinstance(problem.screening, Interaction) and settings.kpoints != Kpoints():
        raise InputError("the 1D model makes its own k-points. Remove [kpoints], and set source.kpoints.")
    grid = wanted_grid(settings.kpoints, problem)
    check_grid_size(settings, grid, problem.states, comm)
    # Unfolding refuses a file that does not fill its grid. For a patch, a part of that grid may be enough.
    (replace(problem, grid=grid) if grid != problem.grid and problem.grid.holds(grid) else problem).unfolding  # noqa: B018
    return grid
