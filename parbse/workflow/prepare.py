"""From the user's keys to a `System`: open the source, fill in defaults, and choose bands and screening."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parbse import limits
from parbse.coulomb.bare import Coulomb
from parbse.crystal.symmetry import Symmetry
from parbse.dft.interpolator import Interpolator, wanted_grid
from parbse.errors import InputError
from parbse.input.settings import Kpoints, Settings
from parbse.kpoints.grid import KGrid
from parbse.kpoints.unfolding import preserving
from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import require
from parbse.parallel.process_grid import ProcessGrid
from parbse.response.plan import Plan
from parbse.response.refinement import dense_grid
from parbse.response.table import DielectricTable
from parbse.screening.choice import check_screening, choose_interaction, default_model, wanted_coulomb
from parbse.screening.interaction import Interaction
from parbse.sources.opening import open_problem
from parbse.sources.problem import Problem
from parbse.states.checks import check_states
from parbse.states.orbitals import Orbitals
from parbse.states.states import InterpolatedStates
from parbse.states.window import choose_windows
from parbse.system.distributed import DistributedSystem
from parbse.system.momenta import Momenta, wanted_momenta
from parbse.system.system import System
from parbse.units import HARTREE
from parbse.workflow.resources import check_grid_size
from parbse.workflow.window import on_grid

DEFAULT_SPAN = 12.0  # eV above the gap that the spectrum covers


Rpa = Callable[[Plan, Problem, KGrid | None], DielectricTable]  # the grid is a denser one, for the smallest q


def with_defaults(keys: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
    """What the source suggests for the RPA holds only for the RPA."""
    model = keys.get("screening.model") or default_model(
        keys, problem.screening, problem.defaults.get("screening.model")
    )
    defaults = {
        name: value for name, value in problem.defaults.items() if model == "rpa" or not name.startswith("screening.")
    }
    return {**defaults, **keys, "screening.model": model}


def prepare(
    keys: Mapping[str, Any],
    comm: Communicator,
    rpa: Rpa | None = None,
    screened: bool = True,
    interpolator: Interpolator | None = None,
    path: Momenta | None = None,
) -> tuple[Settings, DistributedSystem]:
    """`rpa` computes that screening; without it, a rough W stands in. Without `screened` there is no W at all.

    Whatever can be refused is refused before the RPA starts.
    """
    stored, interpolator = open_problem(keys), interpolator or Interpolator(comm)
    keys = with_defaults(keys, stored)
    grid = _checked_grid(Settings.from_keys(keys), stored, comm)
    comm.from_root(stored.check_files)
    coulomb, vacuum_warnings = wanted_coulomb(keys, replace(stored, grid=grid), stored.screening)
    momenta = wanted_momenta(keys, Settings.from_keys(keys), grid, coulomb, path)
    settings = Settings.from_keys(
        {"spectrum.directions": default_directions(coulomb), **keys, "kernel.truncation": coulomb.truncation}
    )
    if momenta.any() and not stored.states.absolute_energies:
        raise InputError(
            f"a finite momentum needs band energies, but {stored.states.name} gives only their differences at each "
            "k-point. Add the run's EIGVAL_QMT001.OUT and input.xml to its folder."
        )
    windows = choose_windows(stored, settings.bands.valence, settings.bands.conduction)
    band_warnings = comm.from_root(lambda: check_states(stored, windows))
    check_screening(settings, stored, stored.screening, coulomb)
    exchange, direct, table = settings.kernel.exchange, settings.kernel.direct and screened, stored.screening
    plan = Plan.of(stored, settings.screening) if settings.screening.model == "rpa" and direct else None

    problem, window, energies_kn, band_grid_warnings = on_grid(settings, stored, grid, windows, interpolator, comm)
    states = problem.states
    settings = _with_spectrum_range(settings, float(window.gap_k(energies_kn).min()) * HARTREE)
    for warning in (*problem.warnings, *band_warnings, *vacuum_warnings, *band_grid_warnings):
        comm.monitor.warn(warning)

    if settings.screening.model == "rpa":
        dense = dense_grid(stored, coulomb) if isinstance(states, InterpolatedStates) and coulomb.dimension else None
        table = rpa(plan, stored, dense) if plan and rpa else None
    interaction = choose_interaction(settings, problem, table, coulomb, direct, comm)
    _check_interaction_size(interaction, direct, comm)

    opposite_k = problem.grid.opposite
    margin = interaction.g_max
    if momenta.any():
        margin = max(
            margin, problem.lattice.length(interaction.exchange_vectors).max() + problem.lattice.length(momenta).max()
        )
    mesh = states.mesh(problem.lattice, margin)
    may_be_real = not momenta.any() and np.allclose(energies_kn, energies_kn[opposite_k], rtol=0, atol=1e-6)
    orbitals = Orbitals(problem, window, mesh, comm, may_be_real)
    if orbitals.real:
        energies_kn = (energies_kn + energies_kn[opposite_k]) / 2
    chosen_shift = settings.kernel.head_shift
    head_shift = interaction.head_shift if chosen_shift is None else chosen_shift / HARTREE
    coupling = settings.kernel.coupling and (exchange or direct)
    symmetry = preserving(problem.symmetry, problem.grid, energies_kn if problem.energies else None)
    system = System(
        problem, orbitals, interaction, symmetry, energies_kn, head_shift * direct, exchange, direct, coupling
    )
    if momenta.any():  # a path is probed at its middle
        system = replace(system, symmetry=Symmetry(), momentum=momenta[len(momenta) // 2], momenta=momenta)
    for warning in (*interaction.warnings, *_warnings(settings, system)):
        comm.monitor.warn(warning)
    return settings, DistributedSystem.of(system, ProcessGrid(comm, problem.grid.size))


def _checked_grid(settings: Settings, stored: Problem, comm: Communicator) -> KGrid:
    if isinstance(stored.screening, Interaction) and settings.kpoints != Kpoints():
        raise InputError("the 1D model makes its own k-points. Remove [kpoints], and set source.kpoints.")
    grid = wanted_grid(settings.kpoints, stored)
    check_grid_size(settings, grid, stored.states, comm)
    # Refuses a file that does not fill its grid, before anything builds on it. For a patch, a part may be enough.
    (replace(stored, grid=grid) if grid != stored.grid and stored.grid.holds(grid) else stored).unfolding  # noqa: B018
    return grid


def _check_interaction_size(interaction: Interaction, direct: bool, comm: Communicator) -> None:
    """A rank makes all images of one W_q at once, and the fit's sample has a column for each G."""
    count, screened = len(interaction.exchange_g), interaction.width * direct
    size = 3e4 * count + 48 * screened**2 * len(interaction.operations.rotations)
    remedy = "Lower screening.cutoff or kernel.exchange_cutoff, which are in eV unless they have a unit."
    require(size, f"an interaction with {max(count, screened):,} G-vectors", remedy, comm.ranks_on_host)


