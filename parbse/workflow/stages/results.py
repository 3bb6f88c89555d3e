"""The result, its summary and its warnings, all derived from the state."""

import json
import statistics
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from parbse.crystal.mulliken import point_group
from parbse.hamiltonian.operator import Hamiltonian
from parbse.input.settings import Settings
from parbse.observables.broken_symmetry import FEWEST_EXCITONS, anisotropy, broken_symmetry_warning, level_splitting
from parbse.observables.convergence_report import Profile, kpoints_summary, lowest_profile
from parbse.observables.spectrum import DielectricFunction
from parbse.output.emission import emission
from parbse.output.optics import absorbance
from parbse.output.result import Excitons, Result
from parbse.output.screening import screening_summary, screening_text
from parbse.output.storage import VERSION
from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import peak_memory
from parbse.quasiparticles.scissor import gap_of
from parbse.states.states import InterpolatedStates
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE
from parbse.version import __version__
from parbse.workflow.pipeline import Pipeline
from parbse.workflow.resolved import resolved
from parbse.workflow.stages.beyond_window import eps1_beyond, window_limit
from parbse.workflow.stages.derived import emission_rates
from parbse.workflow.state import State


@dataclass
class Effort:
    """The products with the Hamiltonian that this run did, and the most pools that worked at one time."""

    matvecs: int = 0
    matvec_seconds: float = 0.0
    pools: int = 1

    def record(self, hamiltonian: Hamiltonian, before_spectrum: int) -> None:
        """Count a Hamiltonian's products, and time those of the spectrum, which follow the first `before_spectrum`."""
        resonant = hamiltonian.seconds[False]
        coupling = hamiltonian.seconds[True]
        self.matvecs += len(resonant)
        self.matvec_seconds = sum(
            statistics.median(times or [0.0]) for times in (resonant[before_spectrum:] or resonant, coupling)
        )


def description(settings: Settings, system: DistributedSystem, ranks: int) -> str:
    """Return the lines with which a run says what it is about to solve."""
    kernel = settings.kernel.interaction
    window = system.window
    if system.filling == 1:  # singlets and triplets mix
        kernel = {"singlet": "with exchange", "triplet": "without exchange"}.get(kernel, kernel)
    if system.coupling:
        kernel += ", beyond Tamm-Dancoff"
    if len(system.momenta) == 1 and system.momentum.any():
        kernel += f", at Q = {system.momentum.round(4).tolist()}"
    bands = f"{window.valence} + {window.conduction} {'spinor bands' if _spin(system) == 'spinors' else 'bands'}"
    bands += " ({} + {} with spin up)".format(*window.up) if window.up else ""
    grid = system.grid
    states = system.problem.states
    kpoints = f"{grid} k-points" if grid.whole is grid else f"a patch of {grid.size:,} of the {grid} k-points"
    lines = [f"parbse {__version__} on {ranks} rank(s): {kpoints}, {bands}, dimension {system.size:,}, {kernel}"]
    if isinstance(states, InterpolatedStates):
        lines.append(
            f"  the bands are interpolated from the {system.problem.as_stored.grid} run in a basis of "
            f"{len(states.functions_mag)} functions; their error is {1000 * states.energy_error * HARTREE:.2g} meV"
        )
    return "\n".join([*lines, _gap_text(settings, system), screening_text(system)])


def _gap_text(settings: Settings, system: DistributedSystem) -> str:
    """Return the line on the gap at the run's k-points, and on where it comes from."""
    gaps = _gaps(system)
    sizes = f"{gaps['direct_gap_eV']:.3f} eV, direct"
    if gaps["smallest_gap_eV"] is not None and gaps["smallest_gap_eV"] < gaps["direct_gap_eV"] - 5e-4:
        sizes = f"{gaps['smallest_gap_eV']:.3f} eV, and the smallest direct one is {gaps['direct_gap_eV']:.3f} eV"
    origins = [f"the energies of {table.name}"] if (table := system.problem.energies) else []
    if settings.bands.scissor:
        origins.append(f"a scissor of {settings.bands.scissor:.3f} eV")
    origins += ["the media's screening"] * (system.interaction.media is not None)
    return f"  the gap on these k-points is {sizes}; " + (f"with {' and '.join(origins)}" if origins else "uncorrected")


