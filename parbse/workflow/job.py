"""`parbse run`: the stages of a job in order, each skipped if the output folder has its result already."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parbse.accuracy.cut_levels import CutLevelsMatter
from parbse.accuracy.grid import FiniteSizeError
from parbse.accuracy.search import PointSearch
from parbse.accuracy.sizes import sizes_of
from parbse.accuracy.vectors import TestedSpace
from parbse.dft.interpolator import Interpolator
from parbse.errors import InputError
from parbse.hamiltonian.build import build, precision
from parbse.hamiltonian.dipoles import dipoles, direction_of
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space, Spaces
from parbse.input.settings import Settings
from parbse.kpoints.grid import KGrid
from parbse.output.polarisation import Components, Vector, unit
from parbse.output.result import Result
from parbse.output.tables import summary_text
from parbse.parallel.communicator import Communicator
from parbse.parallel.rows import Rows
from parbse.response.plan import Plan
from parbse.response.table import DielectricTable
from parbse.response.transitions import Transitions
from parbse.solvers.adapter import as_operator
from parbse.sources.opening import data_files
from parbse.sources.problem import Problem
from parbse.system.distributed import DistributedSystem
from parbse.system.momenta import Momenta
from parbse.system.symmetry import with_symmetry
from parbse.workflow import report
from parbse.workflow.convergence_report import lowest_profile
from parbse.workflow.excitons import solve_excitons
from parbse.workflow.folder import Folder
from parbse.workflow.identity import fingerprint
from parbse.workflow.prepare import default_directions, prepare
from parbse.workflow.resources import affords, check_memory, check_model_size
from parbse.workflow.revisions import correction_since
from parbse.workflow.rpa import screening_stage
from parbse.workflow.spectrum import SpectrumStage
from parbse.workflow.state import State

GENERIC_POLARISATION: Vector = (0.64, 0.6, 0.48)


@dataclass
class Series:
    """What the jobs on several grids share: the bases, and rank 0's folder for the screening."""

    interpolator: Interpolator
    folder: Callable[[], Folder | None]  # opens it
    fresh: bool


