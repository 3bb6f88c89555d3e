"""Whether a run uses the point group in its product, and with which operations."""

from dataclasses import replace

import numpy as np

from parbse.crystal.group import Group
from parbse.crystal.gvectors import locate
from parbse.input.settings import Settings
from parbse.parallel.communicator import Communicator
from parbse.states.levels import HARMLESS_HEIGHT, HARMLESS_SHARE
from parbse.states.representation import Representation
from parbse.states.states import MeshStates
from parbse.states.window import DEGENERATE
from parbse.system.distributed import DistributedSystem


def with_symmetry(system: DistributedSystem, settings: Settings, comm: Communicator) -> tuple[DistributedSystem, str]:
    """Return the system as the product will use it, and a line that says so."""
    isdf = settings.isdf
    crystal = system.problem
    if isdf.symmetry is False or isdf.method not in ("weighted", "cholesky") or not (system.direct or system.exchange):
        return system, ""
    if not has_point_group(system):
        return system, ""
    with comm.monitor.stage("symmetry"):
        operations = kept_operations(system)
        mesh = system.orbitals.mesh
        mesh = mesh if isinstance(crystal.states, MeshStates) else mesh.fitting(crystal.symmetry.select(operations))
        operations = operations[mesh.holds(crystal.symmetry.select(operations))]
        if len(operations) < 2 or not Group(crystal.symmetry.rotations[operations]).closed:
            return system, "no symmetry is used: the k-grid, the screening or the cell's origin keeps none"
        orbitals = system.orbitals.with_mesh(mesh)
        representation = Representation(crystal, orbitals, operations, system.local)
        symmetric = replace(system, orbitals=orbitals, representation=representation)
        if fault := _fault(symmetric, representation, settings.excitons.count, comm):
            return system, f"no symmetry is used: {fault}"
    note = f"; {len(symmetric.cut):,} transitions of cut levels are taken as free pairs" * bool(len(symmetric.cut))
    return symmetric, f"{len(operations)} symmetry operations are used{note}"


def has_point_group(system: DistributedSystem) -> bool:
    """Say whether the crystal's operations form a point group that can act on the excitons."""
    rotations = system.problem.symmetry.rotations
    return not system.momenta.any() and 1 < len(rotations) <= 48 and Group(rotations).closed


def kept_operations(system: DistributedSystem) -> np.ndarray:
    """Return the operations that keep the grid, the energies and the screening, without the help of time reversal."""
    grid = system.grid
    symmetry = system.problem.symmetry
    result = []
    radix = np.array([1, 1 << 7, 1 << 14])
    shared = [
        (locate(radix @ symmetry.rotations, radix @ other.rotations) >= 0)
        | (locate(-radix @ symmetry.rotations, radix @ other.rotations) >= 0)
        for other in (system.symmetry, system.interaction.symmetry)
    ]
    for operation in np.flatnonzero(np.all(shared, axis=0)):
        # `system.symmetry` has checked the energies, but perhaps with time reversal.
        ks = slice(0, None, 1 + grid.size // 4096) if system.orbitals.real else slice(None)
        image_k = grid.index(grid.points[ks] @ symmetry.reciprocal[operation].T)
        if np.all(image_k >= 0) and np.allclose(system.energies_kn[image_k], system.energies_kn[ks], rtol=0, atol=1e-5):
            result.append(operation)
    return np.array(result, int)


def _fault(system: DistributedSystem, representation: Representation, excitons: int, comm: Communicator) -> str | None:
    """Return why the symmetry cannot be used for so many excitons, or None if it can."""
    ks = system.local.ks
    parent_k = system.orbitals.unfolding.parent[ks]
    spacing_kn = np.diff(system.problem.states.energies_kn[parent_k, system.window.bands])
    degenerate_kn = (np.diff(representation.level_pn[parent_k]) == 0) & (spacing_kn < DEGENERATE)
    if any(comm.allgather(np.any(degenerate_kn & (np.abs(np.diff(system.energies_kn[ks]) - spacing_kn) > DEGENERATE)))):
        return "the quasiparticle energies split degenerate levels"
    lowest = np.argpartition(system.lowest_k, min(excitons, system.grid.size - 1))[: excitons + 1]
    top = np.sort(system.transitions(lowest))[: excitons + 1][-1]
    if len(system.cut) > HARMLESS_SHARE * system.dimension or np.any(
        system.energies_of(system.cut) < top + HARMLESS_HEIGHT
    ):
        return "the window cuts degenerate levels near the gap, or at too many of these k-points"
    return None
