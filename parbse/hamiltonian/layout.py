"""How the pairs of interpolation points (μ, ν) are laid out in memory and divided among ranks.

μ is cut into blocks of LANES points, one per vector lane. A column is one point ν, or two under time reversal: both
convolutions are then real in lattice space, and share one complex FFT. An FFT column, with the index u, is one column
of one block at all k. The points that are left over form blocks of four or two. Their lanes hold two or four columns of
each point, so that no lane is idle.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from parbse.kpoints.grid import KGrid
from parbse.kpoints.patch import Patch
from parbse.parallel.partition import tiles
from parbse.states.window import Window
from parbse.system.distributed import DistributedSystem

LANES = 8
CHUNK_BYTES = 2**23  # of the pieces in which large arrays are computed and sent
BLOCK_COST = 2  # FFT columns that take as long as the work of a block with the wide bands
LARGE_GRID = 2**16  # k-points; beyond them a batch has no more FFT columns than it must


class Piece(NamedTuple):
    """Some columns of one block, counted within the tile. They lie in one set of LANES columns."""

    block: int
    columns: range
    slots: slice  # in the buffer of the shared-memory group
    sharing: int  # how many columns share an FFT column


@dataclass(frozen=True)
class Layout:
    """The division of the FFT columns into tiles, batches and FFT groups.

    A shared-memory group goes through its tile's FFT columns in batches. Each of its ranks fills a whole batch at the
    k-points of its slab. Then its FFT groups, mostly of one rank each, convolve the batch's columns among them.
    """

    rows: int  # points μ
    columns: int  # points ν
    packing: int  # points ν in a column
    kpoints: int
    tile_count: int
    slabs: int
    largest_fft_group: int = 1  # the most ranks among which one FFT can be split

    @cached_property
    def sharing_b(self) -> list[int]:
        """Return, for each block, how many columns share one of its FFT columns."""
        whole, left = divmod(self.rows + self.rows % 2, LANES)
        return [1] * whole + [LANES // points for points in (4, 2) if left & points]

    @property
    def packed_columns(self) -> int:
        """Return the number of columns, each of `packing` points ν."""
        return -(-self.columns // self.packing)

    @cached_property
    def tiles(self) -> list[tuple[range, range]]:
        """Return the blocks and the columns of each tile."""

        def load(blocks: range, columns: int) -> int:
            return self._fft_column_count(blocks, columns) + BLOCK_COST * len(blocks)

        return tiles(len(self.sharing_b), self.packed_columns, self.tile_count, load)

    @cached_property
    def most_fft_columns(self) -> int:
        """Return the number of FFT columns in the largest tile."""
        return max(self._fft_column_count(blocks, len(columns)) for blocks, columns in self.tiles)

    @property
    def fft_group_size(self) -> int:
        """Return the ranks in an FFT group. They are several only if a tile has fewer FFT columns than ranks."""
        return min(max(1, self.slabs // self.most_fft_columns), self.largest_fft_group)

    @property
    def fft_groups(self) -> int:
        """Return the number of FFT groups in a shared-memory group."""
        return self.slabs // self.fft_group_size

    @property
    def width(self) -> int:
        """Return the most FFT columns in a batch."""
        per_group = -(-LANES // self.fft_groups) if self.kpoints > LARGE_GRID else LANES
        return min(self.most_fft_columns, self.fft_groups * per_group)

    @cached_property
    def batches(self) -> list[list[list[Piece]]]:
        """Return the batches of each tile. All tiles have equally many, so that the ranks stay in step."""
        shapes = [(tuple(self.sharing_b[blocks.start : blocks.stop]), len(columns)) for blocks, columns in self.tiles]
        cut = {shape: self._batches(*shape) for shape in set(shapes)}
        most = max(map(len, cut.values()))
        by_tile = [cut[shape] for shape in shapes]
        return [own + [[]] * (most - len(own)) for own in by_tile]

    def fft_group_of_columns(self, tile: int) -> list[np.ndarray]:
        """Return, for each batch of a tile, the FFT group that transforms each of its FFT columns."""
        ends = np.cumsum([0] + [batch[-1].slots.stop if batch else 0 for batch in self.batches[tile]])
        return [np.sort(np.arange(start, stop) % self.fft_groups) for start, stop in pairwise(ends)]

    def pairs(self, tile: int) -> list[np.ndarray]:
        """Return, for each rank of a tile, the pairs in the lanes of the FFT columns that it convolves.

        They are indexed as [u, (lane, ν in the column)], and counted as ν (rows + 1) + μ. An idle lane has μ = rows.
        """
        blocks, columns = self.tiles[tile]
        pair_ul = [np.zeros((0, LANES), int)]
        for block, row_l in zip(blocks, self.row_points(tile), strict=True):
            sharing = self.sharing_b[block]
            column_ul = np.array(columns[::sharing])[:, None] + np.arange(LANES) % sharing
            first_ul = self.packing * column_ul * (self.rows + 1) + row_l
            pair_ul.append(np.where(column_ul < columns.stop, first_ul, self.rows))
        pair_ulj = np.vstack(pair_ul)[..., None] + (self.rows + 1) * np.arange(self.packing)
        pair_up = pair_ulj.reshape(-1, LANES * self.packing)
        fft_group_u = np.concatenate(self.fft_group_of_columns(tile))
        return [pair_up[fft_group_u == slab // self.fft_group_size] for slab in range(self.slabs)]

    def row_points(self, tile: int) -> np.ndarray:
        """Return the point μ in each lane of a tile's blocks, as [b, l]. It is `rows` in an idle lane."""
        blocks = self.tiles[tile][0]
        return self._row_bl[blocks.start : blocks.stop]

    @cached_property
    def _row_bl(self) -> np.ndarray:
        starts = accumulate((LANES // sharing for sharing in self.sharing_b), initial=0)
        row_bl = [start + np.arange(LANES) // sharing for sharing, start in zip(self.sharing_b, starts, strict=False)]
        return np.minimum(row_bl, self.rows)

    def _fft_column_count(self, blocks: range, columns: int) -> int:
        return sum(-(-columns // sharing) for sharing in self.sharing_b[blocks.start : blocks.stop])

    def _batches(self, sharing_b: tuple[int, ...], columns: int) -> list[list[Piece]]:
        """Pack a tile's FFT columns into batches.

        A set of LANES columns is cut only if there are many FFT groups, where a batch with gaps would leave many ranks
        idle.
        """
        result: list[list[Piece]] = []
        used = self.width
        for block, sharing in enumerate(sharing_b):
            start = 0
            while start < columns:
                count = -(-min(LANES - start % LANES, columns - start) // sharing)
                if used + (1 if self.fft_groups > LANES else count) > self.width:
                    result.append([])
                    used = 0
                count = min(count, self.width - used)
                stop = start + count * sharing
                result[-1].append(Piece(block, range(start, stop), slice(used, used + count), sharing))
                start = stop
                used += count
        return result


def layout_of(system: DistributedSystem, rows: int, columns: int, tile_count: int, slabs: int) -> Layout:
    """Return the layout of a system's `rows` by `columns` points on a process grid."""
    packing = 2 if system.orbitals.real else 1
    return Layout(rows, columns, packing, system.grid.size, tile_count, slabs, largest_fft_group(system.grid))


def largest_fft_group(grid: KGrid) -> int:
    """Return the most ranks that can share one convolution, each of which needs a plane and a pencil."""
    return 1 if isinstance(grid, Patch) else min(max(grid.shape), grid.size // max(grid.shape))


def fit_sides(window: Window, coupling: bool) -> tuple[str, str]:
    """Return the kinds of fit whose points are the rows μ and the columns ν. The more numerous bands get the rows."""
    if coupling:
        return "vc", "vc"
    return ("vv", "cc") if window.valence > window.conduction else ("cc", "vv")


def padded(values: np.ndarray, multiple: int) -> np.ndarray:
    """Return the values with zeros added along the last axis, up to a multiple of `multiple`."""
    length = values.shape[-1]
    if length % multiple == 0:
        return values
    result = np.zeros((*values.shape[:-1], length + -length % multiple), values.dtype)
    result[..., :length] = values
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)  # unlike `zeros`, this asks Linux for huge pages
    raw[:] = 0
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
