"""The vectors that solvers see."""

from functools import cached_property

import numpy as np

from parbse.parallel.rows import Rows
from parbse.system.distributed import DistributedSystem


class Basis:
    """Flat X_kvc; or under time reversal, where X_-k = conj(X_k), the real vector Re X + Im X.

    Both maps are unitary and keep D diagonal. It has the methods of a `Sector`, as that of no symmetry.
    Vectors have the entries at this rank's own k-points, or at `ks`.
    """

    cosets = 1

    def __init__(self, system: DistributedSystem, ks: np.ndarray | None = None) -> None:
        self._system, self._ks = system, system.local.ks if ks is None else ks
        self.real, self.dimension = system.orbitals.real, system.dimension
        self._shape, self.dtype = (len(self._ks), *system.shape[1:]), np.dtype(float if self.real else complex)
        order = np.argsort(self._ks, kind="stable")
        self._opposite_k = (
            order[np.searchsorted(self._ks[order], system.grid.opposite[self._ks])] if self.real else order
        )

    @property
    def rows(self) -> Rows:
        return Rows(self._system.entries(self._ks), self.dimension)

    @property
    def transitions(self) -> np.ndarray:
        return self._system.transitions(self._ks)

    @cached_property
    def slab(self) -> "Basis":
        """For the vectors of all ranks with this one's slab, joined."""
        return Basis(self._system, self._system.local.slab_k)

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
