"""The third stage: the table of ε⁻¹, from a file or from the RPA. The RPA's is stored, also while it is unfinished."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parbse.dft.interpolator import Interpolator
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.output import storage
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.parallel.monitor import Monitor
from parbse.response.calculation import Progress, as_table, rpa_table
from parbse.response.plan import Plan
from parbse.response.refinement import dense_grid, nearest_stars, refinement
from parbse.response.table import DielectricTable, overlaid
from parbse.screening.interaction import Interaction
from parbse.sources.hdf5 import screening as files
from parbse.sources.hdf5.common import write_crystal
from parbse.sources.problem import Problem
from parbse.workflow.digests import REVISIONS, digest, rpa_digest
from parbse.workflow.released import released_rpa_fingerprints
from parbse.workflow.stages.ground_state import Request
from parbse.workflow.store import Store, StoredFile

SCREENING = StoredFile(files.NAME, files.FORMAT, files.VERSION)


@dataclass
class _Work:
    """What screening.h5 holds: the sum on the source's grid, and the smallest q as a denser grid corrects them."""

    summed: Progress = field(default_factory=Progress)
    refined: Progress = field(default_factory=Progress)
    refined_on: str = ""  # the denser k-grid
    refined_digest: str = ""


def response_stage(
    request: Request, store: Store, interpolator: Interpolator, comm: Communicator
) -> DielectricTable | Interaction | None:
    """Return what screens the interaction, or None if a model does or nothing is needed."""
    if request.rpa is not None:
        for warning in request.rpa.warnings():
            comm.monitor.warn(warning)
        return _rpa(request, request.rpa, store, interpolator, comm)
    return None if request.settings.screening.model == "rpa" else request.problem.screening


def dense_grid_for(request: Request) -> KGrid | None:
    """Return the k-grid on which the RPA's smallest q are corrected, or None if they are left as they are."""
    if request.problem.grid.holds(request.grid) or not request.coulomb.dimension:
        return None
    return dense_grid(request.problem, request.coulomb)


def _rpa(request: Request, plan: Plan, store: Store, interpolator: Interpolator, comm: Communicator) -> DielectricTable:
    """Sum as much of the RPA as the store lacks, and save it there."""
    monitor = comm.monitor
    work = _Work()
    path = None
    with monitor.stage("read"):
        if store.path is not None and comm.is_root:
            digests = _digests(plan, request.problem)
            path = store.place(SCREENING, digests)
        if path is not None and store.offers(path):
            work = _resumed(path, monitor)
        work = comm.bcast(work)
    saved = len(work.summed.matrices), work.refined_digest
    monitor.say(f"RPA screening: {plan}" + (f"; {saved[0]} of them from {files.NAME}" if saved[0] else ""))

    def save() -> None:
        nonlocal saved
        if path is None or (len(work.summed.matrices), work.refined_digest) == saved:
            return
        if path.exists() and not store.offers(path) and not _complete(plan, work):
            return  # --fresh passed over this file, but only a complete one may replace it
        with store.saving(path, "the screening"):
            _write(path, plan, work, digests[0])
            saved = len(work.summed.matrices), work.refined_digest

    try:
        with monitor.stage("screening"):
            table = rpa_table(plan, work.summed, comm, lambda: save() if store.due else None)
            if (dense := dense_grid_for(request)) is None:
                return table
            if work.refined_digest != (wanted := _refined_digest(plan, str(dense))):
                save()
                work.refined = refinement(plan, table, dense, interpolator, comm)
                work.refined_on = str(dense)
                work.refined_digest = wanted
            return overlaid(table, as_table(plan, work.refined, nearest_stars(plan)), work.refined_on)
    finally:
        save()


def _digests(plan: Plan, problem: Problem) -> list[str]:
    """Return the digest of the sum, and then those under which earlier releases stored it."""
    return [rpa_digest(plan, problem.files), *released_rpa_fingerprints(plan, problem.files)]


def _refined_digest(plan: Plan, grid: str) -> str:
    """Return the digest of what the correction needs beyond the sum: the bands that are interpolated to its grid."""
    return digest([grid, plan.crystal.states.unconverged, REVISIONS["bands"]])


def _complete(plan: Plan, work: _Work) -> bool:
    return len(work.summed.matrices) == len(plan.stars.qpoints)


def _write(path: Path, plan: Plan, work: _Work, fingerprint: str) -> None:
    with atomically(path) as (draft,), storage.creating(draft, files.FORMAT, files.VERSION) as file:
        file.attrs.update(fingerprint=fingerprint, complete=_complete(plan, work), bands=plan.bands)
        write_crystal(file.create_group("crystal"), plan.crystal.lattice, plan.crystal.symmetry)
        files.write_table(file.create_group("screening"), as_table(plan, work.summed))
        file["screening"].attrs["warnings"] = "\n".join(plan.warnings())
        if work.refined_on:
            files.write_table(file.create_group(files.REFINED), as_table(plan, work.refined, nearest_stars(plan)))
            file[files.REFINED].attrs.update(grid=work.refined_on, digest=work.refined_digest)


def _resumed(path: Path, monitor: Monitor) -> _Work:
    """Return what a file holds, or nothing if it is damaged."""
    try:
        with storage.reading(path, files.FORMAT, files.VERSION) as file:
            work = _Work(_progress(files.read_stored_screening(path, partly=True)))
            if files.REFINED in file:
                work.refined = _progress(files.read_refinement(path))
                work.refined_on = file[files.REFINED].attrs["grid"]
                work.refined_digest = file[files.REFINED].attrs.get("digest", "")
            return work
    except storage.LaterFormat:
        raise
    except InputError:
        monitor.warn(f"{path} is damaged, and is not used.")
        return _Work()


def _progress(table: DielectricTable) -> Progress:
    return Progress([table.read(q)[1].astype(np.complex64) for q in range(len(table.qpoints))], table.optical)
