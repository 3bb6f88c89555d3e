"""The kernels in ISDF form, built on all ranks."""

from functools import lru_cache, partial

import numpy as np

from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.direct import Direct
from parbse.hamiltonian.embedding import Convolution, transform_for
from parbse.hamiltonian.exchange import Exchange
from parbse.hamiltonian.layout import CHUNK_BYTES
from parbse.hamiltonian.points import with_exact_overlaps
from parbse.hamiltonian.spaces import Space
from parbse.hamiltonian.transform import remembered_plans
from parbse.isdf.fit import Fit
from parbse.parallel.partition import block, rounds
from parbse.parallel.team import Team
from parbse.system import System

HELD = 3  # expanded vectors


class FittedKernels:
    def __init__(self, system: System, fits: dict[str, Fit], dtype: np.dtype, team: Team) -> None:
        self._system, self._team = system, team
        self._direct: dict[bool, Direct] = {}
        self._exchange = None
        with team.monitor.stage("compile"):
            self._transform = _warmed_up(system, dtype, team)
        with team.monitor.stage("assembly"):
            for coupling in (False, True)[: system.direct * (1 + system.coupling)]:
                self._direct[coupling] = Direct(system, fits, coupling, self._transform, team)
        with team.monitor.stage("orbitals"):
            if system.exchange:
                mine = system.orbitals.order_k[block(system.grid.size, team.size, team.rank)]
                self._exchange = Exchange(system, fits["exchange"], mine, dtype, team)
            self._evaluate_orbitals(fits)

    def share(self, space: Space, coupling: bool, x: np.ndarray) -> np.ndarray:
        """This rank's share of (2 V_A - W_A) x, or of (2 V_B - W_B) conj(x)."""
        exchange, representation, y = self._exchange, self._system.representation, np.zeros_like(x)
        assert isinstance(space, Basis) == (representation is None)
        expanded = lru_cache(HELD)(partial(space.expand, x))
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
            y += space.reduce(y_kvc, coset)
        return y

    def _evaluate_orbitals(self, fits: dict[str, Fit]) -> None:
        orbitals, team = self._system.orbitals, self._team
        needed = [fit.points_m[fit.wedge_m if kind == "exchange" else slice(None)] for kind, fit in fits.items()]
        points = np.unique(np.concatenate(needed))
        at_points = orbitals.at_points(points)
        chunk = max(1, CHUNK_BYTES // (16 * orbitals.window.size * len(points)))
        for part in team.monitor.track(rounds(len(orbitals.order_k), team.size, team.rank, chunk)):
            ks = orbitals.order_k[part]
            psi_knm = at_points(ks)[:, :, 0].astype(
                self._transform.buffer_tkl.dtype
            )  # the convolution carries one spin component
            positions = np.concatenate(team.exchange([self._transform.position_k[ks]] * team.size))
            for coupling, direct in self._direct.items():
                for values in direct.values:
                    chosen = psi_knm[:, values.bands].take(np.searchsorted(points, values.fit.points_m), axis=2)
                    values.distribute(chosen if coupling else with_exact_overlaps(chosen, values.fit), positions, team)
            if self._exchange is not None:
                self._exchange.append(psi_knm.take(np.searchsorted(points, self._exchange.points_m), axis=2))


def _warmed_up(system: System, dtype: np.dtype, team: Team) -> Convolution:
    """One rank on each host compiles and plans. The others then find its work in the cache."""
    compiled("scale", dtype)  # starts numba, which is slow, on all ranks at once
    for first in (True, False):
        if team.first_on_host == first:
            for name in ("combine", "project", "accumulate", "pair_density", "pair_potential"):
                compiled(name, dtype)
            with remembered_plans():
                transform = transform_for(system.grid, dtype, system.orbitals.real)
                transform.plan()
        team.synchronise()
    return transform
