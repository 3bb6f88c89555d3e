"""Interpolation points and the least-squares Θ = Z C* (C C*)⁻¹ for one kind of band pair."""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.isdf.sampling import Moments, Sampler
from parbse.isdf.selection import Factor, pivoted_cholesky, randomised_qrcp, voronoi_centroids
from parbse.parallel.team import Team
from parbse.system import System

CAPACITIES = (64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)  # a sample supports this many points
CANDIDATES_PER_POINT = 4
OVERSAMPLING = 20  # extra rows in the sketch for QRCP


@dataclass(frozen=True, eq=False)
class Fit:
    points_m: np.ndarray  # indices into the mesh
    vectors_gx: np.ndarray
    theta_gm: np.ndarray  # the cell mean of Θ_μ(r) exp(-iG·r)
    z_error: float  # the paper's ‖Z - ΘC‖ / ‖Z‖, on the sampled products

    def __len__(self) -> int:
        return len(self.points_m)

    def theta(self, vectors: np.ndarray) -> np.ndarray:
        return self.theta_gm[locate(vectors, self.vectors_gx)]


class Fitter:
    """Fits of any size. Samples come in a few fixed capacities, so a fit depends only on its size and seed."""

    def __init__(self, system: System, kind: str, method: str, seed: int, team: Team) -> None:
        self._system, self._method, self._team = system, method, team
        self._sampler = Sampler(system, kind, seed, team)
        self._nested: dict[int, _Nested] = {}

    def fit(self, count: int) -> Fit:
        """With `count` points, or fewer if those already span the products."""
        count = min(count, self._system.orbitals.mesh.size)
        capacity = next(size for size in CAPACITIES if size >= count)
        if self._method in ("weighted", "cholesky"):
            return self._nested_fits(capacity).fit(count)
        system, sampler = self._system, self._sampler
        if self._method == "qrcp":
            moments = sampler.moments(self._candidates(capacity), capacity, count + OVERSAMPLING)
            among = self._team.from_root(lambda: randomised_qrcp(moments, count))
        else:
            density_r, start_m = sampler.density(), sampler.candidates(count)
            points = self._team.from_root(
                lambda: voronoi_centroids(system.lattice, system.orbitals.mesh, density_r, start_m)
            )
            moments, among = sampler.moments(points, capacity), None
        return self._team.from_root(lambda: _Nested(moments, pivoted_cholesky(moments, count, among=among))).fit(count)

    def count_for(self, target: float) -> int:
        """The fewest points whose weighted error, roughly what a compact exciton feels, is `target` Ha."""
        for capacity in CAPACITIES:
            errors_m = self._nested_fits(capacity).kernel_error_m
            if errors_m[-1] <= target:
                return 1 + int(np.argmax(errors_m <= target))
            if len(errors_m) < capacity:
                break
        return len(errors_m)

    def _candidates(self, capacity: int) -> np.ndarray:
        return self._sampler.candidates(CANDIDATES_PER_POINT * capacity)

    def _nested_fits(self, capacity: int) -> "_Nested":
        if capacity not in self._nested:
            moments = self._sampler.moments(self._candidates(capacity), capacity)
            weight_g = moments.weight_g if self._method == "weighted" else None
            self._nested[capacity] = self._team.from_root(
                lambda: _Nested(moments, pivoted_cholesky(moments, capacity, weight_g))
            )
        return self._nested[capacity]


class _Nested:
    """The fits on the first 1, 2, ... points of one factorisation."""

    def __init__(self, moments: Moments, factor: Factor) -> None:
        self._factor, self._vectors_gx = factor, moments.vectors_gx
        self._points_m = moments.candidates_c[factor.chosen_m]
        components = len(moments.vectors_gx)
        left_mt = np.maximum(moments.power_t - np.cumsum(factor.projection_mt**2, axis=0), 0)
        self._z_error_m = np.sqrt(left_mt[:, components:].sum(axis=1) / moments.power_t[components:].sum())
        self.kernel_error_m = np.sqrt(left_mt[:, :components] @ moments.weight_g)

    def fit(self, count: int) -> Fit:
        factor, vectors_gx = self._factor, self._vectors_gx
        hartley_gm = np.linalg.solve(
            factor.lower_mm[:count, :count].T, factor.projection_mt[:count, : len(vectors_gx)]
        ).T
        theta_gm = (0.5 - 0.5j) * hartley_gm + (0.5 + 0.5j) * hartley_gm[locate(-vectors_gx, vectors_gx)]
        return Fit(self._points_m[:count], vectors_gx, theta_gm, float(self._z_error_m[:count][-1]))
