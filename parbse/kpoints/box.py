"""The periodic box in which a convolution over a patch is done, so that no two of its differences k - k' meet.

A valley is the part of the patch around one centre. Each lies in a slot of its own, padded to twice its extent. The
slots follow each other along one axis at the marks of a Golomb ruler, so a distance there tells the pair of valleys.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyfftw

from parbse.crystal.lattice import as_shape
from parbse.kpoints.grid import KGrid
from parbse.parallel.memory import require
from parbse.parallel.partition import chunks

CHUNK = 2**14  # points that are handled at once, which keeps temporary arrays small
BYTES_PER_POINT = 150  # the least that a convolution needs for each point of the box
REMEDY = "Lower the patch's radius, or use a coarser grid."


@dataclass(frozen=True, eq=False)
class Slots:
    """The layout of a box, which follows from the number and the extent of the valleys alone."""

    grid: KGrid  # the box
    axis: int  # along which the slots follow each other
    length: int  # of a slot along that axis
    mark_v: np.ndarray  # the slot of each valley

    @classmethod
    def of(cls, whole: KGrid, extent_x: np.ndarray, valleys: int) -> "Slots | None":
        """Lay out valleys of this extent, or return None if the whole grid is no larger. Refuse what cannot fit."""
        padded_x = np.array([_fast_length(2 * int(extent) + 1) for extent in extent_x])
        mark_v = _golomb_ruler(valleys)
        length_x = np.minimum(padded_x, whole.shape)
        axis = int(np.argmin(padded_x / length_x))
        if valleys > 1:
            length_x[axis] = (2 * mark_v[-1] + 1) * padded_x[axis]
        size = min(math.prod(length_x.tolist()), whole.size)
        require(BYTES_PER_POINT * size, f"the patch's FFT box of {size:,} points", REMEDY)
        if size == whole.size:
            return None
        return cls(KGrid(as_shape(length_x)), axis, int(padded_x[axis]), mark_v)


@dataclass(frozen=True, eq=False)
class Box:
    """The places of a patch's points in its box, and the q = k - k' for which each point of the box stands."""

    whole: KGrid
    slots: Slots | None  # None if the box is the whole grid
    origin_vx: np.ndarray  # the lowest corner of each valley on the whole grid
    place_k: np.ndarray  # the index in the box of each point of the patch

    @classmethod
    def around(cls, whole: KGrid, cells_kx: np.ndarray, valley_k: np.ndarray) -> "Box":
        """Return the box for points with these integer coordinates, which are contiguous within each valley."""
        origin_vx = np.array([cells_kx[valley_k == valley].min(axis=0) for valley in range(valley_k.max() + 1)])
        local_kx = cells_kx - origin_vx[valley_k]
        slots = Slots.of(whole, local_kx.max(axis=0), len(origin_vx))
        if slots is None:
            return cls(whole, None, origin_vx, _flat(cells_kx, whole))
        local_kx[:, slots.axis] += slots.mark_v[valley_k] * slots.length
        return cls(whole, slots, origin_vx, _flat(local_kx, slots.grid))

    @property
    def grid(self) -> KGrid:
        return self.whole.differences if self.slots is None else self.slots.grid

    @cached_property
    def difference_p(self) -> np.ndarray:
        """Return the index of k - k' on the whole q-grid for each difference of places, or -1 if no pair has it.

        It is by far the largest array of a patch, so it is built only when a run has been accepted and needs it.
        """
        slots = self.slots
        if slots is None:
            return np.arange(self.whole.size)
        occurs_p = _occurring_differences(self.grid, self.place_k)
        length_x = np.array(self.grid.shape)
        offset_sx = np.zeros((2 * slots.mark_v[-1] + 1, 3), int)
        offset_sx[slots.mark_v[:, None] - slots.mark_v] = self.origin_vx[:, None] - self.origin_vx
        difference_p = np.full(self.grid.size, -1)
        for part in chunks(self.grid.size, CHUNK):
            place_p = part.start + np.flatnonzero(occurs_p[part])
            cells_px = np.column_stack(np.unravel_index(place_p, self.grid.shape))
            steps_px = (cells_px + length_x // 2) % length_x - length_x // 2
            if len(self.origin_vx) > 1:
                slot_p = np.rint(steps_px[:, slots.axis] / slots.length).astype(int)
                steps_px[:, slots.axis] -= slot_p * slots.length
                steps_px += offset_sx[slot_p]
            difference_p[place_p] = _flat(steps_px, self.whole)
        return difference_p

    def mirror(self, opposite_k: np.ndarray) -> int | None:
        """Return the sum of the places of k and -k if it is the same for all k, and else None."""
        cells_kx = np.column_stack(np.unravel_index(self.place_k, self.grid.shape))
        sum_k = _flat(cells_kx + cells_kx[opposite_k], self.grid)
        return int(sum_k[0]) if np.all(opposite_k >= 0) and np.all(sum_k == sum_k[0]) else None


def _fast_length(least: int) -> int:
    """Return the next length that is quick to transform. FFTW would also take multiples of 49, which cost double."""
    length = pyfftw.next_fast_len(least)
    return _fast_length(length + 1) if length % 49 == 0 else int(length)


def _occurring_differences(grid: KGrid, place_k: np.ndarray) -> np.ndarray:
    """Return, for each point of the box, whether it is the difference of two places.

    That is where the autocorrelation of the places is not zero. Its FFT is done in place, or plane by plane.
    """
    from scipy import fft

    marked_p = np.zeros(grid.size, bool)
    marked_p[place_k] = True
    shortest, middle, longest = np.argsort(grid.shape)
    planes = marked_p.reshape(grid.shape).transpose(middle, shortest, longest)
    spectrum = np.empty((*planes.shape[:2], planes.shape[2] // 2 + 1), complex)
    for index, plane in enumerate(planes):
        spectrum[index] = fft.rfft(plane.astype(float))
    spectrum = fft.fft2(spectrum, axes=(0, 1), overwrite_x=True)
    for plane in spectrum:
        plane *= plane.conj()
    spectrum = fft.ifft2(spectrum, axes=(0, 1), overwrite_x=True)
    for index, plane in enumerate(spectrum):
        planes[index] = fft.irfft(plane, planes.shape[2]) > 0.5
    return marked_p


def _flat(cells_kx: np.ndarray, grid: KGrid) -> np.ndarray:
    """Return the index on a periodic grid of each row of integer coordinates."""
    return np.ravel_multi_index(tuple(cells_kx.T), grid.shape, mode="wrap")


def _golomb_ruler(count: int) -> np.ndarray:
    """Return `count` integer marks, of which no two pairs are equally far apart."""
    marks = [0]
    distances: set[int] = set()
    while len(marks) < count:
        mark = next(m for m in itertools.count(marks[-1] + 1) if distances.isdisjoint(m - old for old in marks))
        distances.update(mark - old for old in marks)
        marks.append(mark)
    return np.array(marks)
