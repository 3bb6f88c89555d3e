"""Unpadded circular convolutions over the k-grid, by one rank or by several."""

import math

import numpy as np

from parbse.crystal.lattice import cells
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.fourier import Fourier, factors, indices
from parbse.hamiltonian.layout import LANES, aligned_zeros
from parbse.kpoints.grid import KGrid
from parbse.parallel.partition import block, chunks

BATCH_BYTES = 2**18  # transformed in one call, so that small grids do not pay for many calls
SHORT = 5  # for factors up to this, a pass of FFTW costs far more than its arithmetic


class Transform:
    """The convolution of FFT columns with their tables of W̃.

    A column has `rows`, with point k at `position_k[k]`. Its table has `table_rows`, with q at `position_q[q]`.

    The column is cut into blocks, one for each point s along the short factors of the axes, as 48³ is into 3³ blocks of
    16³. FFTW transforms each block in the cache. One pass then transforms along s, multiplies and transforms back.

    `mirror` is the point -k of point 0, if two real convolutions share each column. On a shifted grid it is not 0, and
    they are real in lattice space only after multiplication by a phase, the twist.
    """

    stages = 1

    def __init__(self, grid: KGrid, dtype: np.dtype, mirror: int = 0) -> None:
        split = [factors(grid.shape, axis) for axis in range(3)]
        short = [factor for each in split for factor in each[1:] if factor.length <= SHORT]
        self._fourier = Fourier([factor for each in split for factor in each if factor not in short], dtype, True)
        self._short = np.array([length for _, length in short], int)
        self._blocks = (int(self._short.prod()), self._fourier.extent)
        cells_kx = cells(grid.shape)
        block_k = indices(cells_kx, short) @ (self._blocks[0] // np.cumprod(self._short))
        row_k = self._fourier.positions(cells_kx)
        self.position_k = block_k * self._fourier.extent + row_k
        self.position_q = row_k * self._blocks[0] + block_k
        self.table_rows = math.prod(self._blocks)
        self._batch = max(1, BATCH_BYTES // (self.table_rows * LANES * dtype.itemsize))
        self._blocks_at_once = max(1, BATCH_BYTES // (self._fourier.extent * LANES * dtype.itemsize))
        self.rows = self.table_rows | (self._batch == 1)  # an odd distance keeps the columns apart in the cache
        self._describe(grid, dtype, mirror)

    def convolve(self, values_ukl: np.ndarray, table_uqp: np.ndarray, stage: int = 0) -> None:
        """Transform the columns in place, multiply them by their tables and transform them back."""
        count, extent = self._blocks
        for part in chunks(len(values_ukl), self._batch):
            values_tsjl = values_ukl[part, : self.table_rows].reshape(-1, count, extent, LANES)
            table_tjsp = table_uqp[part].reshape(len(values_tsjl), extent, count, -1)
            self._transform_blocks(values_tsjl, -1)
            self._multiply(values_tsjl, table_tjsp, self._twist_q.reshape(-1, count), self._short)
            self._transform_blocks(values_tsjl, 1)

    def to_lattice(self, hartley_uqp: np.ndarray) -> np.ndarray:
        """Turn Re W̃_q + Im W̃_q into the table, the real Σ_q W̃_q exp(-iq·R) / N_k. It may take the same memory."""
        count, extent = self._blocks
        column_sjl = aligned_zeros((count, extent, LANES), self._dtype)
        for hartley_qp in hartley_uqp:
            hartley_sjp = hartley_qp.reshape(extent, count, -1).swapaxes(0, 1)
            for lanes in chunks(hartley_qp.shape[1], LANES):
                column_sjl[:] = hartley_sjp[..., lanes]
                self._forward(column_sjl)
                np.subtract(column_sjl.real, column_sjl.imag, out=hartley_sjp[..., lanes])
            hartley_qp /= self._points
        return hartley_uqp

    def _describe(self, grid: KGrid, dtype: np.dtype, mirror: int) -> None:
        """Set the flops, and the twist of a shifted grid."""
        self._points = grid.size
        self._dtype = dtype
        self._multiply = compiled("short_convolution", dtype)
        self._twist_q = np.zeros(0, dtype)
        self.flops = 2 * 5 * grid.size * math.log2(grid.size) * LANES  # nominal, for one FFT column there and back
        if mirror:
            column_sjl = aligned_zeros((*self._blocks, LANES), dtype)
            column_sjl.reshape(-1, LANES)[self.position_k[mirror]] = 1
            self._forward(column_sjl)
            self._twist_q = np.sqrt(column_sjl[..., 0].T.conj()).ravel()

    def _forward(self, column_sjl: np.ndarray) -> None:
        self._transform_blocks(column_sjl, -1)
        if len(self._short):
            compiled("short_transform", self._dtype)(column_sjl, self._short)

    def _transform_blocks(self, values: np.ndarray, sign: int) -> None:
        values_bjl = values.reshape(-1, self._fourier.extent, LANES)
        for part in chunks(len(values_bjl), self._blocks_at_once):
            self._fourier(values_bjl[part], sign)


class SlabTransform(Transform):
    """One rank's part of a convolution that an FFT group shares.

    It transforms some planes of the grid; then some pencils across all planes, there and back; then the planes again.
    The ranks must synchronise between these stages.
    """

    stages = 3

    def __init__(self, grid: KGrid, dtype: np.dtype, mirror: int, fft_rank: int, fft_group_size: int) -> None:
        first, *others = (factors(grid.shape, axis) for axis in np.argsort(grid.shape)[::-1].tolist())
        self._across = Fourier(first, dtype)
        self._within = Fourier([factor for each in others for factor in each], dtype)
        planes = self._across.extent
        pencils = self._within.extent
        cells_kx = cells(grid.shape)
        self.position_k = self._across.positions(cells_kx) * pencils + self._within.positions(cells_kx)
        self.position_q = self.position_k
        self.rows = self.table_rows = grid.size
        self._short = np.zeros(0, int)
        self._blocks = (1, grid.size)
        self._describe(grid, dtype, mirror)
        self.flops /= fft_group_size
        self._planes = block(planes, fft_group_size, fft_rank)
        mine = block(pencils, fft_group_size, fft_rank)
        chunk = max(1, BATCH_BYTES // (planes * LANES * dtype.itemsize))
        self._pencils = [slice(start, min(start + chunk, mine.stop)) for start in mine[::chunk]]
        rows_ij = np.arange(grid.size).reshape(planes, pencils)
        self._own_q = np.concatenate([rows_ij[:, part].ravel() for part in self._pencils])  # as the table has them
        self._twist_q = self._twist_q[self._own_q] if mirror else self._twist_q
        self._scratch = aligned_zeros((planes * chunk * LANES,), dtype)

    def convolve(self, values_ukl: np.ndarray, table_uqp: np.ndarray, stage: int = 0) -> None:
        """Do one stage of the convolution in place."""
        for values_kl, table_qp in zip(values_ukl, table_uqp, strict=True):
            values_ijl = values_kl.reshape(self._across.extent, -1, LANES)
            if stage == 1:
                self._convolve_pencils(values_ijl, table_qp)
            else:
                for plane in self._planes:
                    self._within(values_ijl[plane : plane + 1], stage - 1)

    def to_lattice(self, hartley_uqp: np.ndarray) -> np.ndarray:
        """Return the rows of the table that belong to this rank's pencils."""
        return super().to_lattice(hartley_uqp).take(self._own_q, axis=1)

    def _forward(self, column_sjl: np.ndarray) -> None:
        values_ijl = column_sjl.reshape(self._across.extent, -1, LANES)
        for plane_jl in values_ijl:
            self._within(plane_jl[None], -1)
        for part in chunks(self._within.extent, max(1, BATCH_BYTES // values_ijl[:, 0].nbytes)):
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
            self._multiply(
                copy_ijl.reshape(1, 1, -1, LANES), table_qp[None, rows, None], self._twist_q[rows, None], self._short
            )
            self._across(copy_ijl.reshape(1, len(copy_ijl), -1), 1)
            own_ijl[:] = copy_ijl


def whole_transform(grid: KGrid, dtype: np.dtype, mirror: int, fft_rank: int = 0, fft_group_size: int = 1) -> Transform:
    """Return the convolution over a whole grid, for one rank of an FFT group."""
    if fft_group_size > 1:
        return SlabTransform(grid, dtype, mirror, fft_rank, fft_group_size)
    return Transform(grid, dtype, mirror)
