"""The Kohn-Sham bands on the k-grid of the BSE, stored or interpolated."""

from dataclasses import dataclass, replace

from parbse.accuracy.bands import grid_warnings
from parbse.kpoints.grid import KGrid
from parbse.parallel.communicator import Communicator
from parbse.sources.problem import Problem
from parbse.states.levels import check_gap, cut_warning, cuts_of
from parbse.states.magnet import joined
from parbse.states.window import Window, choose_window
from parbse.workflow.stages.ground_state import Request


@dataclass(frozen=True, eq=False)
class KohnShamBands:
    channels: list[Problem]  # one for each spin of a collinear magnet, and else one
    problem: Problem  # the channels joined
    window: Window  # of the joined bands
    cuts_levels: bool  # whether the window cuts so many levels, or such low ones, that symmetry is not relied on


def bands_stage(request: Request, comm: Communicator) -> KohnShamBands:
    """Put the window's bands on the requested grid."""
    stored = request.problem
    channels = [channel_on(request, index, request.grid) for index in range(len(request.windows))]
    cuts_levels = False
    for channel, window in zip(channels, request.windows, strict=True):
        choose_window(channel.states, window.valence, window.conduction)  # a finer grid may show that it is a metal
        check_gap(channel, request.coulomb.dimension)
        for edge, cut in cuts_of(channel, window).items():
            comm.monitor.warn(cut_warning(channel, *edge, cut))
            cuts_levels |= cut.breaks_symmetry
    states, window = joined(list(channels), request.windows)
    problem = channels[0]
    if stored.down is not None:
        problem = replace(stored, grid=request.grid, states=states, down=None, origin=stored)
    for warning in grid_warnings(request.settings, problem, channels):
        comm.monitor.warn(warning)
    return KohnShamBands(channels, problem, window, cuts_levels)


def channel_on(request: Request, index: int, grid: KGrid) -> Problem:
    """Return one spin channel on any grid, with the bands of its window."""
    tolerance = request.settings.kpoints.band_tolerance
    return request.interpolator.on(request.problem.channels[index], grid, request.windows[index].bands, tolerance)
