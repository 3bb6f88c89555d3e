"""The vectors that solvers see."""

import numpy as np

from parbse.system import System


class Basis:
    """Flat X_kvc; or under time reversal, where X_-k = conj(X_k), the real vector Re X + Im X.

    Both maps are unitary and keep D diagonal. It has the methods of a `Sector`, as that of no symmetry.
    """

    cosets = 1

    def __init__(self, system: System) -> None:
        self.real, self._shape, self.dimension, self._system = (
            system.orbitals.real,
            system.shape,
            system.dimension,
            system,
        )
        self.dtype = np.dtype(float if self.real else complex)
        self._opposite_k = system.grid.opposite

    @property
    def transitions(self) -> np.ndarray:
        return self._system.transitions()

    def to_whole(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        return x

    def from_whole(self, x: np.ndarray) -> np.ndarray:
        return x

    def expand(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        """X_kvc."""
        x_kvc = x.reshape(self._shape)
        if not self.real:
            return x_kvc
        return (0.5 + 0.5j) * x_kvc + (0.5 - 0.5j) * x_kvc.take(self._opposite_k, axis=0)

    def reduce(self, x_kvc: np.ndarray, coset: int = 0) -> np.ndarray:
        """The solver's vector; under time reversal, that of the part with X_-k = conj(X_k)."""
        if not self.real:
            return np.ascontiguousarray(x_kvc).ravel()
        return (0.5 * (x_kvc.real + x_kvc.imag + (x_kvc.real - x_kvc.imag).take(self._opposite_k, axis=0))).ravel()
