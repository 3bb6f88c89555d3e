"""`parbse dispersion`: the lowest excitons along a path of momenta, all from one W̃."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parbse.accuracy.vectors import LOW_STATES
from parbse.coulomb.bare import Coulomb
from parbse.errors import InputError
from parbse.hamiltonian.build import precision
from parbse.hamiltonian.dipoles import dipoles, direction_of
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Spaces
from parbse.input.settings import Settings
from parbse.kpoints.grid import KGrid
from parbse.kpoints.path import Stop, stops
from parbse.observables.excitons import FoundExcitons, solve_excitons
from parbse.output import dispersion as files
from parbse.output import report
from parbse.output.drawing import draw
from parbse.output.paths import Columns
from parbse.output.tables import write_columns
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.parallel.partition import chunks
from parbse.states.transfers import Transfers
from parbse.units import HARTREE
from parbse.workflow.checkpoint import CHECKPOINT
from parbse.workflow.corrections import correction_since
from parbse.workflow.digests import digest, stage_digests
from parbse.workflow.job import Job
from parbse.workflow.pipeline import Pipeline
from parbse.workflow.released import LAST_REVISION, as_stored, fit_fingerprints, released_fingerprints
from parbse.workflow.resolved import resolved
from parbse.workflow.stages.ground_state import Request, ground_state_stage
from parbse.workflow.store import Store, StoredFile, opened_store

RECORD = StoredFile(files.RECORD, "parbse-dispersion", files.VERSION)
FIT = StoredFile("dispersion-checkpoint.h5", CHECKPOINT.format)

Wanted = tuple[Stop, np.ndarray, np.ndarray | None]  # a stop, its momentum, and the long-range exchange's direction


def dispersion(
    keys: Mapping[str, Any], text: str | None, most: int, output: Path, fresh: bool, comm: Communicator
) -> Columns:
    """Solve along the path in `text`, with at most so many points on each line, and return the table.

    Every converged momentum is saved, and serves any later path through it.
    """
    if keys.get("excitons.count") == 0:
        raise InputError("a dispersion needs some excitons. Raise excitons.count.")
    path: list[Stop] = []

    def momenta(grid: KGrid, coulomb: Coulomb) -> np.ndarray:
        path.extend(comm.from_root(lambda: stops(text, grid, coulomb.lattice, coulomb.periodic, most)))
        return coulomb.lattice.shortest(np.array([stop.momentum for stop in path]))

    with opened_store(keys, output, fresh, comm) as store:
        request = as_stored(ground_state_stage(keys, comm, momenta), store, (RECORD, FIT), comm, _fingerprints)
        if request.settings.phonons.is_on:
            comm.monitor.warn("a dispersion has no shifts by phonons. `parbse run` gives them at one kernel.momentum.")
        pipeline = Pipeline(request, comm, store)
        job = Job(pipeline, store, FIT)
        record, place = comm.from_root(lambda: _resumed(pipeline, store))

        def save() -> None:
            if comm.is_root:
                with store.saving(place, "the dispersion"):
                    record.save(place)

        with job.saved_on_failure():
            columns = files.columns_of(path, _along(path, job, record, save))
        if record.error_estimate_eV > job.settings.isdf.tolerance and job.settings.isdf.points is None:
            comm.monitor.warn(
                f"THE TOLERANCE WAS NOT REACHED: the error estimate is {1000 * record.error_estimate_eV:.3g} meV."
            )
        if comm.is_root:
            record.warnings = comm.monitor.warnings
            save()
            with atomically(output / files.TABLE) as (draft,):
                write_columns(draft, columns)
            tables = resolved(request, job.settings).as_input()
            report.write(
                output, report.of_dispersion(record, tables, request.coulomb.dimension, request.gw), "dispersion"
            )
            store.promote(RECORD)
            store.remove(FIT)
            draw(output / files.PICTURE, lambda: files.figure(output), comm.monitor)
    comm.monitor.say(f"  the table and the plot are in {output}")
    return columns


def _resumed(pipeline: Pipeline, store: Store) -> tuple[files.Record, Path]:
    """Return the stored record for this input or else an empty one, and where it is kept."""
    request = pipeline.request
    # parbse 1.0 tested no more excitons than these.
    still_right = request.settings.excitons.count <= LOW_STATES and not correction_since(LAST_REVISION, pipeline)
    digests = _record_digests(request, [pipeline.system.interaction.lowered] * still_right)
    place = store.place(RECORD, digests)
    assert place is not None
    stored = files.Record.read(place) if store.offers(place) else None
    return replace(stored, fingerprint=digests[0]) if stored else files.Record(digests[0]), place


def _record_digests(request: Request, lowered: Iterable[bool] = (False, True)) -> list[str]:
    """Return the digest of a request's record, and then those that parbse 1.0 gave it."""
    wanted = request.settings.excitons
    # A momentum's excitons do not depend on the rest of the path.
    physics = stage_digests(replace(request, momenta=np.zeros((1, 3))))["excitons"]
    own = digest([physics, wanted.count, wanted.residual, request.settings.kernel.long_range_exchange is False])
    released = released_fingerprints(request, lowered)
    return [own, *(digest([[each, wanted.count, wanted.residual], []]) for each in released)]


