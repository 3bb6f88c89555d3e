"""Interpolation points and the least-squares Θ = Z C* (C C*)⁻¹ for one kind of band pair."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.isdf.orbits import OrbitFactor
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
    # Set if the points are whole orbits: at one point of each, the orbit's size over the group's, and else 0.
    share_m: np.ndarray | None = None
    worth: int | None = None  # the number of free points that would be as good

    def __len__(self) -> int:
        return len(self.points_m)

    @property
    def count(self) -> int:
        return self.worth or len(self)

    @property
    def wedge_m(self) -> np.ndarray:
        """One point of each orbit, as indices into the points."""
        return np.arange(len(self)) if self.share_m is None else np.flatnonzero(self.share_m)

    def wedge(self) -> "Fit":
        """Those points alone, with their shares in Θ."""
        if self.share_m is None:
            return self
        return Fit(
            self.points_m[self.wedge_m], self.vectors_gx, (self.theta_gm * self.share_m)[:, self.wedge_m], self.z_error
        )

    def theta(self, vectors: np.ndarray) -> np.ndarray:
        return self.theta_gm[locate(vectors, self.vectors_gx)]


class Fitter:
    """Fits of any size. Samples come in a few fixed capacities, so a fit depends only on its size and seed."""

    def __init__(self, system: System, kind: str, method: str, seed: int, team: Team) -> None:
        self._system, self._method, self._team = system, method, team
        self._sampler = Sampler(system, kind, seed, team)
        self._nested: dict[int, _Nested] = {}
        self._moments: dict[int, Moments] = {}  # on rank 0
        self._orbits: dict[int, OrbitFactor] = {}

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
            density_r, start_m = sampler.density_r, sampler.candidates(count)
            points = self._team.from_root(
                lambda: voronoi_centroids(system.lattice, system.orbitals.mesh, density_r, start_m)
            )
            moments, among = sampler.moments(points, capacity), None
        return self._team.from_root(lambda: _Nested(moments, pivoted_cholesky(moments, count, among=among))).fit(count)

    def orbit_fit(self, count: int, rounding: Callable[[int], int] = int) -> Fit:
        """As good as `count` free points, before the `rounding` of its number of orbits."""
        capacity = next(size for size in CAPACITIES if size >= min(count, self._system.orbitals.mesh.size))
        errors_m = self._nested_fits(capacity).kernel_error_m[:count]
        if self._team.is_root and capacity not in self._orbits:
            self._orbits[capacity] = OrbitFactor(self._moments[capacity])
        fit = self._team.from_root(lambda: _orbit_fit(self._orbits[capacity], errors_m[-1], rounding))
        return replace(fit, worth=len(errors_m))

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
            if self._team.is_root and self._system.representation is not None:
                self._moments[capacity] = moments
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
        self.kernel_error_m, self._z_error_m = _errors(moments, np.cumsum(factor.projection_mt**2, axis=0))

    def fit(self, count: int) -> Fit:
        factor, vectors_gx = self._factor, self._vectors_gx
        hartley_gm = np.linalg.solve(
            factor.lower_mm[:count, :count].T, factor.projection_mt[:count, : len(vectors_gx)]
        ).T
        return Fit(
            self._points_m[:count], vectors_gx, _fourier(hartley_gm, vectors_gx), float(self._z_error_m[:count][-1])
        )


def _orbit_fit(factor: OrbitFactor, target: float, rounding: Callable[[int], int]) -> Fit:
    moments, used, count = factor.moments, 0, math.inf
    while used < count and (used < len(factor.orbits) or factor.grow()):
        projection_jt, used = factor.projection_jt[: factor.ends[used]], used + 1
        if math.isinf(count) and _errors(moments, np.sum(projection_jt**2, axis=0))[0] <= target:
            count = rounding(used)
    orbits, vectors_gx = factor.orbits[: int(min(count, used))], moments.vectors_gx
    chosen_m, projection_jt = np.concatenate(orbits), factor.projection_jt[: factor.ends[len(orbits) - 1]]
    theta_gm = _fourier(
        projection_jt[:, : len(vectors_gx)].T @ factor.basis_jc[: len(projection_jt), chosen_m], vectors_gx
    )
    share_m = np.concatenate([len(orbit) * (orbit == orbit[0]) for orbit in orbits]) / len(moments.image_sc)
    z_error = _errors(moments, np.sum(projection_jt**2, axis=0))[1]
    return Fit(moments.candidates_c[chosen_m], vectors_gx, theta_gm, float(z_error), share_m)


def _errors(moments: Moments, explained_t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted error of the Fourier components, and the relative one at the test points."""
    left_t, count = moments.power_t - explained_t, len(moments.vectors_gx)
    squares = left_t[..., :count] @ moments.weight_g, left_t[..., count:].sum(axis=-1) / moments.power_t[count:].sum()
    return np.sqrt(np.maximum(squares[0], 0)), np.sqrt(np.maximum(squares[1], 0))


def _fourier(hartley_gm: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
    return (0.5 - 0.5j) * hartley_gm + (0.5 + 0.5j) * hartley_gm[locate(-vectors_gx, vectors_gx)]
