"""The periodic box in which a convolution over a patch is done, so that no two of its differences k - k' meet.

A valley is the part of the patch around one centre. Each lies in a slot of its own, padded to twice its extent. The
slots follow each other along one axis at the marks of a Golomb ruler, so a distance there tells the pair of valleys.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pyfftw

from parbse.crystal.lattice import as_shape, cells
from parbse.kpoints.grid import KGrid
from parbse.parallel.memory import require


@dataclass(frozen=True, eq=False)
class Box:
    grid: KGrid
    place_k: np.ndarray  # of each point of the patch
    difference_p: np.ndarray  # the index of k - k' on the whole q-grid for each difference of places, or -1

    @classmethod
    def around(cls, whole: KGrid, cells_kx: np.ndarray, valley_k: np.ndarray) -> "Box":
        """For points with these integer coordinates, which hang together within each valley."""
        origin_vx = np.array([cells_kx[valley_k == valley].min(axis=0) for valley in range(valley_k.max() + 1)])
        local_kx = cells_kx - origin_vx[valley_k]
        padded = np.array([pyfftw.next_fast_len(2 * int(extent) + 1) for extent in local_kx.max(axis=0)])
        marks, lengths = _ruler(len(origin_vx)), np.minimum(padded, whole.shape)
        axis, slots = int(np.argmin(padded / lengths)), 2 * marks[-1] + 1
        if slots > 1:
            lengths[axis] = slots * padded[axis]
            local_kx[:, axis] += marks[valley_k] * padded[axis]
        if math.prod(lengths.tolist()) >= whole.size:
            return cls(whole.differences, _flat(cells_kx, whole), np.arange(whole.size))
        grid = KGrid(as_shape(lengths))
        require(150 * grid.size, f"the patch's {grid} box", "Lower the patch's radius, or use a coarser grid.")
        place_k = _flat(local_kx, grid)
        filled = np.bincount(place_k, minlength=grid.size).reshape(grid.shape)
        pairs_p = np.fft.ifftn(np.abs(np.fft.fftn(filled)) ** 2).real.ravel()

        steps_px = (cells(grid.shape) + lengths // 2) % lengths - lengths // 2
        if slots > 1:
            offset_sx = np.zeros((slots, 3), int)
            offset_sx[marks[:, None] - marks] = origin_vx[:, None] - origin_vx
            slot_p = np.rint(steps_px[:, axis] / padded[axis]).astype(int)
            steps_px[:, axis] -= slot_p * padded[axis]
            steps_px += offset_sx[slot_p]
        return cls(grid, place_k, np.where(pairs_p > 0.5, _flat(steps_px, whole), -1))

    def mirror(self, opposite_k: np.ndarray) -> int | None:
        """The sum of the places of k and -k, if it is the same for all k."""
        cells_kx = np.column_stack(np.unravel_index(self.place_k, self.grid.shape))
        sum_k = _flat(cells_kx + cells_kx[opposite_k], self.grid)
        return int(sum_k[0]) if np.all(opposite_k >= 0) and np.all(sum_k == sum_k[0]) else None


def _flat(cells_kx: np.ndarray, grid: KGrid) -> np.ndarray:
    return np.ravel_multi_index(tuple(cells_kx.T), grid.shape, mode="wrap")


def _ruler(count: int) -> np.ndarray:
    """Marks of which no two pairs are equally far apart."""
    marks, taken = [0], set[int]()
    while len(marks) < count:
        mark = next(m for m in itertools.count(marks[-1] + 1) if taken.isdisjoint(m - old for old in marks))
        taken.update(mark - old for old in marks)
        marks.append(mark)
    return np.array(marks)
