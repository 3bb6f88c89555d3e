"""Unpadded circular convolutions over the k-grid, by one rank or by several."""

import math

import numpy as np

from parbse.crystal.lattice import cells
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.fourier import Fourier
from parbse.hamiltonian.layout import LANES, aligned_zeros
from parbse.kpoints.grid import KGrid
from parbse.parallel.partition import block, chunks

BATCH_BYTES = 2**18  # transformed in one call, so that small grids do not pay for many calls
BEYOND_CACHE = 2**18  # k-points from which even one rank is faster plane by plane


class Transform:
    """The convolution of FFT columns, whose point k lies at `position_k[k]`, with their tables of W̃.

    `mirror` is the point -k of point 0, if two real convolutions share each column. On a shifted grid it is not 0, and
    they are real in lattice space only after a twist.
    """

    stages = 1

    def __init__(self, grid: KGrid, dtype: np.dtype, mirror: int = 0) -> None:
        self._fourier = Fourier(grid.shape, (0, 1, 2), dtype)
        self._describe(grid, self._fourier.positions(cells(grid.shape)), dtype, mirror)
        self._batch = max(1, BATCH_BYTES // (grid.size * LANES * dtype.itemsize))

    def convolve(self, values_ukl: np.ndarray, table_uqp: np.ndarray, stage: int = 0) -> None:
        """Transform, multiply and transform back, all in cache."""
        for part in chunks(len(values_ukl), self._batch):
            self._fourier(values_ukl[part], -1)
            self._multiply(values_ukl[part], table_uqp[part], self._twist_k)
            self._fourier(values_ukl[part], 1)

    def to_lattice(self, hartley_uqp: np.ndarray) -> np.ndarray:
        """Turn Re W̃_q + Im W̃_q into the table, the real Σ_q W̃_q exp(-iq·R) / N_k. It may take the same memory."""
        column_kl = aligned_zeros((self.table_rows, LANES), self._dtype)
        for hartley_qp in hartley_uqp:
            for lanes in chunks(hartley_qp.shape[1], LANES):
                column_kl[:] = hartley_qp[:, lanes]
                self._forward(column_kl)
                np.subtract(column_kl.real, column_kl.imag, out=hartley_qp[:, lanes])
            hartley_qp /= self.table_rows
        return hartley_uqp

    def _describe(self, grid: KGrid, position_k: np.ndarray, dtype: np.dtype, mirror: int) -> None:
        """Set the order of the points, the flops, and the twist of a shifted grid."""
        self.position_k = self.position_q = position_k
        self.table_rows = grid.size
        self._dtype = dtype
        self._twist_k = None
        self.flops = 2 * 5 * grid.size * math.log2(grid.size) * LANES  # nominal, for one FFT column there and back
        if mirror:
            column_kl = aligned_zeros((grid.size, LANES), dtype)
            column_kl[position_k[mirror]] = 1
            self._forward(column_kl)
            self._twist_k = np.sqrt(column_kl[:, 0].conj())

    def _forward(self, column_kl: np.ndarray) -> None:
        self._fourier(column_kl[None], -1)

    def _multiply(self, values_ukl: np.ndarray, table_uqp: np.ndarray, twist_k: np.ndarray | None) -> None:
        if twist_k is None:
            compiled("scale", self._dtype)(values_ukl.reshape(-1).view(table_uqp.dtype), table_uqp.reshape(-1))
        else:
            compiled("scale_twisted", self._dtype)(values_ukl, table_uqp, twist_k)


class SlabTransform(Transform):
    """One rank's part of a convolution that an FFT group shares.

    It transforms some planes of the grid; then some pencils across all planes, there and back; then the planes again.
    The ranks must synchronise between these stages.
    """

    def __init__(self, grid: KGrid, dtype: np.dtype, mirror: int, fft_rank: int, fft_group_size: int) -> None:
        first, *others = np.argsort(grid.shape)[::-1].tolist()
        self._across, self._within = (Fourier(grid.shape, axes, dtype) for axes in ((first,), tuple(others)))
        planes = self._across.size
        pencils = self._within.size
        cells_kx = cells(grid.shape)
        self._describe(
            grid, self._across.positions(cells_kx) * pencils + self._within.positions(cells_kx), dtype, mirror
        )
        self.stages = 3 if fft_group_size > 1 else 1
        self.flops /= fft_group_size
        self._planes = block(planes, fft_group_size, fft_rank)
        mine = block(pencils, fft_group_size, fft_rank)
        chunk = max(1, BATCH_BYTES // (planes * LANES * dtype.itemsize))
        self._pencils = [slice(start, min(start + chunk, mine.stop)) for start in mine[::chunk]]
        rows_ij = np.arange(grid.size).reshape(planes, pencils)
        self._rows = np.concatenate([rows_ij[:, part].ravel() for part in self._pencils])  # as the table has them
        self._twist_k = None if self._twist_k is None else self._twist_k[self._rows]
        self._scratch = aligned_zeros((planes * chunk * LANES,), dtype)

    def convolve(self, values_ukl: np.ndarray, table_uqp: np.ndarray, stage: int = 0) -> None:
        """Do one stage of the convolution in place, or all three if the FFT group has one rank."""
        for values_kl, table_qp in zip(values_ukl, table_uqp, strict=True):
            values_ijl = values_kl.reshape(self._across.size, -1, LANES)
            for step in [stage] if self.stages > 1 else range(3):
                if step == 1:
                    self._convolve_pencils(values_ijl, table_qp)
                else:
                    for plane in self._planes:
                        self._within(values_ijl[plane : plane + 1], step - 1)

    def to_lattice(self, hartley_uqp: np.ndarray) -> np.ndarray:
        """Return the rows of the table that belong to this rank's pencils."""
        table_uqp = super().to_lattice(hartley_uqp)
        if len(self._rows) < self.table_rows:
            return table_uqp.take(self._rows, axis=1)
        for table_qp in table_uqp:
            table_qp[:] = table_qp.take(self._rows, axis=0)
        return table_uqp

    def _forward(self, column_kl: np.ndarray) -> None:
        values_ijl = column_kl.reshape(self._across.size, -1, LANES)
        for plane_jl in values_ijl:
            self._within(plane_jl[None], -1)
        for part in chunks(self._within.size, max(1, BATCH_BYTES // values_ijl[:, 0].nbytes)):
            copy_ijl = aligned_zeros(values_ijl[:, part].shape, self._dtype)
            copy_ijl[:] = values_ijl[:, part]
            self._across(copy_ijl.reshape(1, len(copy_ijl), -1), -1)
            values_ijl[:, part] = copy_ijl

    def _convolve_pencils(self, values_ijl: np.ndarray, table_qp: np.ndarray) -> None:
        done = 0
        for part in self._pencils:
            own_ijl = values_ijl[:, part]
            copy_ijl = self._scratch[: own_ijl.size].reshape(own_ijl.shape)
            rows = slice(done, done + own_ijl.size // LANES)
            done = rows.stop
            copy_ijl[:] = own_ijl
            self._across(copy_ijl.reshape(1, len(copy_ijl), -1), -1)
            twist_k = None if self._twist_k is None else self._twist_k[rows]
            self._multiply(copy_ijl.reshape(1, -1, LANES), table_qp[None, rows], twist_k)
            self._across(copy_ijl.reshape(1, len(copy_ijl), -1), 1)
            own_ijl[:] = copy_ijl


def whole_transform(grid: KGrid, dtype: np.dtype, mirror: int, fft_rank: int = 0, fft_group_size: int = 1) -> Transform:
    """Return the convolution over a whole grid, for one rank of an FFT group."""
    if fft_group_size > 1 or (grid.size > BEYOND_CACHE and sorted(grid.shape)[1] > 1):
        return SlabTransform(grid, dtype, mirror, fft_rank, fft_group_size)
    return Transform(grid, dtype, mirror)
