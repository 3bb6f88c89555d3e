"""`parbse run`: the stages of a job in order, each skipped if the output folder has its result already."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parbse.accuracy.grid import Echo
from parbse.accuracy.search import PointSearch
from parbse.crystal.lattice import KGrid
from parbse.errors import InputError
from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.build import build
from parbse.hamiltonian.operator import Hamiltonian
from parbse.input.settings import Settings
from parbse.kpoints.choice import Maker
from parbse.output.optics import Transitions
from parbse.output.result import Result
from parbse.output.tables import summary_text
from parbse.parallel.team import Team
from parbse.screening.rpa.plan import Plan
from parbse.screening.table import DielectricTable
from parbse.solvers.adapter import on_root
from parbse.sources.opening import data_files
from parbse.sources.problem import Problem
from parbse.workflow import report
from parbse.workflow.excitons import solve_excitons
from parbse.workflow.folder import Folder
from parbse.workflow.prepare import prepare
from parbse.workflow.resources import check_memory, check_model_size
from parbse.workflow.revisions import correction_since
from parbse.workflow.rpa import screening_stage
from parbse.workflow.spectrum import SpectrumStage
from parbse.workflow.state import State, fingerprint


@dataclass
class Series:
    """What the jobs on several grids share: the bases, and rank 0's folder for the screening."""

    maker: Maker
    folder: Callable[[], Folder | None]  # opens it
    fresh: bool


class Job:
    """All ranks make one and call its methods together. Only rank 0's `state` and `folder` are filled."""

    def __init__(
        self,
        keys: Mapping[str, Any],
        team: Team,
        output: Path | None = None,
        fresh: bool = False,
        series: Series | None = None,
    ) -> None:
        self.team, self._keys, self._output, self._fresh = team, keys, output, fresh
        self._series, self._maker = series, series.maker if series else Maker(team)
        self.state = State()
        self.folder: Folder | None = None
        self._dipoles_xn = np.zeros((3, 0))
        self._guess_sn: np.ndarray | None = None
        self._effort, self._progressed = report.Effort(), False

    def run(self) -> Result:
        try:
            self.prepare()
            if (folder := self._open_folder()) is not None:
                with self.team.monitor.stage("read"):
                    files = data_files(self.settings, self.system.problem)
                    identity = fingerprint(self.settings, files, self.system.interaction.lowered)
                    corrected = partial(correction_since, settings=self.settings, system=self.system)
                    self.state = (None if self._fresh else folder.resume(identity, corrected)) or State(identity)
            spectrum = SpectrumStage(self.settings.spectrum, self.system, self.state, self.team.monitor)
            self._solve(spectrum)
            return self._finish(spectrum)
        except BaseException as error:
            if self.folder is not None and self._progressed and not isinstance(error, InputError):
                self.folder.save(self.state)
            raise
        finally:
            if self.folder is not None:
                self.folder.close()

    def prepare(self) -> "Job":
        """Read the source, and compute its screening if need be."""
        keys, team = self._keys, self.team
        if keys["source.kind"] == "model1d":
            check_model_size(Settings.from_keys(keys), team)
        with team.monitor.stage("read"):
            self.settings, self.system = prepare(keys, team, self._screening, maker=self._maker)
        team.monitor.say(report.description(self.settings, self.system, team.size))
        return self

    def hamiltonian(self) -> Hamiltonian:
        """Read the dipoles, and build the Hamiltonian from the stored fit or from a new one."""
        settings, system, state, team = self.settings, self.system, self.state, self.team
        fits, search = team.share(state.fits), PointSearch(settings, system, team)
        check_memory(settings, system, {}, team)  # before any work; again when the points are known
        self._read_dipoles()
        counts = search.first_counts() if fits is None else {kind: len(fit) for kind, fit in fits.items()}
        check_memory(settings, system, counts, team)
        if fits is not None:
            return build(settings, system, fits, team)
        fitted = search.run(counts, self._dipoles_xn, lambda more: check_memory(settings, system, more, team))
        state.fits, state.error_estimate, self._guess_sn = fitted.fits, fitted.error, fitted.guess_sn
        self._effort.matvecs += search.matvecs
        return fitted.hamiltonian

    def _read_dipoles(self) -> None:
        system, state = self.system, self.state
        with self.team.monitor.stage("dipoles"):
            dipoles_xkvc, basis = system.orbitals.dipoles(self.team), Basis(system)
            if self.team.is_root:
                self._dipoles_xn = np.array([basis.reduce(dipole_kvc) for dipole_kvc in dipoles_xkvc])
                state.transitions = Transitions.binned(system.transitions(), self._dipoles_xn)
                state.echo = Echo(system.grid, system.lattice).transitions(system.transitions(), self._dipoles_xn)
            else:
                self._dipoles_xn = np.zeros((3, 0), basis.dtype)

    def _screening(self, plan: Plan, problem: Problem, dense: KGrid | None) -> DielectricTable:
        series = self._series
        folder, fresh = (series.folder(), series.fresh) if series else (self._open_folder(), self._fresh)
        return screening_stage(plan, problem, dense, self._maker, folder, fresh, self.team)

    def _open_folder(self) -> Folder | None:
        """Not before the input has been checked, so that a refused run leaves nothing behind."""
        if self.folder is None and self._output is not None and self.team.is_root:
            self.folder = Folder(self._output, Settings.from_keys(self._keys).checkpoint.interval, self.team.monitor)
        return self.folder

    def _solve(self, spectrum: SpectrumStage) -> None:
        state, team, wanted = self.state, self.team, self.settings.excitons
        stored = 0 if state.excitons is None or state.excitons_settled > wanted.residual else len(state.excitons.energy)
        # With coupling, only the lowest state shows whether the Hamiltonian is positive definite.
        unproven = self.system.coupling and not state.chains
        count = min(max(wanted.count, int(unproven)), self.system.dimension)
        excitons_left, spectrum_left = team.share((stored < count, not spectrum.finished))
        if not (excitons_left or spectrum_left):
            if team.share(state.echo is None):  # an earlier release's result
                self._read_dipoles()
            return
        hamiltonian = self.hamiltonian()
        self._progressed = True
        self._checkpoint()
        if excitons_left:
            with team.monitor.stage("excitons"):
                solve_excitons(
                    hamiltonian,
                    count,
                    wanted.residual,
                    self._dipoles_xn,
                    self._guess_sn,
                    state,
                    self._checkpoint_together,
                )
        self._guess_sn, before = None, len(hamiltonian.seconds[False])
        with team.monitor.stage("spectrum"):
            on_root(hamiltonian, lambda operator: spectrum.solve(operator, self._dipoles_xn, self._checkpoint))
        self._effort.record(hamiltonian, before)

    def _checkpoint(self) -> None:
        if self.folder is not None and self.folder.due:
            self.folder.save(self.state)

    def _checkpoint_together(self, update: Callable[[], None]) -> None:
        if self.team.share(self.folder is not None and self.folder.due):
            update()
            self._checkpoint()

    def _finish(self, spectrum: SpectrumStage) -> Result:
        team, result = self.team, None
        usage = report.usage(team)
        if team.is_root:
            result = report.result(self.settings, self.system, self.state, spectrum, self._effort, usage, team.monitor)
        bare = team.share(result and replace(result, excitons=replace(result.excitons, x=None, y=None)))
        assert bare is not None
        if result is not None:
            if self.folder is not None:
                self.folder.publish(result, self.state)
            team.monitor.say(summary_text(result))
            if self.folder is not None:
                team.monitor.say(f"  results are in {self.folder.path}")
        return result or bare
