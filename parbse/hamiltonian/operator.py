"""The whole Hamiltonian, in the forms that the solvers and users need."""

import time
from functools import cached_property
from typing import Protocol

import numpy as np

from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.spaces import Space
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem


class Kernels(Protocol):
    """The interaction terms, fitted or dense, as the Hamiltonian needs them."""

    def tile_product(self, space: Space, coupling: bool, x: np.ndarray) -> np.ndarray:
        """Return this tile's part of (f V_A - W_A) x, or of (f V_B - W_B) conj(x), on this rank's slab."""

    def move_to(self, system: DistributedSystem) -> None:
        """Serve the same system at another momentum."""


class Hamiltonian:
    """A = D - head shift + f V_A - W_A, and B, on one space. The diagonal is applied in double precision.

    f is the number of electrons that a band holds: 2, or 1 with spinors or in a magnet.
    All ranks call its products together, each with the entries at its local k-points.
    """

    def __init__(
        self,
        system: DistributedSystem,
        kernels: Kernels | None,
        precision: np.dtype,
        comm: Communicator,
        space: "Space | None" = None,
    ) -> None:
        self.system = system
        self.comm = comm
        self._kernels = kernels
        self._precision = precision
        self.space = space or Basis(system)
        self.seconds: dict[bool, list[float]] = {False: [], True: []}  # of each product with A and with B
        self._long_range: tuple[float, np.ndarray] | None = None

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Return the transition energies less the head shift, at this rank's entries."""
        return self.space.transitions - self.system.head_shift

    def on(self, space: Space) -> "Hamiltonian":
        """Return the Hamiltonian on another space, with the same kernels and the same record of its products."""
        other = Hamiltonian(self.system, self._kernels, self._precision, self.comm, space)
        other.seconds = self.seconds
        other._long_range = self._long_range
        return other

    def at(self, system: DistributedSystem) -> "Hamiltonian":
        """Return the Hamiltonian at another momentum. It takes the kernels away from this one."""
        if self._kernels is not None:
            self._kernels.move_to(system)
        return Hamiltonian(system, self._kernels, self._precision, self.comm)

    def with_long_range(self, dipole: np.ndarray) -> "Hamiltonian":
        """Return the Hamiltonian with the exchange term of G = 0, which needs no fit. `dipole` is along Q."""
        other = self.on(self.space)
        system = self.system
        weight = system.response_scale
        if (media := system.interaction.media) is not None:
            weight *= 1 + media.at_centre(system.momentum) / float(system.interaction.coulomb(system.momentum))
        other._long_range = weight, dipole
        return other

    def resonant(self, x: np.ndarray) -> np.ndarray:
        """Return A x."""
        return self._product(False, x)

    def coupling(self, x: np.ndarray) -> np.ndarray:
        """Return B conj(x)."""
        return self._product(True, x)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Return H times a complex X_kvc, followed by Y if coupled. All ranks pass and get the whole vector."""
        space = self.space
        ks = self.system.local.ks

        def general(coupling: bool, x: np.ndarray) -> np.ndarray:
            """Apply A or B to any complex vector. Under time reversal it is X₁ + i X₂, both in the solvers' space."""
            x_kvc = x.reshape(self.system.shape)[ks]
            y_kvc = np.zeros(self.system.shape, complex)
            for phase in (1, 1j) if space.real else (1,):
                image = space.expand(self._product(coupling, space.reduce(x_kvc / phase)))
                y_kvc[ks] += image / phase if coupling else image * phase
            return self.comm.allreduce(y_kvc).ravel()

        if not self.system.coupling:
            return general(False, vector)
        x, y = np.split(vector, 2)
        upper = general(False, x) + general(True, y.conj())
        lower = general(True, x) + general(False, y.conj())
        return np.concatenate([upper, -lower.conj()])

    @cached_property
    def _lengths(self) -> list[int]:
        """Return the number of entries on each rank that has this rank's slab."""
        return self.system.local.ranks.across.allgather(len(self.diagonal))

    @cached_property
    def _blocked(self) -> np.ndarray:
        """Return this rank's entries whose transitions are left out. A sector has no such entries."""
        return self.system.absent(self.system.local.ks) if isinstance(self.space, Basis) else np.zeros(0, int)

    def _product(self, coupling: bool, x: np.ndarray) -> np.ndarray:
        """Return A x, or with `coupling` B conj(x), at this rank's entries."""
        began = time.perf_counter()
        across = self.system.local.ranks.across
        rounded = x.astype(np.finfo(self._precision).dtype if self.space.real else self._precision)
        rounded[self._blocked] = 0
        if self._kernels is None:
            y = np.zeros_like(x)
        elif across.size == 1:
            y = self._kernels.tile_product(self.space, coupling, rounded).astype(x.dtype)
        else:
            part = self._kernels.tile_product(self.space, coupling, across.allgatherv(rounded, self._lengths))
            y = across.reduce_scatter(part, self._lengths).astype(x.dtype)
        if self._long_range is not None:
            weight, dipole = self._long_range
            y += weight * dipole * self.comm.allreduce(np.array([np.vdot(dipole, x)]))
        y[self._blocked] = 0
        if not coupling:
            y += self.diagonal * x
        self.comm.monitor.cost.products += 1
        self.seconds[coupling].append(time.perf_counter() - began)
        return y
