"""The whole Hamiltonian, in the forms that the solvers and users need."""

import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.spaces import Space
from parbse.parallel.driver import Product, drive
from parbse.parallel.partition import block
from parbse.parallel.team import Team
from parbse.system import System

T = TypeVar("T")

# (space, coupling, x) -> one rank's share of (2 V_A - W_A) x, or of (2 V_B - W_B) conj(x)
Share = Callable[[Space, bool, np.ndarray], np.ndarray]


class Hamiltonian:
    """A = D - head shift + 2 V_A - W_A, and B, on one space. The diagonal is applied in double precision."""

    def __init__(
        self, system: System, share: Share, precision: np.dtype, team: Team, space: "Space | None" = None
    ) -> None:
        self.system, self.team, self._share, self._precision = system, team, share, precision
        self.space = space = space or Basis(system)
        self.seconds: dict[bool, list[float]] = {False: [], True: []}  # of each product with A and with B
        self._vector = np.empty(space.dimension, np.zeros(0, precision).real.dtype if space.real else precision)
        self.mine = block(space.dimension, team.size, team.rank)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Only rank 0 needs all of it."""
        transitions = self.space.transitions
        return (
            transitions if self.team.is_root else transitions[self.mine.start : self.mine.stop]
        ) - self.system.head_shift

    def on(self, space: Space) -> "Hamiltonian":
        """With the same kernels, and the same record of its products."""
        other = Hamiltonian(self.system, self._share, self._precision, self.team, space)
        other.seconds = self.seconds
        return other

    def drive(self, solver: Callable[[Product, Product | None], T]) -> T | None:
        """Run `solver(resonant, coupling)` on rank 0, with all ranks computing its products."""

        def lead(kernels: list[Product]) -> T:
            return solver(*self._products(kernels, self.diagonal))

        return drive(
            self.team,
            [partial(self._masked_share, coupling) for coupling in (False, True)],
            self._vector,
            lead,
        )

    def sliced(self) -> tuple[Product, Product | None]:
        """The products for vectors of which each rank holds the entries `mine`. All ranks call them."""
        mine = slice(self.mine.start, self.mine.stop)

        def kernel(coupling: bool, x: np.ndarray) -> np.ndarray:
            self._vector[:] = 0
            self._vector[mine] = x
            return self.team.sum(self._masked_share(coupling, self.team.sum(self._vector)))[mine]

        return self._products([partial(kernel, False), partial(kernel, True)], self.diagonal[: len(self.mine)])

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """H times a complex X_kvc, followed by Y if coupled. All ranks pass the same vector and get the result."""
        resonant, coupling = self.sliced()

        def whole(product: Product, x: np.ndarray) -> np.ndarray:
            result = np.zeros(len(x), self.space.dtype)
            result[self.mine.start : self.mine.stop] = product(x[self.mine.start : self.mine.stop])
            return self.space.expand(self.team.sum(result)).ravel()

        def general(product: Product, x: np.ndarray, imaginary_unit: complex) -> np.ndarray:
            """Under time reversal, X = X₁ + i X₂ with both in the solvers' space."""
            x_kvc = x.reshape(self.system.shape)
            result = whole(product, self.space.reduce(x_kvc))
            return (
                result + imaginary_unit * whole(product, self.space.reduce(-1j * x_kvc)) if self.space.real else result
            )

        if coupling is None:
            return general(resonant, vector, 1j)
        x, y = np.split(vector, 2)
        upper = general(resonant, x, 1j) + general(coupling, y.conj(), -1j)
        lower = general(coupling, x, -1j) + general(resonant, y.conj(), 1j)
        return np.concatenate([upper, -lower.conj()])

    def gather(self, x_sn: np.ndarray) -> np.ndarray:
        """Whole vectors on rank 0, from each rank's entries."""
        return self.team.gather(x_sn.T).T

    def scatter(self, x_sn: np.ndarray) -> np.ndarray:
        """Each rank's entries of rank 0's vectors. The other ranks pass as many vectors, of no length."""
        parts = (block(x_sn.shape[1], self.team.size, rank) for rank in range(self.team.size))
        return self.team.exchange([x_sn.T[part.start : part.stop] for part in parts])[0].T

    def _products(self, kernels: list[Product], diagonal: np.ndarray) -> tuple[Product, Product | None]:
        def product(coupling: bool, x: np.ndarray) -> np.ndarray:
            began = time.perf_counter()
            y = kernels[coupling](x).astype(x.dtype)
            if not coupling:
                y += diagonal * x
            self.seconds[coupling].append(time.perf_counter() - began)
            return y

        return partial(product, False), partial(product, True) if self.system.coupling else None

    def _masked_share(self, coupling: bool, x: np.ndarray) -> np.ndarray:
        blocked = self.system.blocked if isinstance(self.space, Basis) else slice(0)  # a sector has none
        x[blocked] = 0
        y = self._share(self.space, coupling, x)
        y[blocked] = 0
        return y
