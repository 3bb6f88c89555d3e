"""The window of bands on the run's k-grid, with their quasiparticle energies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from parbse.accuracy.bands import grid_warnings
from parbse.dft.interpolator import Interpolator
from parbse.errors import InputError
from parbse.gw.interpolation import quasiparticle_energies
from parbse.gw.scissor import corrected
from parbse.input.settings import Bands, Settings
from parbse.kpoints.grid import KGrid
from parbse.parallel.communicator import Communicator
from parbse.sources.problem import Problem
from parbse.states.crystal import Crystal
from parbse.states.magnet import band_order, joined
from parbse.states.states import InterpolatedStates
from parbse.states.window import ZERO_GAP, Window, choose_window, degeneracy_warnings
from parbse.units import HARTREE


def on_grid(
    settings: Settings,
    stored: Problem,
    grid: KGrid,
    windows: list[Window],
    interpolator: Interpolator,
    comm: Communicator,
) -> tuple[Problem, Window, np.ndarray, list[str]]:
    """The problem with its channels joined, its window, e_kn of that on the whole grid, and warnings."""
    channels, energies, warnings = list[Problem](), [], []
    for coarse, window in zip(stored.channels, windows, strict=True):
        make = partial(interpolator.on, coarse, wanted=window.bands, tolerance=settings.kpoints.band_tolerance)
        channels.append(fine := make(grid))
        choose_window(fine.states, window.valence, window.conduction)  # a finer grid may show that it is a metal
        energies.append(_energies(fine, window, make, comm))
        warnings += degeneracy_warnings(fine.states if grid.whole is not grid else coarse.states, window)
    states, window = joined(list(channels), windows)
    problem = replace(stored, grid=grid, states=states, down=None, origin=stored) if stored.down else channels[0]
    energies_kn = _corrected(settings.bands, problem, window, np.hstack(energies)[:, band_order(windows)])
    return problem, window, energies_kn, warnings + grid_warnings(settings, problem, channels)


def _energies(problem: Problem, window: Window, make: Callable[[KGrid], Problem], comm: Communicator) -> np.ndarray:
    def holding(grid: KGrid) -> Crystal:
        stored = problem.as_stored
        return stored if stored.grid.holds(grid) or not isinstance(problem.states, InterpolatedStates) else make(grid)

    if problem.energies is None:
        return problem.states.energies_kn[problem.unfolding.parent, window.bands]
    energies_kn, notes = quasiparticle_energies(problem.energies, problem, window, holding, comm)
    for note in notes:
        comm.monitor.say(note)
    return energies_kn


def _corrected(chosen: Bands, problem: Problem, window: Window, energies_kn: np.ndarray) -> np.ndarray:
    stretch = (chosen.valence_stretch, chosen.conduction_stretch)
    if stretch != (1, 1) and problem.energies is None and not problem.states.absolute_energies:
        raise InputError(
            f"a stretch needs band energies, but {problem.states.name} gives only their differences. "
            "Add the run's EIGVAL_QMT001.OUT and input.xml to its folder, or use bands.energies."
        )
    energies_kn = corrected(energies_kn, window, chosen.scissor / HARTREE, stretch)
    if np.abs(energies_kn).max() > 1e6:
        raise InputError("the quasiparticle energies exceed a million Hartree. Check the keys of [bands].")
    if (gap := window.gap_k(energies_kn).min()) < -ZERO_GAP:
        raise InputError(
            f"the quasiparticle energies put an empty band {-gap * HARTREE:.3f} eV below an occupied one. "
            "Check bands.scissor and bands.energies."
        )
    return energies_kn
