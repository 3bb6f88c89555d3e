"""The momenta that a job is for, and the refusal of what does not go with them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.errors import InputError
from parbse.input.settings import Settings
from parbse.kpoints.grid import KGrid
from parbse.kpoints.momentum import on_grid

Momenta = Callable[[KGrid, Coulomb], np.ndarray]


def wanted_momenta(
    keys: Mapping[str, Any], settings: Settings, grid: KGrid, coulomb: Coulomb, path: Momenta | None
) -> np.ndarray:
    """Return the momenta of a path, or the one of kernel.momentum."""
    kernel = settings.kernel
    lattice = coulomb.lattice
    what = "a dispersion" if path else "kernel.momentum"
    if path is not None and kernel.momentum is not None:
        raise InputError("a dispersion takes its momenta from --path. Remove kernel.momentum.")
    if path is None and not np.any(kernel.momentum):
        if kernel.long_range_exchange:
            raise InputError(
                "kernel.long_range_exchange needs the direction of a kernel.momentum. Add that, or remove it."
            )
        return np.zeros((1, 3))
    obstacles = {
        "kernel.coupling": kernel.coupling,
        "kpoints.patch": settings.kpoints.patch,
        "the 1D model": settings.source.kind == "model1d",
        "a molecule": not coulomb.dimension,
        "spectrum.directions or tensor, since ε is along Q": not path
        and {"spectrum.directions", "spectrum.tensor"} & set(keys),
    }
    if found := [name for name, present in obstacles.items() if present]:
        raise InputError(f"parbse does not support {what} with {found[0]}. Do without one of them.")
    if path is not None:
        return path(grid, coulomb)
    momentum = on_grid(np.array(kernel.momentum), grid, lattice, what)
    if not np.any(momentum % 1):
        raise InputError(
            "kernel.momentum is a reciprocal lattice vector, or as good as zero. Remove it, or choose another."
        )
    return momentum[None]
