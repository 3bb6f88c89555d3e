"""How the pairs of interpolation points (μ, ν) are laid out in memory and divided among ranks.

μ is cut into blocks of LANES points, one per vector lane. A column is one point ν, or two under time
reversal: both convolutions are then real in lattice space, and share one complex FFT.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parbse.kpoints.grid import KGrid
from parbse.kpoints.patch import Patch
from parbse.parallel.partition import tiles
from parbse.states.window import Window
from parbse.system.distributed import DistributedSystem

LANES = 8
CHUNK_BYTES = 2**23  # of the pieces in which large arrays are computed and sent
LARGE_GRID = 2**16  # k-points; beyond them a crew keeps no more columns in hand than it must


class Piece(NamedTuple):
    """Some columns of one block, counted within the tile. They lie in one group of LANES columns."""

    block: int
    columns: range
    slots: slice  # in the crew's buffer


@dataclass(frozen=True)
class Layout:
    """A unit is one column of one block, at all k. A crew goes through its tile's units in batches.

    Each of its ranks makes a whole batch at the k-points of its slab, and then convolves some of the units.
    """

    rows: int  # points μ
    columns: int  # points ν
    packing: int  # points ν in a column
    kpoints: int
    crews: int
    slabs: int
    most_ways: int = 1  # among so many ranks the FFT of one unit can be split

    @cached_property
    def tiles(self) -> list[tuple[range, range]]:
        """Each crew's blocks and columns."""
        return tiles(-(-self.rows // LANES), -(-self.columns // self.packing), self.crews)

    @cached_property
    def most_units(self) -> int:
        return max(len(blocks) * len(columns) for blocks, columns in self.tiles)

    @property
    def ways(self) -> int:
        """Ranks that share a unit, because there are not enough for all."""
        return min(max(1, self.slabs // self.most_units), self.most_ways)

    @property
    def hands(self) -> int:
        """Units that a crew convolves at one time."""
        return self.slabs // self.ways

    @property
    def width(self) -> int:
        """The most units in a batch."""
        return min(self.most_units, self.hands * (-(-LANES // self.hands) if self.kpoints > LARGE_GRID else LANES))

    @cached_property
    def batches(self) -> list[list[list[Piece]]]:
        """Of each tile. All have equally many, so that the ranks stay in step."""
        cut = {shape: self._batches(*shape) for shape in {(len(b), len(t)) for b, t in self.tiles}}
        most = max(map(len, cut.values()))
        return [(own := cut[len(b), len(t)]) + [[]] * (most - len(own)) for b, t in self.tiles]

    def dealt(self, tile: int) -> list[np.ndarray]:
        """For each batch, the hand that takes each of its units."""
        ends = np.cumsum([0] + [batch[-1].slots.stop if batch else 0 for batch in self.batches[tile]])
        return [np.sort(np.arange(start, stop) % self.hands) for start, stop in pairwise(ends)]

    def units(self, tile: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each rank of a crew, the blocks and the columns of the units that it convolves, in order."""
        (blocks, columns), hand_u = self.tiles[tile], np.concatenate(self.dealt(tile))
        block_u, column_u = np.divmod(np.arange(len(hand_u)), max(len(columns), 1))
        mine = (np.flatnonzero(hand_u == slab // self.ways) for slab in range(self.slabs))
        return [(blocks.start + block_u[own], columns.start + column_u[own]) for own in mine]

    def row_points(self, tile: int) -> slice:
        blocks = self.tiles[tile][0]
        return slice(LANES * blocks.start, LANES * blocks.stop)

    def _batches(self, blocks: int, columns: int) -> list[list[Piece]]:
        """A group of columns is cut only for a large crew, where a batch with gaps would leave many ranks idle."""
        result: list[list[Piece]] = []
        used = self.width
        for block in range(blocks):
            start = 0
            while start < columns:
                count = min(LANES - start % LANES, columns - start)
                if used + (1 if self.hands > LANES else count) > self.width:
                    result.append([])
                    used = 0
                count = min(count, self.width - used)
                result[-1].append(Piece(block, range(start, start + count), slice(used, used + count)))
                start, used = start + count, used + count
        return result


def layout_of(system: DistributedSystem, rows: int, columns: int, crews: int, slabs: int) -> Layout:
    return Layout(rows, columns, 1 + system.orbitals.real, system.grid.size, crews, slabs, most_ways(system.grid))


def most_ways(grid: KGrid) -> int:
    """Ranks that can share one convolution: each needs a plane and a pencil."""
    return 1 if isinstance(grid, Patch) else min(max(grid.shape), grid.size // max(grid.shape))


def fit_sides(window: Window, coupling: bool) -> tuple[str, str]:
    """The fits whose points are the rows μ and the columns ν. The more numerous bands go with the rows."""
    if coupling:
        return "vc", "vc"
    return ("vv", "cc") if window.valence > window.conduction else ("cc", "vv")


def padded(values: np.ndarray, multiple: int) -> np.ndarray:
    """With zeros added along the last axis, up to a multiple."""
    length = values.shape[-1]
    if length % multiple == 0:
        return values
    result = np.zeros((*values.shape[:-1], length + -length % multiple), values.dtype)
    result[..., :length] = values
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)  # unlike `zeros`, this asks Linux for huge pages
    raw[:] = 0
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
