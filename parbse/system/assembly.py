"""Putting bands, energies and an interaction together as a `System`."""

from dataclasses import replace

import numpy as np

from parbse.crystal.symmetry import Symmetry
from parbse.input.settings import Kernel
from parbse.kpoints.unfolding import preserving
from parbse.parallel.communicator import Communicator
from parbse.screening.interaction import Interaction
from parbse.sources.problem import Problem
from parbse.states.orbitals import Orbitals
from parbse.states.window import Window
from parbse.system.system import System
from parbse.units import HARTREE


def assemble(
    problem: Problem,
    window: Window,
    energies_kn: np.ndarray,
    interaction: Interaction,
    kernel: Kernel,
    momenta: np.ndarray,
    cuts_levels: bool,
    comm: Communicator,
) -> System:
    """Choose the real-space mesh and the gauge, and find the symmetry that the grid and the energies keep."""
    lattice = problem.lattice
    margin = interaction.g_max
    if momenta.any():
        margin = max(margin, lattice.length(interaction.exchange_vectors).max() + lattice.length(momenta).max())
    opposite_k = problem.grid.opposite
    may_be_real = not momenta.any() and np.allclose(energies_kn, energies_kn[opposite_k], rtol=0, atol=1e-6)
    orbitals = Orbitals(problem, window, problem.states.mesh(lattice, margin), comm, may_be_real)
    if orbitals.real:
        energies_kn = (energies_kn + energies_kn[opposite_k]) / 2
    head_shift = interaction.head_shift if kernel.head_shift is None else kernel.head_shift / HARTREE
    system = System(
        problem=problem,
        orbitals=orbitals,
        interaction=interaction,
        symmetry=preserving(problem.symmetry, problem.grid, energies_kn if problem.energies else None),
        energies_kn=energies_kn,
        head_shift=head_shift if kernel.direct else 0.0,
        exchange=kernel.exchange,
        direct=kernel.direct,
        coupling=kernel.coupling and (kernel.exchange or kernel.direct),
        cuts_levels=cuts_levels,
    )
    if not momenta.any():
        return system
    # Along a path, the fit is tested at the middle.
    return replace(system, symmetry=Symmetry(), momentum=momenta[len(momenta) // 2], momenta=momenta)
