"""A coarser part of a fine k-grid, on which fits can be tried cheaply.

A fit's error is of short range, and so hardly depends on the grid. On a coarse one excitons are rather more compact,
and feel more of it.
"""

import itertools
from dataclasses import replace

import numpy as np

from parbse.crystal.lattice import as_shape
from parbse.kpoints.grid import KGrid, tidy_shift
from parbse.kpoints.patch import Patch
from parbse.parallel.communicator import Communicator
from parbse.states.orbitals import Orbitals
from parbse.system.distributed import DistributedSystem

FEWEST_KPOINTS = 300
FEWEST_IN_A_PATCH = 100  # its points all lie where the exciton is


def on_subgrid(system: DistributedSystem, comm: Communicator) -> DistributedSystem:
    """Return the system on its `subgrid`, or the system itself if there is none."""
    if (grid := subgrid(system)) is None:
        return system
    problem = replace(system.problem, grid=grid, origin=system.problem.as_stored)
    orbitals = Orbitals(problem, system.window, system.orbitals.mesh, comm, system.orbitals.real)
    qpoints = system.interaction.qpoints
    kept = np.flatnonzero(
        (grid.differences.index(qpoints @ system.interaction.operations.reciprocal.mT) >= 0).any(axis=0)
    )
    interaction = replace(
        system.interaction,
        grid=grid.differences,
        qpoints=qpoints[kept],
        read=lambda i: system.interaction.read(kept[i]),
    )
    coarser = replace(
        system,
        problem=problem,
        orbitals=orbitals,
        interaction=interaction,
        energies_kn=system.energies_kn[system.grid.index(grid.points)],
        momentum=grid.differences.snap(system.momentum),
    )
    return system.with_same_symmetry(coarser, system.local.ranks)


def subgrid(system: DistributedSystem) -> KGrid | None:
    """Return the smallest grid or patch of every n-th point that keeps the symmetry in use, or None."""
    grid = system.grid
    lengths = np.array(system.grid.shape)
    fewest = FEWEST_IN_A_PATCH if isinstance(grid, Patch) else FEWEST_KPOINTS
    for stride in range(int(np.gcd.reduce(lengths[lengths > 1], initial=0)), 1, -1):
        strides = np.where(lengths > 1, stride, 1)
        if np.any(lengths % strides) or grid.size / np.prod(strides) < fewest:
            continue
        for start in itertools.product(*({0, length // 2} for length in strides.tolist())):
            part = KGrid(as_shape(lengths // strides), tuple(tidy_shift(np.add(grid.shift, start) / strides)))
            if isinstance(grid, Patch):
                part = Patch.around(part, system.lattice, grid.centres_vx, grid.radius)
            if np.all(part.index(part.points @ system.used_symmetry.reciprocal.mT) >= 0) and (
                part.reversible or not system.orbitals.real
            ):
                return part
    return None
