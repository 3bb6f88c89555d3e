"""The real-space grid in the unit cell, and Fourier transforms on it."""

import math

import numpy as np
import pyfftw

from parbse import limits
from parbse.crystal.lattice import Lattice, Shape, as_shape, cells
from parbse.parallel.memory import require

REMEDY = "Check the cell, the plane waves and the cutoffs."


class Mesh:
    def __init__(self, shape: Shape) -> None:
        _check_size(math.prod(shape))
        self.shape = shape
        self.points = cells(shape) / shape  # reduced
        self.size = len(self.points)
        self._lengths, self._strides = np.array(shape), np.array([shape[1] * shape[2], shape[2], 1])
        self._ticks = [2j * np.pi * np.arange(length) / length for length in shape]
        self._plans: dict[tuple[int, str], pyfftw.FFTW] = {}

    @classmethod
    def resolving(cls, lattice: Lattice, orbital_reach: float, interaction_reach: float) -> "Mesh":
        """The coarsest mesh on which products of orbitals do not alias into the interaction's sphere."""
        needed = (2 * orbital_reach + interaction_reach) * np.linalg.norm(lattice.vectors, axis=1) / (2 * np.pi)
        _check_size(math.prod((needed + 1).tolist()))
        return cls(as_shape([pyfftw.next_fast_len(int(length) + 1) for length in needed]))

    def index(self, vectors: np.ndarray) -> np.ndarray:
        """Where integer vectors G lie in a flattened transform."""
        return (vectors % self._lengths) @ self._strides

    def wave(self, k: np.ndarray) -> np.ndarray:
        """exp(ik·r) on the mesh."""
        x, y, z = (np.exp(component * ticks) for component, ticks in zip(k, self._ticks, strict=True))
        return (x[:, None] * (y[:, None] * z).ravel()).ravel()

    def synthesise(self, vectors_gx: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Σ_G c(G) exp(iG·r) along the last axis, in a buffer that the next call reuses."""
        leading = coefficients.shape[:-1]
        plan = self._plan(math.prod(leading), "FFTW_BACKWARD")
        values = plan.input_array.reshape(*leading, self.size)
        values[:] = 0
        values[..., self.index(vectors_gx)] = coefficients
        plan.execute()
        return values

    def analyse(self, values_nr: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
        """The mean over the cell of f(r) exp(-iG·r)."""
        plan = self._plan(len(values_nr), "FFTW_FORWARD")
        buffer = plan.input_array.reshape(-1, self.size)
        buffer[:] = values_nr
        plan.execute()
        return buffer[:, self.index(vectors_gx)] / self.size

    def _plan(self, count: int, direction: str) -> pyfftw.FFTW:
        if (count, direction) not in self._plans:
            require(3 * 16 * count * self.size, f"{count} functions on the {self.size:,} points of the mesh", REMEDY)
            buffer = pyfftw.empty_aligned((count, *self.shape), complex)
            # A measured plan would round differently from run to run, and could change the fit's points.
            self._plans[count, direction] = pyfftw.FFTW(buffer, buffer, (1, 2, 3), direction, ("FFTW_ESTIMATE",))
        return self._plans[count, direction]


def _check_size(points: float) -> None:
    limits.check_limit(points, limits.MESH_POINTS, "points in the real-space mesh", REMEDY)
    require(400 * points, f"a real-space mesh of {points:,.0f} points", REMEDY)