def _gaps(system: DistributedSystem) -> dict[str, Any]:
    """Return the gaps between the bands, whatever the excitons' momentum. Some sources give only the direct one."""
    smallest, direct = (HARTREE * gap_of(system.window, system.energies_kn, direct) for direct in (False, True))
    known = system.problem.states.absolute_energies or system.problem.energies is not None
    return {"smallest_gap_eV": smallest if known else None, "direct_gap_eV": direct}


def _spin(system: DistributedSystem) -> str:
    return "collinear" if system.problem.states.channel else "spinors" if system.components == 2 else "none"


def usage(comm: Communicator) -> dict[str, Any]:
    """Return rank 0's time in each stage, and each rank's memory, work and messages."""
    with comm.monitor.stage("other"):  # brings the accounts up to date
        costs = {stage: asdict(cost) for stage, cost in comm.monitor.costs.items()}
    memory, by_rank = zip(*comm.allgather((peak_memory(), costs)), strict=True)
    per_stage = {
        name: {stage: [round(rank.get(stage, {}).get(name, 0), digits) for rank in by_rank] for stage in costs}
        for name, digits in {
            "busy_seconds": 3,
            **dict.fromkeys(("products", "flops", "bytes_sent", "messages")),
        }.items()
    }
    return {
        "ranks": comm.size,
        "total_seconds": round(sum(cost["seconds"] for cost in costs.values()), 3),
        "seconds": {stage: round(cost["seconds"], 3) for stage, cost in costs.items()},
        "peak_memory_MB": [round(size / 1e6, 1) for size in memory],
        **per_stage,
    }


def results_stage(
    pipeline: Pipeline,
    system: DistributedSystem,
    state: State,
    spectrum: DielectricFunction,
    excitons: Excitons,
    effort: Effort,
) -> Result:
    """Return the result on every rank, without the amplitudes."""
    comm = pipeline.comm
    settings = pipeline.settings
    found = state.found.excitons
    profile = lowest_profile(system, excitons)
    if system.symmetry_is_broken:
        count = settings.excitons.count
        splitting = level_splitting(system, found.lowest(max(count, FEWEST_EXCITONS)) if found and count else None)
        difference = comm.from_root(lambda: anisotropy(system, spectrum.tensors, spectrum.dielectric()))
        if warning := broken_symmetry_warning(splitting, difference):
            comm.monitor.warn(warning)
    background = eps1_beyond(pipeline, spectrum)
    used = usage(comm)
    result = comm.from_root(lambda: _result(pipeline, system, state, spectrum, excitons, profile, effort, used))
    return replace(result, background=background, band_energies=HARTREE * system.energies_kn)


