"""Recognising what parbse 1.0 stored, which had one fingerprint of the whole input in place of the stages' digests."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from parbse.crystal.bases import reducing
from parbse.input.settings import DEFAULT_CUTOFF, Settings
from parbse.response.plan import Plan
from parbse.response.table import DielectricTable
from parbse.screening.anisotropy import anisotropies
from parbse.screening.table_grid import TableGrid
from parbse.sources.opening import data_files
from parbse.system.system import System
from parbse.workflow.digests import REVISIONS, contents, digest, plain_keys
from parbse.workflow.stages.ground_state import Request

LAST_REVISION = 2  # its count of corrections; a file without one has 1


def released_fingerprints(request: Request, lowered: Iterable[bool] = (False, True)) -> list[str]:
    """Return the fingerprints that this input had. `lowered` says whether screening.cutoff lowers that of a file.

    There are none once a stage's revision has been raised, since the work is then known to be outdated.
    """
    if any(revision > 1 for revision in REVISIONS.values()):
        return []
    files = contents(data_files(request.settings, request.problem))
    return [digest([_keys(request.settings, each), files]) for each in lowered]


def released_rpa_fingerprints(plan: Plan, files: Iterable[Path]) -> list[str]:
    """Return the fingerprint that screening.h5 had, unless the RPA has been corrected since."""
    if REVISIONS["ground state"] > 1 or REVISIONS["response"] > 1:
        return []
    return [digest([[plan.bands, len(plan.vectors_gx), plan.q_grid.shape], contents(files)])]


def correction_since(revision: int, request: Request, system: System) -> str | None:
    """Return what has been corrected for this input since a result was stored, or None if that is still right."""
    return _first_corrections(revision, request.settings, system)


def _keys(settings: Settings, lowered: bool) -> dict[str, object]:
    tables = asdict(settings)
    del tables["spectrum"], tables["excitons"], tables["checkpoint"], tables["source"]["buffer_bands"]
    if settings.isdf.symmetry:
        del tables["isdf"]["symmetry"]
    if settings.isdf.points is not None:
        del tables["isdf"]["tolerance"]
    if settings.screening.cutoff is None:
        tables["screening"]["cutoff"] = DEFAULT_CUTOFF
    elif settings.screening.cutoff == DEFAULT_CUTOFF and lowered:
        tables["screening"]["lowered"] = True  # the default has the same value, but leaves a file's alone
    return plain_keys(tables)


def _first_corrections(revision: int, settings: Settings, system: System) -> str | None:
    """Return what revision 2 corrected for this input. Another cutoff shows in the fingerprint already."""
    if revision < 2 and system.interaction.lowered:
        return "screening.cutoff, which left a file's G-vectors alone,"
    if revision >= 2 or not system.direct:
        return None
    if system.orbitals.real and system.grid.opposite[0] and settings.isdf.method != "none":
        return "W on a k-grid that is shifted by half a step"
    table, screening, coulomb = system.problem.screening, settings.screening, system.interaction.coulomb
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