def _fingerprints(request: Request) -> list[str]:
    return [*_record_digests(request), *fit_fingerprints(request)]


def _along(path: list[Stop], job: Job, record: files.Record, save: Callable[[], None]) -> list[files.Point]:
    """Return the excitons at each stop. Those that the record lacks are solved for, and saved if they converged."""
    system = job.system
    long_range = system.exchange and job.settings.kernel.long_range_exchange is not False
    names = []
    missing: dict[str, Wanted] = {}
    for stop, momentum in zip(path, system.momenta, strict=True):
        # At Q = 0 in the bulk, the long-range term stays, and depends on the way there.
        directed = long_range and (momentum.any() or system.interaction.coulomb.dimension == 3)
        heading = direction_of(momentum if momentum.any() else np.array(stop.heading), system) if directed else None
        names.append(name := files.name_of(momentum, None if momentum.any() else heading))
        if name not in record.points:
            missing.setdefault(name, (stop, momentum, heading))
    points = dict(record.points)
    for name, point, converged in _solutions(missing, job) if missing else ():
        assert job.state.fit is not None
        record.error_estimate_eV = max(record.error_estimate_eV, job.state.fit.error * HARTREE)
        points[name] = point
        place = f"Q = {np.round(missing[name][0].momentum, 4).tolist()}"
        job.comm.monitor.say(f"  {place}: lowest exciton at {point['energy_eV'][0]:.4f} eV")
        if converged:
            record.points[name] = point
        else:
            job.comm.monitor.warn(f"the excitons at {place} did not converge. Raise excitons.residual.")
        save()
    return [points[name] for name in names]


def _solutions(missing: dict[str, Wanted], job: Job) -> Iterator[tuple[str, files.Point, bool]]:
    """Yield each name with its excitons, and whether they converged. Each pool takes one momentum at a time."""
    comm = job.comm
    hamiltonian = job.hamiltonian()
    pools = job.pools()
    count = pools.count_for(len(missing))
    if count > 1:
        hamiltonian = pools.pool(count).hamiltonian
    own = hamiltonian.comm
    system = hamiltonian.system
    transfers = Transfers(system.problem, system.orbitals)
    pool = comm.pool_of_ranks(count)[comm.rank]
    for part in chunks(len(missing), count):
        solved = []
        with comm.together(), own.together():
            for name in list(missing)[part][pool : pool + 1]:
                _, momentum, heading = missing[name]
                hamiltonian = hamiltonian.at(replace(system, momentum=momentum))
                solved.append((name, *_solved(hamiltonian, job.settings, heading, transfers)))
        for each in comm.allgather(solved if own.is_root else []):
            yield from each


def _solved(
    hamiltonian: Hamiltonian, settings: Settings, heading: np.ndarray | None, transfers: Transfers
) -> tuple[files.Point, bool]:
    """Return the lowest excitons, with the long-range exchange along `heading`, and whether they converged."""
    system = hamiltonian.system
    comm = hamiltonian.comm
    wanted = settings.excitons
    found = FoundExcitons()
    with comm.monitor.stage("dipoles"):
        dipoles_xn = dipoles(system, comm, transfers)
    if heading is not None:
        hamiltonian = hamiltonian.with_long_range(heading @ dipoles_xn)
    with comm.monitor.stage("excitons"):
        spaces = Spaces(system, precision(settings), comm)
        count = min(wanted.count, system.size)
        solve_excitons(hamiltonian, spaces, count, wanted.residual, dipoles_xn, {}, found, lambda _: None)
    assert found.excitons is not None
    return files.point_of(found.excitons), bool(found.excitons.residual.max() <= wanted.residual)
