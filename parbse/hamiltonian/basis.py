"""The vectors that solvers see."""

from functools import cached_property

import numpy as np

from parbse.parallel.rows import Rows
from parbse.system.distributed import DistributedSystem


class Basis:
    """The space of all vectors: flat X_kvc, or under time reversal, where X_-k = conj(X_k), the real Re X + Im X.

    Both maps are unitary and keep D diagonal. It has the methods of a `Sector`, as the sector of the trivial group.
    Vectors have the entries at this rank's local k-points, or at `ks`.
    """

    cosets = 1

    def __init__(self, system: DistributedSystem, ks: np.ndarray | None = None) -> None:
        self._system = system
        self._ks = system.local.ks if ks is None else ks
        self.real = system.orbitals.real
        self.dimension = system.dimension
        self._shape = (len(self._ks), *system.shape[1:])
        self.dtype = np.dtype(float if self.real else complex)
        order = np.argsort(self._ks, kind="stable")
        self._opposite_k = (
            order[np.searchsorted(self._ks[order], system.grid.opposite[self._ks])] if self.real else order
        )

    @property
    def rows(self) -> Rows:
        """Return the positions of this rank's entries in a whole vector."""
        return Rows(self._system.entries(self._ks), self.dimension)

    @property
    def transitions(self) -> np.ndarray:
        """Return the energy of the transition at each of this rank's entries."""
        return self._system.transitions(self._ks)

    @cached_property
    def slab(self) -> "Basis":
        """Return the same space for the joined entries of all ranks that have this rank's slab."""
        return Basis(self._system, self._system.local.slab_k)

    def to_whole(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        """Return `x`, which is in the whole space already."""
        return x

    def from_whole(self, x: np.ndarray) -> np.ndarray:
        """Return `x`, since this space is the whole one."""
        return x

    def expand(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        """Return the X_kvc that a solver's vector stands for."""
        x_kvc = x.reshape(self._shape)
        if not self.real:
            return x_kvc
        return (0.5 + 0.5j) * x_kvc + (0.5 - 0.5j) * x_kvc.take(self._opposite_k, axis=0)

    def reduce(self, x_kvc: np.ndarray, coset: int = 0) -> np.ndarray:
        """Return the solver's vector for X_kvc, or under time reversal for its part with X_-k = conj(X_k)."""
        if not self.real:
            return np.ascontiguousarray(x_kvc).ravel()
        return (0.5 * (x_kvc.real + x_kvc.imag + (x_kvc.real - x_kvc.imag).take(self._opposite_k, axis=0))).ravel()
