"""Interpolation points and the least-squares Θ = Z C* (C C*)⁻¹ for one kind of band pair."""

import math
from dataclasses import dataclass, field

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.isdf.orbits import OrbitFactor
from parbse.isdf.sampling import Moments, Sampler
from parbse.isdf.selection import Factor, randomised_qrcp, voronoi_centroids
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem

CAPACITIES = (64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)  # a sample supports this many points
SLOWEST_FALL = 1.2  # the error falls at least as this power of the points, once they are many
FIRST_POINTS = 32  # the fall of the error is first judged from so many points
OVERSAMPLING = 20  # extra rows in the sketch for QRCP


@dataclass(frozen=True, eq=False)
class Fit:
    """The interpolation points of one kind of band pair, with the Fourier components of their functions Θ_μ."""

    points_m: np.ndarray  # indices into the mesh
    vectors_gx: np.ndarray
    theta_gm: np.ndarray  # the cell mean of Θ_μ(r) exp(-iG·r)
    z_error: float  # the paper's ‖Z - ΘC‖ / ‖Z‖, on the sampled products
    # Set if the points are whole orbits: at one point of each, the orbit's size over the group's, and else 0.
    share_m: np.ndarray | None = None
    # The number of freely chosen points that would fit as well.
    equivalent_rank: int | None = field(default=None, metadata={"stored_as": "worth"})

    def __len__(self) -> int:
        return len(self.points_m)

    @property
    def count(self) -> int:
        """Return the number of points that is reported: the equivalent rank if the points are whole orbits."""
        return self.equivalent_rank or len(self)

    @property
    def wedge_m(self) -> np.ndarray:
        """Return one point of each orbit, as indices into the points."""
        return np.arange(len(self)) if self.share_m is None else np.flatnonzero(self.share_m)

    def wedge(self) -> "Fit":
        """Return the fit with one point of each orbit, whose Θ is weighted by the orbit's size over the group's."""
        if self.share_m is None:
            return self
        return Fit(
            self.points_m[self.wedge_m], self.vectors_gx, (self.theta_gm * self.share_m)[:, self.wedge_m], self.z_error
        )

    def theta(self, vectors: np.ndarray) -> np.ndarray:
        """Return Θ_gm at these G-vectors."""
        return self.theta_gm[locate(vectors, self.vectors_gx)]