class Job:
    """All ranks make one and call its methods together."""

    def __init__(
        self,
        keys: Mapping[str, Any],
        comm: Communicator,
        output: Path | None = None,
        fresh: bool = False,
        series: Series | None = None,
    ) -> None:
        self.comm, self._keys, self._output, self._fresh = comm, keys, output, fresh
        self._series, self._interpolator = series, series.interpolator if series else Interpolator(comm)
        self.state = State()
        self.folder: Folder | None = None
        self._dipoles_xn: Any = None
        self._guesses: dict[Space, np.ndarray] = {}
        self._effort, self._progressed = report.Effort(), False

    def run(self) -> Result:
        """The result lacks the amplitudes."""
        try:
            with self.comm.together():
                self.prepare()
                if (folder := self.open_folder()) is not None:
                    with self.comm.monitor.stage("read"):
                        self._resume(folder)
                return self._finish(self._solve_with_symmetry())
        except BaseException as error:
            if self.folder is not None and not isinstance(error, InputError):
                # A rank that ran out of memory may be a step behind.
                steps = self.comm.allgather((self._progressed, [chain.steps for chain in self.state.chains.values()]))
                if self._progressed and all(own == steps[0] for own in steps):
                    self.folder.save(self.state)
            raise
        finally:
            if self.folder is not None:
                self.folder.close()

    def with_amplitudes(self, result: Result) -> Result:
        """On rank 0."""
        count = len(result.excitons.energy)
        on_root = Rows.in_block(self.system.grid.size, 1, self.comm)
        whole = {
            name.removeprefix("excitons/"): array.moved_to(on_root, self.comm)
            for name, array in self.state.spread(count).items()
            if name.startswith("excitons/")
        }
        return replace(result, excitons=replace(result.excitons, **whole)) if self.comm.is_root else result

    def prepare(self, path: Momenta | None = None) -> "Job":
        """Read the source, and compute its screening if need be."""
        keys, comm = self._keys, self.comm
        if keys["source.kind"] == "model1d":
            check_model_size(Settings.from_keys(keys), comm)
        with comm.monitor.stage("read"):
            self.settings, self.system = prepare(
                keys, comm, self._screening, interpolator=self._interpolator, path=path
            )
        comm.monitor.say(report.description(self.settings, self.system, comm.size))
        self._spaces = Spaces(self.system, precision(self.settings), comm)
        return self

    def hamiltonian(self) -> Hamiltonian:
        """Read the dipoles, and build the Hamiltonian from the stored fit or from a new one."""
        settings, system, state, comm = self.settings, self.system, self.state, self.comm
        require = partial(check_memory, settings, system, comm=comm)
        require(sizes_of(state.fits or {}))  # before any work; again when the points are known
        self._read_dipoles()
        if state.fits is not None:
            return build(settings, system, state.fits, comm)
        search = PointSearch(settings, system, comm, partial(affords, settings, comm), require)
        fitted = search.run(self._tested, state.search, self._note_progress)
        state.fits, state.error_estimate, self._guesses = fitted.fits, fitted.error, fitted.guesses
        self._effort.matvecs += search.matvecs
        return fitted.hamiltonian

    def with_long_range(self, hamiltonian: Hamiltonian) -> Hamiltonian:
        """If the input asks for it. The spectrum does without, since ε is the response to the total field."""
        system = self.system
        if not (self.settings.kernel.long_range_exchange and system.exchange):
            return hamiltonian
        return hamiltonian.with_long_range(direction_of(system.momentum, system) @ self._dipoles_xn)

    def _resume(self, folder: Folder) -> None:
        settings, system = self.settings, self.system
        files = data_files(settings, system.problem)
        identity = self.comm.from_root(lambda: fingerprint(settings, files, system.interaction.lowered))
        corrected = partial(correction_since, settings=settings, system=system)
        self.state = (None if self._fresh else folder.resume(identity, corrected)) or State(identity)
        self.state.move_excitons(system.local.rows, self.comm)

    def _read_dipoles(self) -> None:
        system, state, comm, ks = self.system, self.state, self.comm, self.system.local.ks
        with comm.monitor.stage("dipoles"):
            energies_n = system.transitions(ks)
            if self._dipoles_xn is None:
                self._dipoles_xn = dipoles(system, comm)
                state.transitions = Transitions.binned(energies_n, self._dipoles_xn, comm)
                state.finite_size = FiniteSizeError(system.grid, system.lattice).transitions(
                    energies_n, self._dipoles_xn, ks, comm
                )
            if system.representation and len(system.cut):
                left_n = system.representation.left_out(ks).ravel()
                free_n = energies_n[left_n] - system.head_shift
                state.left_out = Transitions.binned(free_n, self._dipoles_xn[:, left_n], comm)

    def _solve_with_symmetry(self) -> SpectrumStage:
        """Not if the stored fit was made without it, as an earlier release's was."""
        state, comm, plain = self.state, self.comm, self.system
        if state.fits is None or any(fit.equivalent_rank for fit in state.fits.values()):
            system, note = with_symmetry(plain, self.settings, comm)
            if note:
                comm.monitor.say(f"  {note}")
            if system.representation is None and state.fits:  # more excitons now reach up to a cut level
                self.state = state = State(state.fingerprint)
            try:
                return self._solve(system)
            except CutLevelsMatter as reason:
                comm.monitor.say(f"  no symmetry is used after all: {reason}")
                state.left_out = None
        return self._solve(plain)

    def _tested(self, system: DistributedSystem) -> list[TestedSpace]:
        """The spaces that the usual polarisations reach, and if excitons are wanted, the dark ones too."""
        spaces, dipoles_xn = self._spaces, self._dipoles_xn
        if system is not self.system:
            spaces, dipoles_xn = Spaces(system, precision(self.settings), self.comm), dipoles(system, self.comm)
        directions = [unit(direction_of(system.momentum, system)) if system.momentum.any() else GENERIC_POLARISATION]
        if system.representation is not None:
            rotations, usual = (
                system.used_symmetry.cartesian(system.lattice),
                default_directions(system.interaction.coulomb),
            )
            directions = list(Components.cheapest(usual, False, rotations, rotations, []).solved)
        bright = dict(_along(direction, spaces, dipoles_xn) for direction in directions)
        copies = dict.fromkeys(bright, 1)
        if self.settings.excitons.count:
            copies = {space: len(cosets) for space, cosets in spaces.all()}
        tested = (TestedSpace(space, copies.get(space, 0), bright.get(space)) for space in copies | bright)
        return [each for each in tested if each.space.dimension]

    def _screening(self, plan: Plan, problem: Problem, dense: KGrid | None) -> DielectricTable:
        series = self._series
        folder, fresh = (series.folder(), series.fresh) if series else (self.open_folder(), self._fresh)
        return screening_stage(
            plan, problem, dense, self._interpolator, folder if self.comm.is_root else None, fresh, self.comm
        )

    def open_folder(self) -> Folder | None:
        """Not before the input has been checked, so that a refused run leaves nothing behind."""
        if self.folder is None and self._output is not None:
            self.folder = Folder(self._output, Settings.from_keys(self._keys).checkpoint.interval, self.comm)
        return self.folder

    def _solve(self, system: DistributedSystem) -> SpectrumStage:
        state, comm, wanted = self.state, self.comm, self.settings.excitons
        self.system, self._spaces = system, Spaces(system, precision(self.settings), comm)
        spectrum = SpectrumStage(self.settings.spectrum, system, state, comm.monitor)
        stored = 0 if state.excitons is None or state.excitons_settled > wanted.residual else len(state.excitons.energy)
        # With coupling, only the lowest state shows whether the Hamiltonian is positive definite.
        unproven = self.system.coupling and not state.chains
        count = min(max(wanted.count, int(unproven)), system.size)
        excitons_left, directions = comm.bcast((stored < count, spectrum.unfinished))
        if not (excitons_left or directions):
            if state.finite_size is None:  # an earlier release's result
                self._read_dipoles()
            return spectrum
        hamiltonian = self.hamiltonian()
        self._note_progress()
        if excitons_left:
            with comm.monitor.stage("excitons"):
                solve_excitons(
                    self.with_long_range(hamiltonian),
                    self._spaces,
                    count,
                    wanted.residual,
                    self._dipoles_xn,
                    self._guesses,
                    state,
                    self._checkpoint,
                )
        self._guesses, before = {}, len(hamiltonian.seconds[False])
        with comm.monitor.stage("spectrum"):
            for direction in directions:
                space, dipole = _along(direction, self._spaces, self._dipoles_xn)
                spectrum.solve(direction, dipole, self._checkpoint, as_operator(hamiltonian.on(space)))
        self._effort.record(hamiltonian, before)
        return spectrum

    def _note_progress(self) -> None:
        self._progressed = True
        self._checkpoint()

    def _checkpoint(self, update: Callable[[], None] = lambda: None) -> None:
        if self.folder is not None and self.comm.bcast(self.folder.due):
            update()
            self.folder.save(self.state)

    def _finish(self, spectrum: SpectrumStage) -> Result:
        settings, system, state, comm = self.settings, self.system, self.state, self.comm
        with comm.monitor.stage("results"):
            profile = lowest_profile(system, state.excitons and state.excitons.lowest(settings.excitons.count))
            usage = report.usage(comm)
            result = comm.from_root(
                lambda: report.result(settings, system, state, spectrum, profile, self._effort, usage, comm.monitor)
            )
            if self.folder is not None:
                self.folder.publish(result, state)
        comm.monitor.say(summary_text(result))
        if self.folder is not None:
            comm.monitor.say(f"  results are in {self.folder.path}")
        return result


def _along(direction: Vector, spaces: Spaces, dipoles_xn: np.ndarray) -> tuple[Space, np.ndarray]:
    space = spaces.along(direction)
    return space, space.from_whole(np.array(direction) @ dipoles_xn)
