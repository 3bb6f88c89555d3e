"""Unpadded FFTs between k-points and lattice vectors, for LANES pairs of points at a time."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import pyfftw

from parbse.crystal.lattice import KGrid, cells
from parbse.hamiltonian.compiled import compiled, processor
from parbse.hamiltonian.layout import LANES, aligned_zeros
from parbse.parallel.cache import cache_folder
from parbse.parallel.files import atomically

CODELET = 16  # FFTW has straight-line SIMD code for every length up to this
# For most odd lengths beyond them FFTW is five to ten times slower than a matrix product, up to this length.
LARGEST_MATRIX = 400
BATCH_BYTES = 2**18  # transformed in one call, so that small grids do not pay for many calls
PLANNING_SECONDS = 3.0


def factors(length: int) -> list[int]:
    """Coprime factors, as large as FFTW's codelets allow."""
    powers, prime = [], 2
    while length > 1:
        power = math.gcd(length, prime ** length.bit_length())
        length, prime = length // power, prime + 1
        if power > 1:
            powers.append(power)
    result: list[int] = []
    for power in sorted(powers, reverse=True):
        partner = next((i for i, factor in enumerate(result) if factor * power <= CODELET), None)
        if partner is None:
            result.append(power)
        else:
            result[partner] *= power
    return result


def _is_awkward(length: int) -> bool:
    return length % 2 == 1 and length != 25 and CODELET < length <= LARGEST_MATRIX  # 25 has a codelet


class Transform:
    """Convolves the columns of `buffer_tkl` in place.

    A cyclic group of order ab with coprime a and b is the product of two, so each axis of the grid is split
    and needs no twiddle factors (Good and Thomas). Grid point k then sits at `position_k[k]`.

    `mirror` is the point -k of point 0, if two real convolutions share each column. On a shifted grid it is not 0,
    and they are real in lattice space only after a twist.
    """

    def __init__(self, grid: KGrid, dtype: np.dtype, mirror: int = 0, columns: int = LANES) -> None:
        axes = [(axis, factor) for axis, length in enumerate(grid.shape) for factor in factors(length)]
        # Even lengths go before odd ones, because strides of a power of two collide in the cache.
        axes = sorted(axes, key=lambda pair: (not _is_awkward(pair[1]), pair[1] % 2)) or [(0, 1)]
        self._shape = tuple(factor for _, factor in axes)
        self.position_k = np.ravel_multi_index([cells(grid.shape)[:, axis] % n for axis, n in axes], self._shape)
        self.position_q, self.table_rows = self.position_k, grid.size
        self.buffer_tkl = aligned_zeros((columns, grid.size, LANES), dtype)
        self.flops = 2 * 5 * grid.size * math.log2(grid.size) * LANES  # nominal, for one column there and back
        self._batch = min(max(1, BATCH_BYTES // self.buffer_tkl[0].nbytes), columns)
        self._parts_tp = self.buffer_tkl.view(self.buffer_tkl.real.dtype).reshape(columns, -1)
        self._passes: dict[tuple[int, int, int], list[Callable[[], None]]] = {}
        self._scale, self._twist_k = compiled("scale", dtype), None
        if mirror:
            self.buffer_tkl[0, self.position_k[mirror]] = 1
            self._run(0, 1, 1)
            self._twist_k = np.sqrt(self.buffer_tkl[0, :, 0])
            self._scale_twisted = compiled("scale_twisted", dtype)

    def plan(self) -> None:
        """Plan the usual batches now, so that FFTW's wisdom has them."""
        for stop, sign in ((1, -1), (self._batch, -1), (self._batch, 1)):
            self._run(0, stop, sign)

    def convolve(self, table_tp: np.ndarray) -> None:
        """Transform as many columns as the table has, multiply by it, and transform back, all in cache."""
        for start in range(0, len(table_tp), self._batch):
            stop = min(start + self._batch, len(table_tp))
            self._run(start, stop, -1)
            if self._twist_k is None:
                self._scale(self._parts_tp[start:stop].reshape(-1), table_tp[start:stop].reshape(-1))
            else:
                factors_tkp = table_tp[start:stop].reshape(stop - start, len(self._twist_k), -1)
                self._scale_twisted(self.buffer_tkl[start:stop], factors_tkp, self._twist_k)
            self._run(start, stop, 1)

    def to_lattice(self, hartley_kl: np.ndarray) -> None:
        """Turn Re W̃_q + Im W̃_q into the real Σ_q W̃_q exp(-iq·R) / N_k, in place."""
        column = self.buffer_tkl[0]
        column[:] = hartley_kl
        self._run(0, 1, -1)
        np.subtract(column.real, column.imag, out=hartley_kl)
        hartley_kl /= len(column)

    def _run(self, start: int, stop: int, sign: int) -> None:
        if (start, stop, sign) not in self._passes:
            self._passes[start, stop, sign] = self._plan(self.buffer_tkl[start:stop], sign)
        for transform in self._passes[start, stop, sign]:
            transform()

    def _plan(self, data: np.ndarray, sign: int) -> list[Callable[[], None]]:
        passes: list[Callable[[], None]] = []
        for axis, length in enumerate(filter(_is_awkward, self._shape)):
            frequency, step = np.ogrid[1 : 1 + 4 * -(-(length // 2) // 4), 1 : 1 + length // 2]
            angle = sign * 2 * np.pi * frequency * step / length
            view = data.reshape(len(data) * math.prod(self._shape[:axis]), length, -1, LANES)
            tables = (np.cos(angle).astype(data.real.dtype), np.sin(angle).astype(data.real.dtype))
            passes.append(partial(compiled("odd_transform", data.dtype), view, *tables))
        if len(passes) < len(self._shape):
            view, saved = data.reshape(len(data), *self._shape, LANES), data.copy()
            axes = range(1 + len(passes), 1 + len(self._shape))
            direction = "FFTW_FORWARD" if sign < 0 else "FFTW_BACKWARD"
            plan = pyfftw.FFTW(view, view, axes, direction, ("FFTW_MEASURE",), planning_timelimit=PLANNING_SECONDS)
            data[:] = saved  # measuring overwrites it
            passes.append(plan.execute)
        return passes


@contextmanager
def remembered_plans() -> Iterator[None]:
    """Start from the wisdom in the cache folder, and add to it what is planned inside."""
    folder = cache_folder()
    if folder is None:
        yield
        return
    path = folder / f"fftw-{pyfftw.__version__}-{processor()}.wisdom"
    with suppress(OSError, IndexError):
        pyfftw.import_wisdom(path.read_bytes().split(b"\0"))
    known = pyfftw.export_wisdom()
    yield
    if pyfftw.export_wisdom() != known:
        with suppress(OSError), atomically(path) as (draft,):
            draft.write_bytes(b"\0".join(pyfftw.export_wisdom()))
