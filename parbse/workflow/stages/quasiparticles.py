"""The fourth stage: the quasiparticle energies of the window, from a table, a scissor and stretches."""

import numpy as np

from parbse.dft.interpolator import Interpolator
from parbse.errors import InputError
from parbse.gw.checks import check_energies
from parbse.gw.interpolation import quasiparticle_energies
from parbse.gw.scissor import band_edges, corrected
from parbse.kpoints.grid import KGrid
from parbse.parallel.communicator import Communicator
from parbse.sources.problem import Problem
from parbse.states.crystal import Crystal
from parbse.states.magnet import band_order
from parbse.states.states import InterpolatedStates
from parbse.states.window import Window
from parbse.workflow.stages.bands import KohnShamBands, channel_on
from parbse.workflow.stages.ground_state import Request


def quasiparticles_stage(
    request: Request, bands: KohnShamBands, interpolator: Interpolator, comm: Communicator
) -> np.ndarray:
    """Return e_kn of the window on the whole k-grid, in Ha."""
    energies_kn, notes = _uncorrected(request, bands.channels, interpolator, comm)
    for note in notes:
        comm.monitor.say(note)
    chosen = request.settings.bands
    stretched = (chosen.valence_stretch, chosen.conduction_stretch) != (1, 1)
    edges = _crystal_edges(request, bands.window, interpolator, comm) if stretched else None
    return corrected(chosen, bands.window, energies_kn, edges or band_edges(bands.window, energies_kn))


def _crystal_edges(
    request: Request, window: Window, interpolator: Interpolator, comm: Communicator
) -> tuple[float, float] | None:
    """Return band edges that do not depend on the BSE's k-points, or None if those are the best that there are.

    A patch or a coarse grid may miss the true edges, and a stretch from its own would move its gap.
    """
    stored = request.problem.grid
    if request.grid == stored:
        return None
    dense = request.dense_grid
    refusal = None
    for grid in [KGrid(dense.shape), stored] if dense else [stored]:
        try:
            with comm.together():
                channels = [channel_on(request, index, grid, interpolator) for index in range(len(request.windows))]
                return band_edges(window, _uncorrected(request, channels, interpolator, comm)[0])
        except InputError as error:
            refusal = error
    comm.monitor.warn(f"the bands are stretched from the edges on these k-points, not the crystal's, since {refusal}")
    return None


def _uncorrected(
    request: Request, channels: list[Problem], interpolator: Interpolator, comm: Communicator
) -> tuple[np.ndarray, list[str]]:
    """Return the table's energies if there is one, and else Kohn-Sham's, with notes on how they were made."""
    parts = [_of_channel(request, index, channel, interpolator, comm) for index, channel in enumerate(channels)]
    energies_kn = np.hstack([part_kn for part_kn, _ in parts])[:, band_order(request.windows)]
    return energies_kn, [note for _, notes in parts for note in notes]


def _of_channel(
    request: Request, index: int, channel: Problem, interpolator: Interpolator, comm: Communicator
) -> tuple[np.ndarray, list[str]]:
    window = request.windows[index]
    kohn_sham_kn = channel.states.energies_kn[channel.unfolding.parent, window.bands]
    if channel.energies is None:
        return kohn_sham_kn, []

    def holding(grid: KGrid) -> Crystal:
        stored = channel.as_stored
        if stored.grid.holds(grid) or not isinstance(channel.states, InterpolatedStates):
            return stored
        return channel_on(request, index, grid, interpolator)

    energies_kn, notes = quasiparticle_energies(channel.energies, channel, window, holding, comm)
    if channel.states.absolute_energies and channel.grid == request.grid:
        for warning in check_energies(channel.energies.name, energies_kn, kohn_sham_kn, window):
            comm.monitor.warn(warning)
    return energies_kn, notes
