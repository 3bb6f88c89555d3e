"""The fourth stage: the quasiparticle energies of the window, from a table, a scissor and stretches."""

import numpy as np

from parbse.dft.interpolator import Interpolator
from parbse.gw.interpolation import quasiparticle_energies
from parbse.gw.scissor import corrected
from parbse.kpoints.grid import KGrid
from parbse.parallel.communicator import Communicator
from parbse.sources.problem import Problem
from parbse.states.crystal import Crystal
from parbse.states.magnet import band_order
from parbse.states.states import InterpolatedStates
from parbse.workflow.stages.bands import KohnShamBands, channel_on
from parbse.workflow.stages.ground_state import Request


def quasiparticles_stage(
    request: Request, bands: KohnShamBands, interpolator: Interpolator, comm: Communicator
) -> np.ndarray:
    """Return e_kn of the window on the whole k-grid, in Ha."""
    energies_kn = _uncorrected(request, bands.channels, interpolator, comm)
    return corrected(request.settings.bands, bands.window, energies_kn)


def _uncorrected(
    request: Request, channels: list[Problem], interpolator: Interpolator, comm: Communicator
) -> np.ndarray:
    """Return the energies before any scissor or stretch: those of the table if there is one, and else Kohn-Sham's."""
    parts = [_of_channel(request, index, channel, interpolator, comm) for index, channel in enumerate(channels)]
    return np.hstack(parts)[:, band_order(request.windows)]


def _of_channel(
    request: Request, index: int, channel: Problem, interpolator: Interpolator, comm: Communicator
) -> np.ndarray:
    window = request.windows[index]
    if channel.energies is None:
        return channel.states.energies_kn[channel.unfolding.parent, window.bands]

    def holding(grid: KGrid) -> Crystal:
        stored = channel.as_stored
        if stored.grid.holds(grid) or not isinstance(channel.states, InterpolatedStates):
            return stored
        return channel_on(request, index, grid, interpolator)

    energies_kn, notes = quasiparticle_energies(channel.energies, channel, window, holding, comm)
    for note in notes:
        comm.monitor.say(note)
    return energies_kn
