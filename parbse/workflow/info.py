"""`parbse info`: sizes and memory, without the work."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parbse.accuracy.search import STEPS
from parbse.accuracy.sizes import Fits
from parbse.errors import InputError
from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import size_text
from parbse.parallel.process_grid import shared_group_size
from parbse.response.calculation import BATCH_BYTES
from parbse.response.plan import Plan
from parbse.states.states import InterpolatedStates
from parbse.system.symmetry import with_symmetry
from parbse.units import HARTREE
from parbse.workflow.pipeline import prepare
from parbse.workflow.resources import BASE, demand
from parbse.workflow.stages.results import description


def info_text(keys: Mapping[str, Any], ranks: int, hosts: int, comm: Communicator) -> str:
    if hosts > ranks:
        raise InputError(f"{ranks} ranks cannot be on {hosts} hosts. Raise --ranks.")
    settings, system = prepare(keys, comm)
    slabs = shared_group_size([ranks // hosts + (host < ranks % hosts) for host in range(hosts)], system.grid.size)
    system, note = with_symmetry(system, settings, comm)
    fits = Fits(settings, system, comm)
    counts = fits.given() or fits.first_guess()  # at most a small sample, whatever N_k is
    need = demand(settings, system, counts, ranks, slabs)
    searching = bool(counts) and settings.isdf.points is None
    parts = {"W": need.table, "orbitals": need.orbitals, "vectors": need.vectors}
    rows = {
        "stored k-points"
        if not isinstance(system.problem.states, InterpolatedStates)
        else "made k-points": f"{len(np.unique(system.orbitals.unfolding.parent)):,} of {system.grid.size:,}",
        "real-space mesh": "x".join(map(str, system.orbitals.mesh.shape)),
        "direct gap": f"{system.gap * HARTREE:.3f} eV",
        "head shift": f"{system.head_shift * HARTREE:.4f} eV",
        "time reversal": "halves the work" if system.orbitals.real else "not usable on this grid",
        "point group": note or "not used",
        "points": (fits.text(counts) or "none") + " (first try)" * searching,
        "memory per rank": size_text(need.total),
        "  of which": ", ".join(f"{name} {size_text(size)}" for name, size in parts.items()),
        "memory in all": size_text(ranks * need.total),
    }
    if system.direct and settings.screening.model == "rpa":
        plan = Plan.of(system.problem.as_stored, settings.screening)
        rows["head shift"] = "not known before the RPA" if settings.kernel.head_shift is None else rows["head shift"]
        rows["RPA screening"] = f"{plan}; {size_text(BASE + plan.memory(BATCH_BYTES))} on each rank"
        for warning in plan.warnings():
            comm.monitor.warn(warning)
    if searching:
        more = [
            size_text(demand(settings, system, fits.scaled(counts, STEPS[1] ** steps), ranks, slabs).total)
            for steps in (1, 2)
        ]
        rows["with more points"] = f"at most {more[0]} after a second try, {more[1]} after a third"
    return "\n".join([description(settings, system, ranks), *(f"  {name:<17}{value}" for name, value in rows.items())])
