"""FFTs over a few axes, for LANES pairs of points at a time, and the plans for them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
import pyfftw

from parbse.hamiltonian.compiled import compiled, processor
from parbse.hamiltonian.layout import LANES, aligned_zeros
from parbse.parallel.cache import cache_folder
from parbse.parallel.files import atomically

CODELET = 16  # FFTW has straight-line SIMD code for every length up to this
# For most odd lengths beyond them FFTW is five to ten times slower than a matrix product, up to this length.
LARGEST_MATRIX = 400
PLANNING_SECONDS = 3.0


def factors(length: int) -> list[int]:
    """Return coprime factors of `length`, as large as FFTW's codelets allow."""
    powers = []
    prime = 2
    while length > 1:
        power = math.gcd(length, prime ** length.bit_length())
        length = length // power
        prime = prime + 1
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


def _needs_matrix(length: int) -> bool:
    """Return whether a matrix product transforms this length faster than FFTW does."""
    return length % 2 == 1 and length != 25 and CODELET < length <= LARGEST_MATRIX  # 25 has a codelet


class Fourier:
    """The FFT over some `axes` of a grid of this shape.

    A cyclic group of order ab with coprime a and b is the product of two, so each axis is split and needs no twiddle
    factors (Good and Thomas). That reorders the points.
    """

    def __init__(self, shape: tuple[int, ...], axes: tuple[int, ...], dtype: np.dtype) -> None:
        split = [(axis, factor) for axis in axes for factor in factors(shape[axis])]
        # Even lengths go before odd ones, because strides of a power of two collide in the cache.
        self._axes = sorted(split, key=lambda pair: (not _needs_matrix(pair[1]), pair[1] % 2)) or [(0, 1)]
        self._lengths = tuple(factor for _, factor in self._axes)
        self._dtype = dtype
        self._matrix_axes = sum(map(_needs_matrix, self._lengths))
        self.size = math.prod(self._lengths)
        self._plans: dict[tuple[tuple[int, ...], int], pyfftw.FFTW] = {}

    def positions(self, cells_kx: np.ndarray) -> np.ndarray:
        """Return the place of each grid point in the order that the transform uses."""
        return np.ravel_multi_index([cells_kx[:, axis] % length for axis, length in self._axes], self._lengths)

    def __call__(self, data_tkl: np.ndarray, sign: int) -> None:
        """Transform in place along k. The array must be contiguous, and its last axis a multiple of LANES."""
        for axis, length in enumerate(self._lengths[: self._matrix_axes]):
            view = data_tkl.reshape(len(data_tkl) * math.prod(self._lengths[:axis]), length, -1, LANES)
            compiled("odd_transform", self._dtype)(view, *_waves(length, sign, self._dtype))
        if self._matrix_axes < len(self._lengths):
            # The view is made from a flat one, since pyFFTW also compares the strides of axes of length 1.
            view = data_tkl.reshape(-1).reshape(len(data_tkl), *self._lengths, data_tkl.shape[2])
            plan = self._plans.get((view.shape, sign)) or self._plan(view.shape, sign)
            plan.update_arrays(view, view)
            plan.execute()

    def _plan(self, shape: tuple[int, ...], sign: int) -> pyfftw.FFTW:
        scratch = aligned_zeros(shape, self._dtype)
        axes = range(1 + self._matrix_axes, len(shape) - 1)
        direction = "FFTW_FORWARD" if sign < 0 else "FFTW_BACKWARD"
        plan = pyfftw.FFTW(scratch, scratch, axes, direction, ("FFTW_MEASURE",), planning_timelimit=PLANNING_SECONDS)
        return self._plans.setdefault((shape, sign), plan)


@cache
def _waves(length: int, sign: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosines and sines that `odd_transform` needs."""
    frequency, step = np.ogrid[1 : 1 + 4 * -(-(length // 2) // 4), 1 : 1 + length // 2]
    angle = sign * 2 * np.pi * frequency * step / length
    real = np.finfo(dtype).dtype
    return np.cos(angle).astype(real), np.sin(angle).astype(real)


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
