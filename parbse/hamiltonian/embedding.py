"""Convolutions over a patch, whose points are put into a padded box for the FFT alone."""

import numpy as np

from parbse.crystal.lattice import KGrid
from parbse.hamiltonian.layout import LANES, aligned_zeros
from parbse.hamiltonian.transform import Transform
from parbse.kpoints.patch import Patch


class Embedded:
    """Serves as a `Transform`. The buffer has a row for each point of the patch, the table one for each of the box."""

    def __init__(self, patch: Patch, dtype: np.dtype, real: bool) -> None:
        box = patch.box
        self._inner = inner = Transform(box.grid, dtype, real * (box.mirror(patch.opposite) or 0), columns=1)
        self.flops, self.table_rows, self.plan = inner.flops, inner.table_rows, inner.plan
        self.position_k, self._place_k = np.arange(patch.size), inner.position_k[box.place_k]
        self.buffer_tkl = aligned_zeros((LANES, patch.size, LANES), dtype)
        # One q may be the difference within several pairs of valleys. It is summed at its first place, then copied.
        used = np.flatnonzero(box.difference_p >= 0)
        _, first, q_p = np.unique(box.difference_p[used], return_index=True, return_inverse=True)
        self.position_q = inner.position_k[used[first]]
        again = inner.position_k[used] != self.position_q[q_p]
        self._copies, self._originals = inner.position_k[used[again]], self.position_q[q_p[again]]

    def convolve(self, table_tp: np.ndarray) -> None:
        rows = np.dtype((np.void, LANES * self.buffer_tkl.itemsize))  # copied whole, which is far quicker
        box_kl = self._inner.buffer_tkl[0]
        for column, values_kl in enumerate(self.buffer_tkl[: len(table_tp)]):
            box_kl[:] = 0
            box_kl.view(rows)[self._place_k, 0] = values_kl.view(rows)[:, 0]
            self._inner.convolve(table_tp[column : column + 1])
            box_kl.take(self._place_k, axis=0, out=values_kl, mode="clip")

    def to_lattice(self, hartley_kl: np.ndarray) -> None:
        hartley_kl[self._copies] = hartley_kl[self._originals]
        self._inner.to_lattice(hartley_kl)


Convolution = Transform | Embedded


def transform_for(grid: KGrid, dtype: np.dtype, real: bool) -> Convolution:
    return (
        Embedded(grid, dtype, real) if isinstance(grid, Patch) else Transform(grid, dtype, real * int(grid.opposite[0]))
    )