def _result(
    pipeline: Pipeline,
    system: DistributedSystem,
    state: State,
    spectrum: DielectricFunction,
    excitons: Excitons,
    profile: Profile | None,
    effort: Effort,
    used: dict[str, Any],
) -> Result:
    assert state.fit is not None
    settings = pipeline.settings
    monitor = pipeline.comm.monitor
    deviation = pipeline.request.interpolator.solver.deviation
    change = spectrum.change()
    dielectric = spectrum.dielectric()
    coulomb = system.interaction.coulomb
    error = state.fit.error * HARTREE
    if settings.isdf.points is None and error > settings.isdf.tolerance:
        monitor.warn(
            f"THE TOLERANCE OF {1000 * settings.isdf.tolerance:.3g} meV WAS NOT REACHED: the error estimate is "
            f"{1000 * error:.3g} meV, and more points did not lower it. "
            'Try isdf.precision = "double", or a larger isdf.tolerance.'
        )
    if excitons.residual.max(initial=0) > settings.excitons.residual:
        monitor.warn(
            f"the excitons did not converge: their energies may be off by {1000 * excitons.residual.max():.2g} meV. "
            'Try isdf.precision = "double", or a larger excitons.residual.'
        )
    computed_head = system.direct and settings.kernel.head_shift is None and not len(system.blocked)
    if computed_head and excitons.binding_energy.max(initial=-np.inf if len(excitons.energy) else 0) < 0:
        monitor.warn(
            f"the lowest exciton is not bound: it lies {-1000 * excitons.binding_energy[0]:.0f} meV above the gap. "
            "Check the screening, and use a finer k-grid."
        )
    fits = state.fit.fits
    points: dict[str, int] = {kind: fits[kind].count for kind in ("vv", "cc") if kind in fits}
    if mixed := fits.get("vc") or fits.get("exchange"):
        points["vc"] = mixed.count
    summary = {
        "format_version": VERSION,
        "parbse_version": __version__,
        "grid": list(system.grid.shape),
        "kpoints": system.grid.size,
        "valence": system.window.valence,
        "conduction": system.window.conduction,
        "dimension": system.size,
        "spin": _spin(system),
        "momentum": system.momentum.tolist() if system.momentum.any() else None,
        "time_reversal": system.orbitals.real,
        "dipoles": "momentum" if system.problem.states.velocities is None else "velocity",
        "gap_eV": system.gap * HARTREE,
        **_gaps(system),
        "scissor_eV": settings.bands.scissor,
        "gw": pipeline.request.gw and pipeline.request.gw.summary,
        "environment": _environment(pipeline, state, excitons),
        "window_holds_below_eV": window_limit(pipeline),
        "potential_error_eV": deviation and deviation * HARTREE,
        "head_shift_eV": system.head_shift * HARTREE,
        **screening_summary(system),
        "symmetry_operations": len(system.representation or [1]),
        "point_group": point_group(system.used_symmetry.rotations) if excitons.label is not None else None,
        "labels": None if excitons.label is None else excitons.label.tolist(),
        "is_polar": coulomb.dimension == 3 and len(set(system.lattice.atomic_numbers.tolist())) > 1,
        "points": points,
        "orbits": {kind: len(fit.wedge_m) for kind, fit in fits.items() if fit.equivalent_rank},
        "z_error": {kind: fit.z_error for kind, fit in fits.items()},
        "error_estimate_eV": error,
        "lanczos_steps": spectrum.steps(),
        "spectrum_change": change,
        "spectrum_tolerance": spectrum.tolerance,
        **kpoints_summary(system, spectrum, excitons, profile, monitor),
        "matvecs": effort.matvecs,
        "matvec_seconds": effort.matvec_seconds,
        "pools": effort.pools,
        **used,
        "warnings": monitor.warnings,
    }
    sheets = dielectric if coulomb.dimension == 2 and not system.momentum.any() else {}
    rate_s = None if settings.source.kind == "model1d" else emission_rates(settings, system, excitons)
    emitted = None
    if rate_s is not None:
        emitted = emission(spectrum.energy, excitons.energy, rate_s, settings.temperature, settings.spectrum.broadening)
    settings = replace(settings, spectrum=replace(settings.spectrum, tolerance=spectrum.tolerance))
    numbers_n, spins_n = np.transpose(system.window.labels)
    return Result(
        energy=spectrum.energy,
        dielectric=dielectric,
        independent=spectrum.independent(),
        absorbance={label: absorbance(spectrum.energy, eps, coulomb.section) for label, eps in sheets.items()},
        excitons=replace(excitons, x=None, y=None),
        lattice=system.lattice.vectors,
        kpoints=system.grid.points,
        bands=numbers_n,
        input=json.loads(json.dumps(resolved(pipeline.request, settings).as_input(), default=str)),
        summary=summary,
        spins=spins_n if spins_n.any() else None,
        emission=emitted,
    )


def _environment(pipeline: Pipeline, state: State, excitons: Excitons) -> dict[str, float | None] | None:
    """Return what the media change, from the free sheet."""
    if not pipeline.settings.environment.is_on:
        return None
    free = state.found.free_binding
    binding = float(excitons.binding_energy[0] - free) if free is not None and len(excitons.energy) else None
    return {"gap_change_eV": HARTREE * pipeline.surrounded.gap_change, "binding_change_eV": binding}
