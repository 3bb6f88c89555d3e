"""The real-space grid in the unit cell, and Fourier transforms on it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pyfftw

from parbse import limits
from parbse.crystal.lattice import Lattice, Shape, as_shape, cells
from parbse.crystal.symmetry import Symmetry
from parbse.parallel.memory import require

REMEDY = "Check the cell, the plane waves and the cutoffs."
FEW_FREQUENCIES = 48  # along an axis; up to so many, `analysis` uses matrix products
SIMPLE = 24  # the common denominator of the translations that a mesh is made to hold


class Mesh:
    """A regular real-space grid in the unit cell. Its points are numbered with the last axis running fastest."""

    def __init__(self, shape: Shape) -> None:
        _check_size(math.prod(shape))
        self.shape = shape
        self.points = cells(shape) / shape  # reduced
        self.size = len(self.points)
        self._lengths = np.array(shape)
        self._ticks = [2j * np.pi * np.arange(length) / length for length in shape]
        self._plans: dict[tuple[int, str], pyfftw.FFTW] = {}

    @classmethod
    def resolving(cls, lattice: Lattice, orbital_g_max: float, interaction_g_max: float) -> "Mesh":
        """Return the coarsest mesh on which products of orbitals do not alias into the interaction's sphere."""
        needed = (2 * orbital_g_max + interaction_g_max) * np.linalg.norm(lattice.vectors, axis=1) / (2 * np.pi)
        _check_size(math.prod((needed + 1).tolist()))
        return cls(as_shape([pyfftw.next_fast_len(int(length) + 1) for length in needed]))

    def fitting(self, symmetry: Symmetry) -> "Mesh":
        """Return a slightly finer mesh that the operations map onto itself, or else this mesh.

        Only operations whose translations are simple fractions are considered.
        """
        simple = symmetry.select(np.flatnonzero(_whole(SIMPLE * symmetry.translations).all(axis=1)))
        linked_xx = np.linalg.matrix_power(np.any(simple.rotations, axis=0), 2)
        numerators_sx = np.rint(SIMPLE * simple.translations).astype(int)
        shape = []
        for linked_x in linked_xx | linked_xx.T:
            step = SIMPLE // math.gcd(SIMPLE, *numerators_sx[:, linked_x].ravel().tolist())
            shape.append(step * pyfftw.next_fast_len(-(-int(self._lengths[linked_x].max()) // step)))
        return Mesh(as_shape(shape)) if self.size < math.prod(shape) <= 3 * self.size else self

    def holds(self, symmetry: Symmetry) -> np.ndarray:
        """Return, for each operation, whether it maps the mesh onto itself."""
        turns_sxx = symmetry.rotations * self._lengths[:, None] / self._lengths
        return np.all(_whole(turns_sxx) & _whole(symmetry.translations * self._lengths)[..., None], axis=(1, 2))

    def images(self, symmetry: Symmetry, points_m: np.ndarray) -> np.ndarray:
        """Return the index of each point's image under each operation, as [s, m]."""
        return self.nearest(self.points[points_m] @ symmetry.rotations.mT + symmetry.translations[:, None])

    def nearest(self, positions: np.ndarray) -> np.ndarray:
        """Return the index of the mesh point that is nearest to each reduced position."""
        return self.index(np.rint(positions * self._lengths).astype(int))

    def index(self, vectors: np.ndarray) -> np.ndarray:
        """Return where integer vectors G lie in a flattened transform."""
        return np.ravel_multi_index((vectors[..., 0], vectors[..., 1], vectors[..., 2]), self.shape, mode="wrap")

    def wave(self, k: np.ndarray) -> np.ndarray:
        """Return exp(ik·r) on the mesh."""
        x, y, z = (np.exp(component * ticks) for component, ticks in zip(k, self._ticks, strict=True))
        return (x[:, None] * (y[:, None] * z).ravel()).ravel()

    def synthesise(self, vectors_gx: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return Σ_G c(G) exp(iG·r) along the last axis, in a buffer that the next call reuses."""
        leading = coefficients.shape[:-1]
        plan = self._plan(math.prod(leading), "FFTW_BACKWARD")
        values = plan.input_array.reshape(*leading, self.size)
        values[:] = 0
        values[..., self.index(vectors_gx)] = coefficients
        plan.execute()
        return values

    def analyse(self, values_nr: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
        """Return the Fourier coefficients of each function f, the mean over the cell of f(r) exp(-iG·r)."""
        plan = self._plan(len(values_nr), "FFTW_FORWARD")
        buffer = plan.input_array.reshape(-1, self.size)
        buffer[:] = values_nr
        plan.execute()
        return buffer[:, self.index(vectors_gx)] / self.size

    def analysis(self, vectors_gx: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that does `analyse` for these G-vectors.

        If they are few and short, it uses a matrix product along each axis, which is far quicker than an FFT.
        """
        frequencies, places = zip(*(np.unique(g, return_inverse=True) for g in vectors_gx.T), strict=True)
        if max(map(len, frequencies)) > FEW_FREQUENCIES:
            return partial(self.analyse, vectors_gx=vectors_gx)
        x, y, z = (np.exp(-np.outer(g, ticks)) / len(ticks) for g, ticks in zip(frequencies, self._ticks, strict=True))

        def components(values_nr: np.ndarray) -> np.ndarray:
            values = (x @ values_nr.reshape(len(values_nr), x.shape[1], -1)).reshape(-1, z.shape[1]) @ z.T
            return (y @ values.reshape(len(values_nr), len(x), -1, len(z)))[:, *places]

        return components

    def _plan(self, count: int, direction: str) -> pyfftw.FFTW:
        if (count, direction) not in self._plans:
            require(3 * 16 * count * self.size, f"{count} functions on the {self.size:,} points of the mesh", REMEDY)
            buffer = pyfftw.empty_aligned((count, *self.shape), complex)
            # A measured plan would round differently from run to run, and could change the fit's points.
            self._plans[count, direction] = pyfftw.FFTW(buffer, buffer, (1, 2, 3), direction, ("FFTW_ESTIMATE",))
        return self._plans[count, direction]


def _whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) < 1e-3


def _check_size(points: float) -> None:
    limits.check_limit(points, limits.MESH_POINTS, "points in the real-space mesh", REMEDY)
    require(400 * points, f"a real-space mesh of {points:,.0f} points", REMEDY)
