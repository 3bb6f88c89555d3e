"""The polarisations of light: those that a run reports by default, and those that it must solve for."""

from collections.abc import Sequence

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.hamiltonian.spaces import Space, Spaces
from parbse.output.polarisation import Components, Vector, unit
from parbse.system.distributed import DistributedSystem


def default_directions(coulomb: Coulomb) -> tuple[str | tuple[float, ...], ...]:
    """Return the directions along the material, or x, y and z for a molecule."""
    return tuple(
        "xyz"[np.argmax(axis)] if axis.max() > 1 - 1e-6 else tuple((axis.round(5) + 0.0).tolist())
        for axis in (coulomb.axes if coulomb.dimension else np.eye(3))
    )


def across_directions(coulomb: Coulomb) -> tuple[Vector, ...]:
    """Return orthogonal directions across the vacuum of a sheet or a chain."""
    share_x, axes_xx = np.linalg.eigh(coulomb.projector)
    return tuple(unit(axis.round(6) + 0.0) for axis in axes_xx.T[share_x < 0.5])


def components(
    system: DistributedSystem, directions: Sequence[str | Vector], tensor: bool, known: Sequence[Vector] = ()
) -> Components:
    """Return the wanted components of ε, with the polarisations that give them most cheaply.

    `known` ones have been solved for already. At a finite momentum there is only the component along it.
    """
    if system.momentum.any():
        return Components.along(system.momentum @ system.lattice.reciprocal)
    used = system.used_symmetry.cartesian(system.lattice)
    rotations = used if system.cuts_levels else system.symmetry.cartesian(system.lattice)
    # A fit made without the symmetry breaks it by its own error, so that a result would depend on what was known.
    return Components.cheapest(directions, tensor, rotations, used, known if len(used) >= len(rotations) else ())


def along(direction: Vector, spaces: Spaces, dipoles_xn: np.ndarray) -> tuple[Space, np.ndarray]:
    """Return the smallest space that light of this polarisation excites, and the dipoles as a vector in it."""
    space = spaces.along(direction)
    return space, space.from_whole(np.array(direction) @ dipoles_xn)
