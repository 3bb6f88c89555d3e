"""`parbse gw`: the quasiparticle energies alone, and the picture of the bands that they give."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parbse.input.settings import DEFAULT_FREQUENCY
from parbse.kpoints.grid import KGrid
from parbse.kpoints.path import Stop, even_stops
from parbse.kpoints.wedge import into_wedge
from parbse.output import gw_bands, report
from parbse.output.drawing import draw
from parbse.output.quasiparticles import GwResult
from parbse.output.tables import write_columns
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.quasiparticles.interpolation import corrections_at
from parbse.response.refinement import dense_grid
from parbse.states.window import choose_window
from parbse.units import HARTREE
from parbse.workflow.resolved import resolved
from parbse.workflow.stages.ground_state import Request, ground_state_stage
from parbse.workflow.stages.gw import NAME, gw_stage, with_gw
from parbse.workflow.store import Store, opened_store

PATH_POINTS = 150
TOLERANCE = 0.01 / HARTREE  # of the bands in the picture


def run_gw(keys: Mapping[str, Any], path: str | None, output: Path | None, fresh: bool, comm: Communicator) -> GwResult:
    """Compute the G0W0 energies of an input, whether or not it has [gw], and draw its bands along a path."""
    keys = {"gw.frequency": DEFAULT_FREQUENCY, **keys}
    with opened_store(keys, output, fresh, comm) as store:
        request = ground_state_stage(keys, comm)
        stops = _stops(request, path)
        result, _ = gw_stage(request, store, comm)
        if request.settings.environment.is_on:
            comm.monitor.say("  these are the free sheet's energies; `parbse run` adds the media's change of the gap")
        if output is not None:
            if comm.is_root:
                tables = resolved(request, request.settings).as_input()
                report.write(output, report.of_gw(result.summary, tables, request.coulomb.dimension), "gw")
            draw_bands(request, result, stops, output, comm)
            comm.monitor.say(f"  results are in {output}")
    return result


def predicted(request: Request, store: Store, comm: Communicator) -> Request:
    """Return the request with its G0W0 energies, if it asks for them and still lacks them."""
    if not request.settings.gw.is_on or request.gw is not None:
        return request
    result, is_new = gw_stage(request, store, comm)
    if store.path is not None and is_new:
        draw_bands(request, result, _stops(request, None), store.path, comm)
    return with_gw(request, result)


def _stops(request: Request, path: str | None) -> list[Stop]:
    return even_stops(path, request.problem.lattice, request.coulomb.periodic, PATH_POINTS)


def draw_bands(request: Request, result: GwResult, stops: list[Stop], folder: Path, comm: Communicator) -> None:
    """Draw the Kohn-Sham and the GW bands along a path. A molecule has none."""
    if not stops:
        return
    problem = request.problem
    first, last = result.summary["corrected_bands"]
    bands = slice(first - 1, last)
    interpolator = request.interpolator
    if last > problem.states.trusted - problem.states.components:
        problem = interpolator.solver.with_bands(problem, problem.grid, last + 4 * problem.states.components)
    grid = KGrid(dense_grid(problem, request.coulomb).shape)
    points_px = into_wedge(np.array([stop.momentum for stop in stops]), problem.lattice, problem.symmetry)
    tolerance = max(TOLERANCE, request.settings.kpoints.band_tolerance)
    kohn_sham_spn = []
    correction_spn = []
    for channel in problem.channels:
        states = interpolator.bandstructure(channel, grid, bands, tolerance).states_at(points_px, comm)
        window = choose_window(states, states.occupied - bands.start, bands.stop - states.occupied)
        coarse = interpolator.on(channel, KGrid(tuple(result.summary["grid"])), bands, tolerance)
        table = result.energies.table(NAME)
        kohn_sham_spn.append(states.energies_kn[:, bands])
        correction_spn.append(corrections_at(table, coarse, replace(channel, states=states), window, comm))
    if comm.is_root:
        energies_tspn = HARTREE * np.array([kohn_sham_spn, np.add(kohn_sham_spn, correction_spn)])
        with atomically(folder / gw_bands.TABLE) as (draft,):
            write_columns(draft, gw_bands.columns_of(stops, first, ~result.energies.empty[:, 0], energies_tspn))
        draw(folder / gw_bands.PICTURE, lambda: gw_bands.figure(folder), comm.monitor)