class Fitter:
    """The maker of fits of any size for one kind of band pair. All ranks use it together.

    It keeps one sample, of the first of a few fixed capacities that serves every size asked for so far. The smaller
    fits of a sample are the leading points of its larger ones, and cost next to nothing.
    """

    _moments: Moments
    _free: Factor

    def __init__(self, system: DistributedSystem, kind: str, method: str, seed: int, comm: Communicator) -> None:
        self._system = system
        self._method = method
        self._comm = comm
        self._sampler = Sampler(system, kind, seed, comm)
        self._capacity = 0
        self._sample_size = (0, 0)
        self._orbits: OrbitFactor | None = None

    def reserve(self, count: int) -> None:
        """Draw a sample that supports `count` points, unless the present one does."""
        if (capacity := capacity_for(count, self._system.orbitals.mesh.size)) > self._capacity:
            if self._sampler.size(capacity) != self._sample_size:  # with symmetry, one sample serves several capacities
                if self._capacity:  # the old sample makes room for the new one
                    del self._moments, self._free
                self._orbits = None
                self._moments = self._sampler.moments(self._candidates(capacity), capacity)
                self._sample_size = self._sampler.size(capacity)
            self._capacity = capacity
            moments = self._moments
            weight_g = moments.weight_g if self._method == "weighted" else None
            self._free = Factor(moments, self._capacity, weight_g)

    def fit(self, count: int) -> Fit:
        """Return a fit with `count` points, or with fewer if those already span the products."""
        if self._method in ("weighted", "cholesky"):
            self.reserve(count)
            return _free_fit(self._free, count)
        system = self._system
        sampler = self._sampler
        count = min(count, self._system.orbitals.mesh.size)
        capacity = capacity_for(count, system.orbitals.mesh.size)
        if self._method == "qrcp":
            moments = sampler.moments(self._candidates(capacity), capacity, count + OVERSAMPLING)
            among = self._comm.from_root(lambda: randomised_qrcp(moments, count))
        else:
            density_r = sampler.density_r
            start_m = sampler.candidates(count)
            points = self._comm.from_root(
                lambda: voronoi_centroids(system.lattice, system.orbitals.mesh, density_r, start_m)
            )
            moments = sampler.moments(points, capacity)
            among = None
        return _free_fit(Factor(moments, count, among=among), count)

    def orbit_fit(self, count: int) -> Fit:
        """Return a fit with `count` orbits, or with fewer if those already span the products. Call `reserve` first."""
        count = self._grown(count)
        factor = self._orbit_factor()
        moments = self._moments
        z_error = _errors(moments, factor.explained_t[count - 1])[1]
        orbits = factor.orbits[:count]
        theta_gm = _fourier(factor.hartley(count), moments.vectors_gx)
        share_m = np.concatenate([len(orbit) * (orbit == orbit[0]) for orbit in orbits]) / len(moments.image_si)
        points_m = moments.candidates_c[np.concatenate(orbits)]
        return Fit(points_m, moments.vectors_gx, theta_gm, float(z_error), share_m)

    def equivalent_rank_of(self, orbits: int) -> int:
        """Return how many freely chosen points fit as well as the first `orbits` orbits."""
        return self.count_for(float(_errors(self._moments, self._orbit_factor().explained_t[orbits - 1])[0]))

    def orbits_for(self, count: int) -> int:
        """Return how many orbits fit as well as `count` freely chosen points."""
        self.reserve(count)
        last = self._free.grow(count) - 1
        orbits = 1
        target = self._error_curve()[last]
        while self._grown(orbits) == orbits and self._comm.bcast(
            _errors(self._moments, self._orbit_factor().explained_t[orbits - 1])[0] > target
        ):
            orbits += 1
        return self._grown(orbits)

    def count_for(self, target: float) -> int:
        """Return the fewest points whose weighted error, roughly what a compact exciton feels, is `target` Ha."""
        self.reserve(1)
        count = self._free.grow(FIRST_POINTS)
        while (wanted := self._count_for(target)) > count and count < (more := self._free.grow(wanted)):
            count = more
        return wanted

    def _error_curve(self) -> np.ndarray:
        """Return the weighted error after each of the points that have been chosen."""
        return _errors(self._moments, np.cumsum(self._free.projection_mt[: len(self._free.chosen_m)] ** 2, axis=0))[0]

    def _count_for(self, target: float) -> int:
        """Return the points that reach `target`, taking the error to fall as a power beyond those already chosen."""
        self._free.grow(FIRST_POINTS)
        errors_m = self._error_curve()
        if errors_m[-1] <= target:
            count = 1 + int(np.argmax(errors_m <= target))
        elif self._free.spanned:
            count = len(errors_m)
        else:
            power = max(math.log2(errors_m[len(errors_m) // 2] / errors_m[-1]), SLOWEST_FALL)
            count = math.ceil(min(len(errors_m) * (errors_m[-1] / max(target, 1e-30)) ** (1 / power), CAPACITIES[-1]))
        return self._comm.bcast(count)

    def _orbit_factor(self) -> OrbitFactor:
        self._orbits = self._orbits or OrbitFactor(self._moments)
        return self._orbits

    def _grown(self, count: int) -> int:
        """Choose orbits until there are `count` or they span the products, and return how many are to be used."""
        factor = self._orbit_factor()
        while len(factor.orbits) < count and factor.grow():
            pass
        return min(count, len(factor.orbits))

    def _candidates(self, capacity: int) -> np.ndarray:
        return self._sampler.candidates(self._sampler.size(capacity)[0])


def capacity_for(count: int, mesh_size: int) -> int:
    """Return the capacity of the smallest sample that supports `count` points."""
    return next(size for size in CAPACITIES if size >= min(count, mesh_size, CAPACITIES[-1]))


def _free_fit(factor: Factor, count: int) -> Fit:
    """Return the least-squares fit on the first `count` points of a factorisation."""
    moments = factor.moments
    used = slice(factor.grow(count))
    projection_mt = factor.projection_mt[used]
    vectors_gx = moments.vectors_gx
    hartley_gm = np.linalg.solve(factor.lower_mm[used, used].T, projection_mt[:, : len(vectors_gx)]).T
    z_error = float(_errors(moments, np.sum(projection_mt**2, axis=0))[1])
    return Fit(moments.candidates_c[factor.chosen_m[used]], vectors_gx, _fourier(hartley_gm, vectors_gx), z_error)


def _errors(moments: Moments, explained_t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted error of the Fourier components, and the relative error at the test points."""
    left_t = moments.power_t - explained_t
    count = len(moments.vectors_gx)
    squares = left_t[..., :count] @ moments.weight_g, left_t[..., count:].sum(axis=-1) / moments.power_t[count:].sum()
    return np.sqrt(np.maximum(squares[0], 0)), np.sqrt(np.maximum(squares[1], 0))


def _fourier(hartley_gm: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
    """Convert the Hartley components of real functions into their Fourier components."""
    return (0.5 - 0.5j) * hartley_gm + (0.5 + 0.5j) * hartley_gm[locate(-vectors_gx, vectors_gx)]
