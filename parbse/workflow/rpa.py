"""The RPA as a stage of a job: taken from the output folder as far as it is there, and saved to it."""

from pathlib import Path

import numpy as np

from parbse.errors import InputError
from parbse.output import storage
from parbse.parallel.files import atomically
from parbse.parallel.team import Team
from parbse.screening.rpa.calculation import Progress, as_table, rpa_table
from parbse.screening.rpa.plan import Plan
from parbse.screening.table import DielectricTable
from parbse.sources.hdf5 import screening as stored
from parbse.sources.hdf5.common import write_crystal
from parbse.sources.problem import Problem
from parbse.workflow.folder import Folder
from parbse.workflow.state import digest


def screening_stage(plan: Plan, problem: Problem, folder: Folder | None, fresh: bool, team: Team) -> DielectricTable:
    """Only rank 0 has a `folder`."""
    monitor, identity, done = team.monitor, "", Progress()
    for warning in plan.warnings():
        monitor.warn(warning)
    with monitor.stage("read"):
        if folder is not None:
            identity = digest([plan.bands, len(plan.vectors_gx), plan.q_grid.shape], list(problem.files))
            done = done if fresh else _resumed(folder.path / stored.NAME, identity, team)
        done = team.share(done)
    saved, total = len(done.matrices), len(plan.stars.qpoints)
    monitor.say(f"RPA screening: {plan}" + (f"; {saved} of them from {stored.NAME}" if saved else ""))

    def save(only_if_due: bool = False) -> None:
        nonlocal saved
        if folder is not None and len(done.matrices) > saved and (folder.due or not only_if_due):
            with folder.saving("the screening"):
                _write(folder.path / stored.NAME, plan, done, identity, len(done.matrices) == total)
                saved = len(done.matrices)

    try:
        with monitor.stage("screening"):
            return rpa_table(plan, done, team, lambda: save(only_if_due=True))
    finally:
        save()


def _write(path: Path, plan: Plan, done: Progress, identity: str, complete: bool) -> None:
    with atomically(path) as (draft,), storage.creating(draft, stored.FORMAT, stored.VERSION) as file:
        file.attrs.update(fingerprint=identity, complete=complete, bands=plan.bands)
        write_crystal(file.create_group("crystal"), plan.crystal.lattice, plan.crystal.symmetry)
        stored.write_table(file.create_group("screening"), as_table(plan, done))
        file["screening"].attrs["warnings"] = "\n".join(plan.warnings())


def _resumed(path: Path, identity: str, team: Team) -> Progress:
    if not path.exists():
        return Progress()
    try:
        with storage.reading(path, stored.FORMAT, stored.VERSION) as file:
            if file.attrs["fingerprint"] != identity:
                team.monitor.say(f"{path.name} is for other orbitals, bands or G-vectors, and is not used")
                return Progress()
        table = stored.read_stored_screening(path, partly=True)
        return Progress([table.read(q)[1].astype(np.complex64) for q in range(len(table.qpoints))], table.optical)
    except storage.LaterFormat:
        raise
    except InputError:
        team.monitor.warn(f"{path} is damaged, and is not used.")
        return Progress()
