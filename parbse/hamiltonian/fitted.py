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

HELD = 3  # expanded vectors


class FittedKernels:
    def __init__(self, system: DistributedSystem, fits: dict[str, Fit], dtype: np.dtype, comm: Communicator) -> None:
        self._fits, self._dtype, self._comm = fits, dtype, comm
        self._direct: dict[bool, Direct] = {}
        self._exchange: Exchange | None = None
        with comm.monitor.stage("compile"):
            _compile(dtype, comm)
        with comm.monitor.stage("assembly"):
            for coupling in (False, True)[: system.direct * (1 + system.coupling)]:
                self._direct[coupling] = Direct(system, fits, coupling, dtype, comm)
        self.move_to(system)

    def move_to(self, system: DistributedSystem) -> None:
        """Another momentum has other holes and another exchange, but the same W̃."""
        with self._comm.monitor.stage("orbitals"):
            self._system = system
            if system.exchange:
                self._exchange = Exchange(system, self._fits["exchange"], self._dtype, self._comm)
            self._evaluate_orbitals(self._fits)

    def share(self, space: Space, coupling: bool, x: np.ndarray) -> np.ndarray:
        """On this rank's slab, its share of (f V_A - W_A) x, or of (f V_B - W_B) conj(x)."""
        exchange, representation, y = self._exchange, self._system.representation, np.zeros_like(x)
        assert isinstance(space, Basis) == (representation is None)
        expanded = lru_cache(HELD)(partial(space.slab.expand, x))
        if exchange is not None:  # first, while the ranks are still in step for its reduction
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
        orbitals, comm = self._system.orbitals, self._comm
        needed = [fit.points_m[fit.wedge_m if kind == "exchange" else slice(None)] for kind, fit in fits.items()]
        points = np.unique(np.concatenate(needed))
        at_points = orbitals.at_points(points)
        chunk = max(1, CHUNK_BYTES // (16 * self._system.components * orbitals.window.size * len(points)))
        local, order = self._system.local, orbitals.reading_order(self._system.local.ks)
        for part in comm.monitor.track(list(chunks(local.most, chunk))):
            psi_knam = at_points(local.ks[order[part]]).astype(self._dtype)
            if self._system.momentum.any():
                psi_knam[:, orbitals.window.v] = at_points(self._system.hole_k[local.ks[order[part]]])[
                    :, orbitals.window.v
                ]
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
    """One rank on each host compiles. The others then find its work in the cache."""
    compiled("scale", dtype)  # starts numba, which is slow, on all ranks at once
    for first in (True, False):
        if comm.first_on_host == first:
            for name in ("combine", "project", "accumulate", "pair_density", "pair_potential"):
                compiled(name, dtype)
        comm.check_errors()
