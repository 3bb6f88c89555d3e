"""The momenta that a k-grid can give to an exciton."""

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid

ROUNDING = 6e-4  # lets 0.333 stand for a third, unless that is over a tenth of a step


def on_grid(momentum: np.ndarray, grid: KGrid, lattice: Lattice, name: str) -> np.ndarray:
    """Return the momentum Q without its rounding error, and refuse one that is no difference of two k-points."""
    steps_x = np.multiply(momentum, grid.shape)
    if np.all(np.abs(steps_x - np.rint(steps_x)) < np.minimum(np.multiply(ROUNDING, grid.shape), 0.1)):
        return np.rint(steps_x) / grid.shape + 0.0
    around_px = np.rint(steps_x) + np.indices((5, 5, 5)).reshape(3, -1).T - 2
    nearest_x = around_px[np.argmin(lattice.length(around_px / grid.shape - momentum).round(9))].astype(int)
    fractions = ", ".join(
        f'"{step}/{count}"' if step else "0" for step, count in zip(nearest_x, grid.shape, strict=True)
    )
    raise InputError(
        f"{name} is {np.round(momentum, 5).tolist()}, which is not on the {grid} k-grid. The nearest momentum that is "
        f"on it is [{fractions}]. Use that, or another grid."
    )
