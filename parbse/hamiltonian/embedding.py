"""Convolutions over a patch, whose points are put into a padded box for the FFT alone."""

import numpy as np

from parbse.hamiltonian.layout import LANES, aligned_zeros
from parbse.hamiltonian.transform import Transform, whole_transform
from parbse.kpoints.grid import KGrid
from parbse.kpoints.patch import Patch


class Embedded:
    """A `Transform` for a patch. An FFT column holds the patch's points, and its table those of the whole box."""

    stages = 1

    def __init__(self, patch: Patch, dtype: np.dtype, real: bool) -> None:
        box = patch.box
        self._inner = inner = whole_transform(box.grid, dtype, (box.mirror(patch.opposite) or 0) if real else 0)
        self.flops = inner.flops
        self.table_rows = inner.table_rows
        self.rows = patch.size
        self.position_k = np.arange(patch.size)
        self._place_k = inner.position_k[box.place_k]
        self._box_kl = aligned_zeros((inner.rows, LANES), dtype)
        # One q may be the difference within several pairs of valleys. It is summed at its first place, then copied.
        used = np.flatnonzero(box.difference_p >= 0)
        _, first, q_p = np.unique(box.difference_p[used], return_index=True, return_inverse=True)
        self.position_q = inner.position_q[used[first]]
        again = inner.position_q[used] != self.position_q[q_p]
        self._copies = inner.position_q[used[again]]
        self._originals = self.position_q[q_p[again]]

    def convolve(self, values_ukl: np.ndarray, table_uqp: np.ndarray, stage: int = 0) -> None:
        """Convolve each FFT column in place, by way of the padded box."""
        box_kl = self._box_kl
        rows = np.dtype((np.void, LANES * values_ukl.itemsize))  # a row is copied quicker as one item
        for values_kl, table_qp in zip(values_ukl, table_uqp, strict=True):
            box_kl[:] = 0
            box_kl.view(rows)[self._place_k, 0] = values_kl.view(rows)[:, 0]
            self._inner.convolve(box_kl[None], table_qp[None])
            box_kl.take(self._place_k, axis=0, out=values_kl, mode="clip")

    def to_lattice(self, hartley_uqp: np.ndarray) -> np.ndarray:
        """Copy each q to all its places in the box, and return the table in lattice space."""
        hartley_uqp[:, self._copies] = hartley_uqp[:, self._originals]
        return self._inner.to_lattice(hartley_uqp)


Convolution = Transform | Embedded


def transform_for(grid: KGrid, dtype: np.dtype, real: bool, fft_rank: int, fft_group_size: int) -> Convolution:
    """Return the convolution over a grid or a patch, for one rank of an FFT group."""
    if isinstance(grid, Patch):
        return Embedded(grid, dtype, real)
    return whole_transform(grid, dtype, int(grid.opposite[0]) if real else 0, fft_rank, fft_group_size)
