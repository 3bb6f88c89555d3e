"""The convergence report: the errors of a run's k-grid, of its interpolated bands, and of its patch."""

from typing import Any, NamedTuple

import numpy as np

from parbse.accuracy.grid import exciton_error
from parbse.accuracy.patch import boundary_energy, lost_binding
from parbse.kpoints.patch import Patch
from parbse.observables.spectrum import DielectricFunction
from parbse.output.result import Excitons
from parbse.parallel.monitor import Monitor
from parbse.states.states import InterpolatedStates
from parbse.system.distributed import DistributedSystem
from parbse.units import BOHR, HARTREE

SAME_ENERGY = 0.002  # eV; closer excitons are averaged as one level, since any one member of it is arbitrary
TRUSTED_SPECTRUM = 0.05
TRUSTED_BINDING = 0.1  # an exciton's error must be below this share of its binding
TRUSTED_ENERGY = 0.02  # and below so many eV
BOUNDARY_WARNING = 0.05  # of the binding energy


class Profile(NamedTuple):
    """The lowest level's weight and mean transition at each k-point."""

    weight_k: np.ndarray
    transition_k: np.ndarray  # the mean energy, in Ha


def lowest_profile(system: DistributedSystem, excitons: Excitons | None) -> Profile | None:
    """Return the lowest level's profile. All ranks call it, with the amplitudes at their own k-points."""
    if excitons is None or excitons.x is None or not len(excitons.energy):
        return None
    level = excitons.x[: np.count_nonzero(excitons.energy < excitons.energy[0] + SAME_ENERGY)]
    ks = system.local.ks
    weight_kvc = sum((np.abs(x_kvc) ** 2 for x_kvc in level), np.zeros(level.shape[1:]))
    sums = np.zeros((2, system.grid.size))
    sums[:, ks] = np.sum([weight_kvc, weight_kvc * system.transitions(ks).reshape(weight_kvc.shape)], axis=(2, 3))
    weight_k, energy_k = system.local.ranks.comm.allreduce(sums)
    return Profile(weight_k / weight_k.sum(), energy_k / np.maximum(weight_k, 1e-300))


def kpoints_summary(
    system: DistributedSystem,
    spectrum: DielectricFunction,
    excitons: Excitons,
    profile: Profile | None,
    monitor: Monitor,
) -> dict[str, Any]:
    grid = system.grid
    states = system.problem.states
    summary: dict[str, Any] = {"grid_error": None, "made_bands": None, "patch": None}  # keys of summary.json
    summary["attraction_eV"] = profile and float(HARTREE * profile.weight_k @ profile.transition_k - excitons.energy[0])
    summary["overlap"] = profile and _overlap(system, profile.weight_k)
    if isinstance(states, InterpolatedStates):
        summary["made_bands"] = {
            "basis": len(states.functions_mag),
            "error_eV": states.energy_error * HARTREE,
            "band_errors_eV": (HARTREE * states.error_n[system.window.bands]).tolist(),
        }
    valid_below = np.inf
    if isinstance(grid, Patch) and grid.size < grid.whole.size:
        valid_below = boundary_energy(system, grid) * HARTREE
        lost = None
        if profile is not None and system.direct:
            lost = lost_binding(grid, *profile, excitons.energy[0] / HARTREE) * HARTREE
            if lost > BOUNDARY_WARNING * abs(excitons.binding_energy[0]):
                monitor.warn(
                    f"the lowest exciton extends to the patch boundary, and may lack up to {1000 * lost:.2g} meV of "
                    f"its binding. Raise kpoints.patch.radius from {grid.radius / BOHR:.3g} 1/Angstrom."
                )
        summary["patch"] = {"valleys": len(grid.centres_vx), "valid_below_eV": valid_below, "lost_binding_eV": lost}
    if system.interaction.coulomb.dimension:
        summary["grid_error"] = _grid_error(system, spectrum, excitons, profile, valid_below)
    return summary


def _overlap(system: DistributedSystem, weight_k: np.ndarray) -> float:
    """Return an upper bound of the probability that the electron and the hole are in the same cell.

    Points with equal gaps share their weights, so that it does not matter which of a level's valleys the exciton is in.
    """
    _, star_k, count_s = np.unique(system.kohn_sham_gap_k.round(6), return_inverse=True, return_counts=True)
    return float(np.sqrt(count_s * np.bincount(star_k, weight_k)).sum() ** 2 / system.grid.whole.size)


def _grid_error(
    system: DistributedSystem,
    spectrum: DielectricFunction,
    excitons: Excitons,
    profile: Profile | None,
    valid_below: float,
) -> dict[str, Any]:
    grid = system.grid
    error = None
    trusted = None
    shift_error = system.direct * HARTREE * system.interaction.head_error / system.volume
    if profile is not None and system.direct:
        binding = float(excitons.binding_energy[0])
        head_shift = HARTREE * system.interaction.head_shift
        error = max(exciton_error(profile.weight_k, grid, system.lattice, head_shift, binding), shift_error)
        # With two points a side, every point is its neighbour's neighbour, and no exciton can be told from its image.
        trusted = bool(error < min(TRUSTED_BINDING * binding, TRUSTED_ENERGY)) and max(grid.shape) > 2
    relative = spectrum.grid_error(excitons, error or 0.0, shift_error, valid_below)
    if sum(count > 1 for count in grid.shape) < system.interaction.coulomb.dimension:
        relative = 1.0  # nothing is known along an axis with one point
        trusted = trusted and False
    return {
        "spectrum": relative,
        "spectrum_trusted": relative < TRUSTED_SPECTRUM,
        "exciton_eV": error,
        "exciton_trusted": trusted,
    }
