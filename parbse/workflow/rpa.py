"""The RPA as a stage of a job: taken from the output folder as far as it is there, and saved to it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parbse.dft.interpolator import Interpolator
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.output import storage
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.response.calculation import Progress, as_table, rpa_table
from parbse.response.plan import Plan
from parbse.response.refinement import nearest_stars, refinement
from parbse.response.table import DielectricTable, overlaid
from parbse.sources.hdf5 import screening as stored
from parbse.sources.hdf5.common import write_crystal
from parbse.sources.problem import Problem
from parbse.workflow.folder import Folder
from parbse.workflow.identity import digest


@dataclass
class _Work:
    done: Progress = field(default_factory=Progress)
    refined: Progress = field(default_factory=Progress)
    refined_on: str = ""  # the k-grid


def screening_stage(
    plan: Plan,
    problem: Problem,
    dense: KGrid | None,
    interpolator: Interpolator,
    folder: Folder | None,
    fresh: bool,
    comm: Communicator,
) -> DielectricTable:
    """With a `dense` k-grid for the smallest q, if one is given. Only rank 0 has a `folder`."""
    monitor, identity, work = comm.monitor, "", _Work()
    for warning in plan.warnings():
        monitor.warn(warning)
    with monitor.stage("read"):
        if folder is not None:
            identity = digest([plan.bands, len(plan.vectors_gx), plan.q_grid.shape], list(problem.files))
            work = work if fresh else _resumed(folder.path / stored.NAME, identity, comm)
        work = comm.bcast(work)
    saved = len(work.done.matrices), work.refined_on
    monitor.say(f"RPA screening: {plan}" + (f"; {saved[0]} of them from {stored.NAME}" if saved[0] else ""))

    def save(only_if_due: bool = False) -> None:
        nonlocal saved
        if (
            folder is not None
            and (len(work.done.matrices), work.refined_on) != saved
            and (folder.due or not only_if_due)
        ):
            with folder.saving("the screening"):
                _write(folder.path / stored.NAME, plan, work, identity)
                saved = len(work.done.matrices), work.refined_on

    try:
        with monitor.stage("screening"):
            table = rpa_table(plan, work.done, comm, lambda: save(only_if_due=True))
            if dense is None:
                return table
            if work.refined_on != str(dense):
                save()
                work.refined, work.refined_on = refinement(plan, table, dense, interpolator, comm), str(dense)
            return overlaid(table, as_table(plan, work.refined, nearest_stars(plan)), work.refined_on)
    finally:
        save()


def _write(path: Path, plan: Plan, work: _Work, identity: str) -> None:
    with atomically(path) as (draft,), storage.creating(draft, stored.FORMAT, stored.VERSION) as file:
        complete = len(work.done.matrices) == len(plan.stars.qpoints)
        file.attrs.update(fingerprint=identity, complete=complete, bands=plan.bands)
        write_crystal(file.create_group("crystal"), plan.crystal.lattice, plan.crystal.symmetry)
        stored.write_table(file.create_group("screening"), as_table(plan, work.done))
        file["screening"].attrs["warnings"] = "\n".join(plan.warnings())
        if work.refined_on:
            stored.write_table(file.create_group(stored.REFINED), as_table(plan, work.refined, nearest_stars(plan)))
            file[stored.REFINED].attrs["grid"] = work.refined_on


def _resumed(path: Path, identity: str, comm: Communicator) -> _Work:
    if not path.exists():
        return _Work()
    try:
        with storage.reading(path, stored.FORMAT, stored.VERSION) as file:
            if file.attrs["fingerprint"] != identity:
                comm.monitor.say(f"{path.name} is for other orbitals, bands or G-vectors, and is not used")
                return _Work()
            refined_on = file[stored.REFINED].attrs["grid"] if stored.REFINED in file else ""
        refined = _progress(stored.read_refinement(path)) if refined_on else Progress()
        return _Work(_progress(stored.read_stored_screening(path, partly=True)), refined, refined_on)
    except storage.LaterFormat:
        raise
    except InputError:
        comm.monitor.warn(f"{path} is damaged, and is not used.")
        return _Work()


def _progress(table: DielectricTable) -> Progress:
    return Progress([table.read(q)[1].astype(np.complex64) for q in range(len(table.qpoints))], table.optical)
