"""The inputs for which parbse 1.0 stored a result that has been corrected since."""

import numpy as np

from parbse.crystal.bases import reducing
from parbse.input.settings import Settings
from parbse.response.refinement import low_bands, usual_bands
from parbse.response.table import DielectricTable
from parbse.screening.anisotropy import anisotropies
from parbse.screening.released import limit_was_corrected
from parbse.screening.table_grid import TableGrid
from parbse.sources.yambo.screening import static_matrix_is_not_first
from parbse.system.system import System
from parbse.workflow.pipeline import Pipeline
from parbse.workflow.stages.ground_state import Request


def correction_since(revision: int, pipeline: Pipeline, had_buffer: bool = False) -> str | None:
    """Return what has been corrected for this input since a result was stored, or None if that is still right.

    `had_buffer` says whether the stored result's input gave source.buffer_bands.
    """
    return (
        _first_corrections(revision, pipeline.settings, pipeline.system)
        or _second_corrections(pipeline)
        or _buffer_correction(pipeline.request, had_buffer)
        or _table_corrections(pipeline.request)
    )


def _second_corrections(pipeline: Pipeline) -> str | None:
    """Return what has been corrected for this input since the last revision of parbse 1.0."""
    request = pipeline.request
    problem = request.problem
    bands = request.settings.bands
    if (bands.valence_stretch, bands.conduction_stretch) != (1, 1) and request.grid != problem.grid:
        return "the band edges from which bands are stretched"
    if isinstance(table := pipeline.response, DielectricTable):
        lent = isinstance(problem.screening, DielectricTable) and bool(problem.screening.refined_on)
        was_refined = lent if request.rpa is None else not problem.grid.holds(request.grid)
        if was_refined != bool(table.refined_on):
            return "the screening at small q"
        if was_refined and (plan := request.rpa) and low_bands(plan, table, request.coulomb) > usual_bands(plan):
            return "the screening at small q of a large cell"
    return None


def _buffer_correction(request: Request, had_buffer: bool) -> str | None:
    """Return a correction if the RPA takes all trusted bands, whose number was in no fingerprint and may differ."""
    if request.rpa is None or request.settings.screening.bands is not None:
        return None
    source = request.settings.source
    new_default = source.kind == "abinit" and request.problem.states.components == 2
    if had_buffer or new_default or source.buffer_bands is not None:
        return "the effect of source.buffer_bands on the RPA"
    return None


def _table_corrections(request: Request) -> str | None:
    """Return what has been corrected in the reading of another program's screening."""
    screening = request.settings.screening
    table = request.problem.screening
    if screening.model != "file" or not isinstance(table, DielectricTable) or not request.settings.kernel.direct:
        return None
    if static_matrix_is_not_first(request.problem.screening_files):
        return "the choice of Yambo's static matrix"
    given = screening.dielectric_constant is not None or screening.length is not None
    if not given and limit_was_corrected(TableGrid(table, request.coulomb)):
        return "the screening at q -> 0 of a sheet or a chain"
    return None


def _first_corrections(revision: int, settings: Settings, system: System) -> str | None:
    """Return what revision 2 corrected for this input. Another cutoff shows in the fingerprint already."""
    if revision < 2 and system.interaction.lowered:
        return "screening.cutoff, which left a file's G-vectors alone,"
    if revision >= 2 or not system.direct:
        return None
    if system.orbitals.real and system.grid.opposite[0] and settings.isdf.method != "none":
        return "W on a k-grid that is shifted by half a step"
    table = system.problem.screening
    screening = settings.screening
    coulomb = system.interaction.coulomb
    skewed = not np.array_equal(reducing(system.lattice.reciprocal), np.eye(3))
    if screening.model != "file" or not isinstance(table, DielectricTable):
        return "the first zone of a very skewed cell" if np.abs(system.lattice.zone_neighbours).max() > 2 else None
    coarse = TableGrid(table, coulomb)
    native = coarse.grid.equals(system.grid.differences)
    if table.averaged_head is not None or (native and settings.kernel.head_shift is not None):
        return None
    if not coarse.grid.diagonal:
        return "the reading of a table with several shifts"
    if skewed and not native:
        return "the interpolation of screening in a skewed cell"
    given = screening.dielectric_constant is not None or screening.length is not None
    return "the anisotropy of the screening at q -> 0" if not given and len(anisotropies(coarse)) else None
