"""The sum over transitions between two sets of points, as a convolution of Green's functions over k.

    S_q(r, μ; ω) = 1/N_k Σ_k Σ_t w_t(ω) G_c,k(r, μ; τ_t) conj G_v,k-q(r, μ; τ_t)
    G_k(r, μ; τ) = Σ_n ψ_nk(r) conj ψ_nk(μ) exp(-τ |e_nk - e_F|)

In lattice space that is a plain product, so all q together cost N_k log N_k.
"""

import math

import numpy as np
import pyfftw

from parbse.kpoints.grid import KGrid
from parbse.response.bands import SummedBands
from parbse.response.imaginary_time import Quadrature


class GreenConvolution:
    """Convolves one block of rows r and columns μ at a time, in buffers that it keeps."""

    def __init__(self, grid: KGrid, channels: list[SummedBands], quadrature: Quadrature) -> None:
        self._grid = grid
        self._channels = channels
        self._components = channels[0].crystal.states.components
        # With time reversal and no spin, both Green's functions are real in lattice space, and share one FFT.
        self.packed = grid.reversible and self._components == 1
        self._weight_wt = (quadrature.weight_wt / grid.size**2).astype(np.float32)
        self._decays = [[self._decay(bands, time) for time in quadrature.time_t] for bands in channels]
        self._plans: dict[tuple[object, ...], pyfftw.FFTW] = {}
        self._buffers: dict[str, np.ndarray] = {}
        cells_kx = np.indices(grid.shape).reshape(3, -1).T
        self._twiddle_k = np.exp(4j * np.pi * cells_kx @ np.divide(grid.shift, grid.shape)).astype(np.complex64) / 2
        self.flops = 0.0

    def __call__(self, rows: list[np.ndarray], columns: list[np.ndarray]) -> np.ndarray:
        """Return S as [w, q, r, μ], in a buffer that the next call reuses.

        Each channel has its ψ as [k, r, a, n] in `rows`, and its conj ψ as [k, n, a, μ] in `columns`.
        """
        size, height = rows[0].shape[:2]
        width = columns[0].shape[-1]
        total = self._plan("total", len(self._weight_wt), height * width, "FFTW_FORWARD")
        total_wkrm = total.input_array.reshape(-1, size, height, width)
        total_wkrm[:] = 0
        for bands, decays, left_kran, right_knam in zip(self._channels, self._decays, rows, columns, strict=True):
            left_kin = left_kran.reshape(size, -1, bands.count)
            right_knj = right_knam.reshape(size, bands.count, -1)
            for decay_kn, weight_w in zip(decays, self._weight_wt.T, strict=True):
                product_krm = self._product(left_kin * decay_kn[:, None], right_knj, bands.occupied)
                for total_krm, weight in zip(total_wkrm, weight_w, strict=True):
                    _add_scaled(total_krm, weight, product_krm)
        if self.packed:  # (G_c + i G_v)² has 2 G_c G_v as its imaginary part, once the grid's shift is put back
            total_wkrm[:] = (total_wkrm * self._twiddle_k[:, None, None]).imag
        total.execute()
        return total_wkrm

    def _decay(self, bands: SummedBands, time: float) -> np.ndarray:
        decay_kn = bands.decay_kn(time).astype(np.complex64)
        decay_kn[np.abs(decay_kn) < 1e-12] = 0  # denormal numbers are slow
        if self.packed:
            decay_kn[:, : bands.occupied] *= 1j
        return decay_kn

    def _product(self, left_kin: np.ndarray, right_knj: np.ndarray, occupied: int) -> np.ndarray:
        """Return the product of the two Green's functions in lattice space, summed over the spin."""
        if self.packed:
            both_kij = self._green("empty", left_kin, right_knj)
            return np.multiply(both_kij, both_kij, out=both_kij)
        empty_kij = self._green("empty", left_kin[..., occupied:], right_knj[:, occupied:])
        full_kij = self._green("full", left_kin[..., :occupied], right_knj[:, :occupied])
        empty_kij *= np.conjugate(full_kij, out=full_kij)
        spins = self._components
        if spins == 1:
            return empty_kij
        return empty_kij.reshape(len(empty_kij), empty_kij.shape[1] // spins, spins**2, -1).sum(axis=2)

    def _green(self, name: str, left_kin: np.ndarray, right_knj: np.ndarray) -> np.ndarray:
        """Return N_k times a Green's function in lattice space."""
        size, height, bands = left_kin.shape
        plan = self._plan(name, 1, height * right_knj.shape[-1], "FFTW_BACKWARD")
        green_kij = plan.input_array.reshape(size, height, -1)
        np.matmul(left_kin, right_knj, out=green_kij)
        plan.execute()
        self.flops += green_kij.size * (8 * bands + 5 * math.log2(size))
        return green_kij

    def _plan(self, name: str, count: int, length: int, direction: str) -> pyfftw.FFTW:
        """Return the FFT over k, in place, of `count` arrays [k, length] in the buffer of this name."""
        shape = (count, *self._grid.shape, length)
        if len(self._buffers.get(name, ())) < math.prod(shape):
            self._buffers[name] = pyfftw.empty_aligned(math.prod(shape), np.complex64)
            self._plans = {key: plan for key, plan in self._plans.items() if key[0] != name}
        if (name, shape) not in self._plans:
            array = self._buffers[name][: math.prod(shape)].reshape(shape)
            self._plans[name, shape] = pyfftw.FFTW(array, array, (1, 2, 3), direction, ("FFTW_ESTIMATE",))
        return self._plans[name, shape]


def _add_scaled(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    """Add a multiple of one contiguous array to another, without a temporary one."""
    from scipy.linalg.blas import caxpy

    caxpy(values.reshape(-1), total.reshape(-1), a=factor)
