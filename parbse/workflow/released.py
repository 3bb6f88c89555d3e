"""Recognising what parbse 1.0 stored, which had one fingerprint of the whole input in place of the stages' digests."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from parbse.input.settings import DEFAULT_CUTOFF, Settings
from parbse.response.plan import Plan
from parbse.sources.opening import data_files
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