def default_directions(coulomb: Coulomb) -> tuple[str | tuple[float, ...], ...]:
    """Light is polarised along the material, unless that is a molecule."""
    return tuple(
        "xyz"[np.argmax(axis)] if axis.max() > 1 - 1e-6 else tuple((axis.round(5) + 0.0).tolist())
        for axis in (coulomb.axes if coulomb.dimension else np.eye(3))
    )


def _warnings(settings: Settings, system: System) -> list[str]:
    warnings = []
    if system.problem.states.velocities is None and settings.source.kind != "model1d" and not system.momenta.any():
        warnings.append(
            "no velocities were given, so dipoles come from the momentum and lack the non-local part of the "
            "pseudopotential. Intensities may be off by 10 to 20%. In ABINIT, add the three EVK files."
        )
    if len(system.blocked):
        warnings.append(
            f"the gap is zero at some k-points. The {len(system.blocked)} transitions between bands that touch "
            "are left out, as both bands are half filled there."
        )
        if system.direct and system.interaction.coulomb.dimension == 2 and settings.screening.length is None:
            warnings.append("a gapless sheet screens at all distances. Set screening.length = inf.")
    if system.direct and settings.kernel.head_shift is None:
        warnings += system.interaction.limit.warnings
    if system.head_shift < 0:
        remedy = "Check its sign."
        if settings.kernel.head_shift is None and system.interaction.coulomb.dimension < 3:
            remedy = f"The {system.grid} k-grid is far too coarse for a material that screens so well. Use more points."
        elif settings.kernel.head_shift is None:
            remedy = (
                f"The {system.grid} k-grid is too uneven for this cell, so that the exciton meets its periodic images. "
                "Use more points along the coarse directions, or for a sheet or a chain, vacuum and a cutoff."
            )
        warnings.append(
            f"THE HEAD SHIFT IS NEGATIVE ({system.head_shift * HARTREE:.3f} eV): the long-ranged part of W repels "
            f"electron and hole, which is unphysical. {remedy}"
        )
    return warnings


def _with_spectrum_range(settings: Settings, gap: float) -> Settings:
    low, high = settings.spectrum.range or (0.0, float(math.ceil(gap + DEFAULT_SPAN)))
    count, remedy = (high - low) / settings.spectrum.step, "Raise spectrum.step, or narrow spectrum.range."
    limits.check_limit(count, limits.ENERGIES, "energies in the spectrum", remedy)
    require(250 * count * (6 + len(settings.spectrum.directions)), "the spectrum's tables", remedy)
    return replace(settings, spectrum=replace(settings.spectrum, range=(low, high)))
