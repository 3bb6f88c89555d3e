"""The stages from the ground state to the `System` that is solved. Each runs once, when a later one asks for it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from parbse import limits
from parbse.accuracy.warnings import system_warnings
from parbse.input.settings import Settings
from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import require
from parbse.parallel.process_grid import ProcessGrid
from parbse.response.table import DielectricTable
from parbse.screening.interaction import Interaction
from parbse.sources.opening import data_files
from parbse.system.assembly import assemble
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE
from parbse.workflow.digests import Digests, hash_together, stage_digests
from parbse.workflow.gw import predicted
from parbse.workflow.stages.bands import KohnShamBands, bands_stage
from parbse.workflow.stages.environment import Surrounded, environment_stage
from parbse.workflow.stages.ground_state import Request, ground_state_stage
from parbse.workflow.stages.quasiparticles import Quasiparticles, quasiparticles_stage
from parbse.workflow.stages.response import response_stage
from parbse.workflow.stages.response_file import SCREENING
from parbse.workflow.stages.screening import screening_stage
from parbse.workflow.store import Store

DEFAULT_SPAN = 12.0  # eV above the gap that the spectrum covers


class Pipeline:
    """The stages of one request. All ranks make one, and ask for its stages together.

    Without a `store` neither GW nor the RPA is run, and a rough W stands in. That is enough to tell sizes or
    to rebuild orbitals.
    """

    def __init__(self, request: Request, comm: Communicator, store: Store | None) -> None:
        self.comm = comm
        self.store = store
        for warning in request.warnings:
            comm.monitor.warn(warning)
        if store is not None and store.path is not None:
            with comm.monitor.stage("read"):
                hash_together(data_files(request.settings, request.problem), comm)
        self.request = request if store is None else predicted(request, store, comm)

    @cached_property
    def digests(self) -> Digests:
        """Return the digest of each stage, under which its result is stored."""
        return self.comm.from_root(lambda: stage_digests(self.request))

    @cached_property
    def bands(self) -> KohnShamBands:
        return bands_stage(self.request, self.comm)

    @cached_property
    def response(self) -> DielectricTable | Interaction | None:
        if self.store is None:
            return None if self.request.settings.screening.model == "rpa" else self.request.problem.screening
        return response_stage(self.request, self.store, self.comm)

    @cached_property
    def quasiparticles(self) -> Quasiparticles:
        return quasiparticles_stage(self.request, self.bands, self.comm)

    @cached_property
    def screening(self) -> Interaction:
        return screening_stage(self.request, self.bands, self.response, self.comm)

    @cached_property
    def surrounded(self) -> Surrounded:
        window = self.bands.window
        energies_kn = self.quasiparticles.energies_kn
        return environment_stage(self.request, self.response, self.screening, window, energies_kn, self.comm)

    @cached_property
    def settings(self) -> Settings:
        """Return the request's settings, with the scissor and the spectrum's default range, which need the gap."""
        settings = self.request.settings
        gap = float(self.bands.window.gap_k(self.quasiparticles.energies_kn).min()) * HARTREE
        low, high = settings.spectrum.range or (0.0, float(math.ceil(gap + DEFAULT_SPAN)))
        count = (high - low) / settings.spectrum.step
        remedy = "Raise spectrum.step, or narrow spectrum.range."
        limits.check_limit(count, limits.ENERGIES, "energies in the spectrum", remedy)
        require(250 * count * (6 + len(settings.spectrum.directions)), "the spectrum's tables", remedy)
        bands = replace(settings.bands, scissor=self.quasiparticles.scissor)
        return replace(settings, bands=bands, spectrum=replace(settings.spectrum, range=(low, high)))

    @cached_property
    def system(self) -> DistributedSystem:
        # The settings and the energies are asked for first, so that their refusals come before a long RPA.
        settings = self.settings
        system = assemble(
            self.bands.problem,
            self.bands.window,
            self.surrounded.energies_kn,
            self.surrounded.interaction,
            settings.kernel,
            self.request.momenta,
            self.bands.cuts_levels,
            self.comm,
        )
        for warning in system_warnings(settings, system):
            self.comm.monitor.warn(warning)
        return DistributedSystem.of(system, ProcessGrid(self.comm, system.grid.size))

    def publish_screening(self) -> None:
        """Make the RPA's table the folder's screening.h5, now that it has led to a result."""
        if self.store is not None:
            self.store.promote(SCREENING)


def prepare(keys: Mapping[str, Any], comm: Communicator) -> tuple[Settings, DistributedSystem]:
    """Return the settings and the system of an input, without running GW or the RPA, for which a rough W stands in."""
    pipeline = Pipeline(ground_state_stage(keys, comm), comm, store=None)
    return pipeline.settings, pipeline.system
