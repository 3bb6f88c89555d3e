"""The kernels in ISDF form, built on all ranks."""

from functools import lru_cache, partial

import numpy as np

from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.direct import Direct
from parbse.hamiltonian.exchange import Exchange
from parbse.hamiltonian.layout import CHUNK_BYTES
from parbse.hamiltonian.points import with_exact_overlaps
from parbse.hamiltonian.spaces import Space
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import chunks
from parbse.system.distributed import DistributedSystem

CACHED_COSETS = 3  # expanded vectors that a product keeps


class FittedKernels:
    """The direct and exchange kernels in ISDF form. All ranks build and apply them together."""

    def __init__(self, system: DistributedSystem, fits: dict[str, Fit], dtype: np.dtype, comm: Communicator) -> None:
        self._fits = fits
        self._dtype = dtype
        self._comm = comm
        self._direct: dict[bool, Direct] = {}
        self._exchange: Exchange | None = None
        with comm.monitor.stage("compile"):
            _compile(dtype, comm)
        with comm.monitor.stage("assembly"):
            if system.direct:
                self._direct[False] = Direct(system, fits, False, dtype, comm)
            if system.direct and system.coupling:
                self._direct[True] = Direct(system, fits, True, dtype, comm)
        self.move_to(system)

    def move_to(self, system: DistributedSystem) -> None:
        """Evaluate the orbitals and the exchange at the system's momentum. W̃ is the same for every momentum."""
        with self._comm.monitor.stage("orbitals"):
            self._system = system
            if system.exchange:
                self._exchange = Exchange(system, self._fits["exchange"], self._dtype, self._comm)
            self._evaluate_orbitals(self._fits)

    def tile_product(self, space: Space, coupling: bool, x: np.ndarray) -> np.ndarray:
        """Return this tile's part of (f V_A - W_A) x, or of (f V_B - W_B) conj(x), on this rank's slab."""
        exchange = self._exchange
        representation = self._system.representation
        y = np.zeros_like(x)
        assert isinstance(space, Basis) == (representation is None)
        expanded = lru_cache(CACHED_COSETS)(partial(space.slab.expand, x))
        if exchange is not None:  # it goes first, while the ranks are still in step for its reduction
            density_tm = np.array([exchange.density(expanded(coset)) for coset in range(space.cosets)])
            potential_tm = exchange.potentials(space, density_tm, coupling)
        for coset in reversed(range(space.cosets)):
            if self._direct:
                y_kvc = self._direct[coupling](expanded(coset), -len(representation or [1]) / space.cosets)
            else:
                y_kvc = np.zeros_like(expanded(coset))
            if exchange is not None:
                exchange.add(potential_tm[coset], y_kvc)
            y += space.slab.reduce(y_kvc, coset)
        return y

    def _evaluate_orbitals(self, fits: dict[str, Fit]) -> None:
        """Evaluate the orbitals of the local k-points at all points, and send them to the tiles that need them."""
        orbitals = self._system.orbitals
        comm = self._comm
        needed = [fit.points_m[fit.wedge_m if kind == "exchange" else slice(None)] for kind, fit in fits.items()]
        points = np.unique(np.concatenate(needed))
        at_points = orbitals.at_points(points, self._dtype)
        chunk = max(1, CHUNK_BYTES // (16 * self._system.components * orbitals.window.size * len(points)))
        local = self._system.local
        order = orbitals.reading_order(self._system.local.ks)
        for part in comm.monitor.track(list(chunks(local.most, chunk))):
            psi_knam = at_points(local.ks[order[part]])
            if self._system.momentum.any():
                holes_knam = at_points(self._system.hole_k[local.ks[order[part]]])
                psi_knam[:, orbitals.window.v] = holes_knam[:, orbitals.window.v]
            places = local.ranks.across.allgatherv(local.places[order[part]])
            for coupling, direct in self._direct.items():
                for values in direct.values:
                    chosen = psi_knam[:, values.bands].take(np.searchsorted(points, values.fit.points_m), axis=3)
                    chosen = chosen if coupling else with_exact_overlaps(chosen, values.fit)
                    values.distribute(chosen, direct.row_k[places], local.ranks.across)
            if self._exchange is not None:
                self._exchange.fill(
                    order[part], psi_knam.take(np.searchsorted(points, self._exchange.points_m), axis=3)
                )


def _compile(dtype: np.dtype, comm: Communicator) -> None:
    """Compile the kernels on one rank of each host, so that the other ranks find them in the cache."""
    compiled("accumulate", dtype)  # starts numba, which is slow, on all ranks at once
    for first in (True, False):
        if comm.first_on_host == first:
            for name in (
                "combine",
                "combine_repeated",
                "project",
                "short_convolution",
                "pair_density",
                "pair_potential",
            ):
                compiled(name, dtype)
        comm.check_errors()
