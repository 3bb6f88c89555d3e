"""`parbse dispersion`: the lowest excitons along a path of momenta, all from one W̃."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.errors import InputError
from parbse.hamiltonian.build import precision
from parbse.hamiltonian.dipoles import dipoles, direction_of
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Spaces
from parbse.input.settings import Settings
from parbse.kpoints.grid import KGrid
from parbse.kpoints.path import Stop, stops
from parbse.output import dispersion as files
from parbse.parallel.communicator import Communicator
from parbse.sources.opening import data_files
from parbse.states.transfers import Transfers
from parbse.units import HARTREE
from parbse.workflow.excitons import solve_excitons
from parbse.workflow.identity import digest, fingerprint
from parbse.workflow.job import Job
from parbse.workflow.state import State


def dispersion(
    keys: Mapping[str, Any], text: str | None, most: int, output: Path, fresh: bool, comm: Communicator
) -> None:
    """Every finished momentum is saved, and serves any later path through it."""
    if keys.get("excitons.count") == 0:
        raise InputError("a dispersion needs some excitons. Raise excitons.count.")
    path, job = list[Stop](), Job(keys, comm, output, fresh)

    def momenta(grid: KGrid, coulomb: Coulomb) -> np.ndarray:
        path.extend(comm.from_root(lambda: stops(text, grid, coulomb.lattice, coulomb.periodic, most)))
        return coulomb.lattice.shortest(np.array([stop.momentum for stop in path]))

    try:
        with comm.together():
            _along(path, job.prepare(momenta), fresh)
    finally:
        if job.folder is not None:
            job.folder.close()


def _along(path: list[Stop], job: Job, fresh: bool) -> None:
    comm, settings, system, folder = job.comm, job.settings, job.system, job.open_folder()
    assert folder is not None
    long_range = system.exchange and settings.kernel.long_range_exchange is not False

    def identity() -> str:
        physics = fingerprint(settings, data_files(settings, system.problem), system.interaction.lowered)
        return digest([physics, settings.excitons.count, settings.excitons.residual], [])

    record = comm.from_root(lambda: files.Record.resumed(folder.path, identity(), fresh))
    hamiltonian, transfers, names = None, Transfers(system.problem, system.orbitals), []
    for stop, momentum in zip(path, system.momenta, strict=True):
        # At Q = 0 in the bulk, the long-range term stays, and depends on the way there.
        directed = long_range and (momentum.any() or system.interaction.coulomb.dimension == 3)
        heading = direction_of(momentum if momentum.any() else np.array(stop.heading), system) if directed else None
        names.append(name := files.name_of(momentum, None if momentum.any() else heading))
        if name in record.points:
            continue
        if hamiltonian is None:
            hamiltonian = job.hamiltonian()
            record.error_estimate_eV = max(record.error_estimate_eV, job.state.error_estimate * HARTREE)
        hamiltonian = hamiltonian.at(replace(system, momentum=momentum))
        record.points[name] = found = _solved(hamiltonian, settings, heading, transfers)
        comm.monitor.say(
            f"  Q = {np.round(stop.momentum, 4).tolist()}: lowest exciton at {found['energy_eV'][0]:.4f} eV"
        )
        if comm.is_root:
            with folder.saving("the dispersion"):
                record.save(folder.path)
    if record.error_estimate_eV > settings.isdf.tolerance and settings.isdf.points is None:
        comm.monitor.warn(
            f"THE TOLERANCE WAS NOT REACHED: the error estimate is {1000 * record.error_estimate_eV:.3g} meV."
        )
    if comm.is_root:
        record.warnings, points = comm.monitor.warnings, [record.points[name] for name in names]
        record.save(folder.path)
        files.write_table(folder.path, path, points)
        folder.draw(files.PICTURE, lambda: files.figure(path, points))
    comm.monitor.say(f"  the table and the plot are in {folder.path}")


def _solved(
    hamiltonian: Hamiltonian, settings: Settings, heading: np.ndarray | None, transfers: Transfers
) -> files.Point:
    system, comm, state, wanted = hamiltonian.system, hamiltonian.comm, State(), settings.excitons
    with comm.monitor.stage("dipoles"):
        dipoles_xn = dipoles(system, comm, transfers)
    if heading is not None:
        hamiltonian = hamiltonian.with_long_range(heading @ dipoles_xn)
    with comm.monitor.stage("excitons"):
        spaces, count = Spaces(system, precision(settings), comm), min(wanted.count, system.size)
        solve_excitons(hamiltonian, spaces, count, wanted.residual, dipoles_xn, {}, state, lambda _: None)
    assert state.excitons is not None
    if state.excitons.residual.max() > wanted.residual:
        comm.monitor.warn(
            f"the excitons at Q = {system.momentum.round(4).tolist()} did not converge. Raise excitons.residual."
        )
    return files.point_of(state.excitons)
