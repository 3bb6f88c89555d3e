"""Second moments of the pair products Z(r), from a seeded sample whose size does not depend on N_k.

A row of Z is the real or imaginary part of u_k conj(u_{k-q}) for random mixtures of bands, so the fitted
Θ(r) is real. Each row is kept in three forms: its values at the candidate points, its Fourier components
within the interaction's cutoff (all that the kernels need), and its values at a few test points.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.isdf.averages import Averages
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block, rounds
from parbse.states.products import densities, pair_densities
from parbse.system.distributed import DistributedSystem

KINDS = ("vv", "cc", "vc", "exchange")  # "vc" serves W_B; "exchange" serves V, and has q = the momentum
MIXTURES = 3  # random combinations of the bands on each side of a product
ROWS_PER_POINT = 6  # complex rows for each point that the sample is to support
DEPENDENT_IMAGES = 4  # the images of a row under symmetry are nearly dependent in sets of about so many
FEWEST_SAMPLES = 32
CANDIDATES_PER_POINT = 4
# The points of an orbit offer less choice than as many free ones, so symmetry calls for more candidates.
CANDIDATES_PER_OPERATION = 100
ENOUGH_CANDIDATES = 2000
TEST_POINTS = 192
DENSITY_SAMPLES = 8
STRENGTH_SAMPLES = 16  # q-points from which the mean of W is taken
REDRAWS = 20  # attempts to find a k for which k - q lies in a patch too
EXHAUSTED = 1e-14  # a point with less than this share of its variance unexplained adds only rounding
FEWEST_CANDIDATES = 96  # for a rank that has any
ROWS_AT_ONCE = 1024  # complex rows that a rank holds
SMALL_Q = 0.05  # q is drawn with weight 1 / (q² + SMALL_Q q_max²), because small q dominates W


@dataclass(frozen=True, eq=False)
class Moments:
    """The second moments of the sampled products, between candidate points and targets.

    The targets t are the Hartley components Re Z(G) - Im Z(G) for `vectors_gx`, followed by the test points. Of all
    candidates c, each rank has the rows i of some whole orbits.
    """

    candidates_c: np.ndarray  # indices into the mesh
    local_i: np.ndarray  # indices into the candidates
    gram_ic: np.ndarray
    cross_it: np.ndarray
    power_t: np.ndarray
    vectors_gx: np.ndarray
    weight_g: np.ndarray  # the squared energy by which a squared error in each component moves the kernel
    sketch_sc: np.ndarray  # random combinations of the rows, if asked for
    image_si: np.ndarray  # where each operation takes each of this rank's candidates, among those
    comm: Communicator

    @cached_property
    def variance_i(self) -> np.ndarray:
        """Return the variance at this rank's candidates, with a floor where orbitals vanish. All ranks ask at once."""
        variance_i = self.gram_ic[np.arange(len(self.local_i)), self.local_i]
        return np.maximum(variance_i, EXHAUSTED * self.comm.maxloc(variance_i.max(initial=0))[0])


class Sampler:
    """The source of seeded samples of one kind of pair product. All ranks use it together."""

    def __init__(self, system: DistributedSystem, kind: str, seed: int, comm: Communicator) -> None:
        self._system = system
        self._kind = kind
        self._comm = comm
        self._seed = (seed, KINDS.index(kind))
        v = system.window.v
        c = system.window.c
        self._bands = {"vv": (v, v), "cc": (c, c)}.get(kind, (c, v))
        self._rows_each = math.prod(min(MIXTURES, bands.stop - bands.start) for bands in self._bands)
        vectors = system.interaction.exchange_vectors if kind == "exchange" else system.interaction.vectors
        self._symmetry = system.used_symmetry
        if not np.all(locate(vectors @ self._symmetry.reciprocal.mT, vectors) >= 0):
            vectors = np.concatenate(vectors @ self._symmetry.reciprocal.mT)
        self._vectors_gx = np.unique(np.vstack([vectors, -vectors, [[0, 0, 0]]]), axis=0)
        self._opposite_g = locate(-self._vectors_gx, self._vectors_gx)
        self._analysis = system.orbitals.mesh.analysis(self._vectors_gx)

    @cached_property
    def density_r(self) -> np.ndarray:
        """Return the typical size of a product at each point of the mesh."""
        orbitals = self._system.orbitals
        comm = self._comm
        ks = self._random(0).integers(self._system.grid.size, size=DENSITY_SAMPLES)
        density_br = np.zeros((2, orbitals.mesh.size))
        for sample in block(len(ks), comm.size, comm.rank):
            psi_nar = orbitals.on_mesh(ks[sample])
            density_br += [np.mean(densities(psi_nar[bands]), axis=0) for bands in self._bands]
        return np.sqrt(comm.allreduce(density_br).prod(axis=0))

    def size(self, capacity: int) -> tuple[int, int]:
        """Return how many candidates and how many pairs (k, q) support fits of up to `capacity` points."""
        order = len(self._symmetry.rotations)
        candidates = max(CANDIDATES_PER_POINT * capacity, fewest_candidates(order))
        return candidates, sample_count(capacity, self._rows_each, order)

    def candidates(self, count: int) -> np.ndarray:
        """Draw at least `count` points of the mesh in whole orbits, favouring those where the orbitals are large."""
        key_r = np.sqrt(self.density_r) / self._random(1).exponential(size=len(self.density_r))
        return self._closed(np.argsort(-key_r), max(count, fewest_candidates(len(self._symmetry.rotations))))

    def moments(self, candidates_c: np.ndarray, capacity: int, sketch_rows: int = 0) -> Moments:
        """Return the moments of a sample that supports fits of up to `capacity` points."""
        mesh = self._system.orbitals.mesh
        comm = self._comm
        rows_each = self._rows_each
        count = self.size(capacity)[1]
        k_s, q_sx, strength_g = self._draw(count)
        tests = self._closed(self._random(3).permutation(mesh.size), TEST_POINTS)
        image_sc = np.searchsorted(candidates_c, mesh.images(self._symmetry, candidates_c))
        held_r = _distributed(image_sc, comm.size)
        size = len(candidates_c)
        targets = len(self._vectors_gx) + len(tests)
        local_i = held_r[comm.rank] if comm.rank < len(held_r) else held_r[0][:0]
        gram_ic = np.zeros((len(local_i), size))
        cross_it = np.zeros((len(local_i), targets))
        power_t = np.zeros(targets)
        sketch_sc = np.zeros((sketch_rows, size))

        # Sorted by their stored k-point, a rank's samples reuse the orbitals that it has read.
        order_s = np.argsort(self._system.orbitals.unfolding.parent[k_s], kind="stable")
        for part in comm.monitor.track(rounds(count, comm.size, comm.rank, ROWS_AT_ONCE // rows_each)):
            z_spc, z_spt = (np.empty((len(order_s[part]), 2 * rows_each, width)) for width in (size, targets))
            for sample, z_pc, z_pt in zip(order_s[part], z_spc, z_spt, strict=True):
                random = self._random(4, sample)
                z_pr = self._products(k_s[sample], q_sx[sample], random)
                z_pc[:] = _real_rows(z_pr.take(candidates_c, axis=1))
                z_pt[:] = _real_rows(np.hstack([self._hartley(z_pr), z_pr.take(tests, axis=1)]))
                if sketch_rows:
                    sketch_sc += random.standard_normal((len(z_pc), sketch_rows)).T @ z_pc
            z_pc = z_spc.reshape(-1, size)
            z_pt = z_spt.reshape(-1, targets)
            power_t += np.einsum("pt,pt->t", z_pt, z_pt)
            if 2 * rows_each * min(count, comm.size * (ROWS_AT_ONCE // rows_each)) < size:  # send the smaller
                all_pc = comm.allgatherv(z_pc)
                z_pi = all_pc if len(local_i) == size else all_pc.take(local_i, axis=1)
                gram_ic += z_pi.T @ all_pc
                cross_it += z_pi.T @ comm.allgatherv(z_pt)
            else:
                for holder, own_i in enumerate(held_r):
                    z_pi = z_pc if len(held_r) == 1 else z_pc.take(own_i, axis=1)
                    for total, right in ((gram_ic, z_pc), (cross_it, z_pt)):
                        summed = comm.reduce(z_pi.T @ right, holder)
                        if holder == comm.rank:
                            total += summed
            comm.monitor.cost.flops += z_pc.size * (min(len(held_r), 2) * size + 2 * targets + 2 * sketch_rows)
        comm.allreduce(power_t)
        comm.allreduce(sketch_sc)
        averages = Averages(self._symmetry, mesh, image_sc, local_i, self._vectors_gx, tests)
        averages.averaged(gram_ic, cross_it)
        power_t = averages.even(power_t)
        strength_g = averages.even(strength_g)
        mixed = rows_each / np.sqrt(np.prod([bands.stop - bands.start for bands in self._bands]))
        # An error in one product meets the interaction and a second product, whose size is about the same.
        interaction = self._system.interaction
        covered = interaction.grid.size / interaction.grid.whole.size  # the share of all q that a patch has
        energy_g = strength_g * covered / self._system.lattice.volume
        weight_g = energy_g**2 * power_t[: len(strength_g)] / np.square(len(k_s) * mixed)
        return Moments(
            candidates_c,
            local_i,
            gram_ic,
            cross_it,
            power_t,
            self._vectors_gx,
            weight_g,
            sketch_sc,
            averages.image_si,
            comm,
        )

    def _hartley(self, z_pr: np.ndarray) -> np.ndarray:
        """Return the Hartley components of the real parts of rows, plus i times those of their imaginary parts."""
        fourier_pg = self._analysis(z_pr)
        return (0.5 + 0.5j) * fourier_pg + (0.5 - 0.5j) * fourier_pg[:, self._opposite_g]

    def _closed(self, ranked_r: np.ndarray, count: int) -> np.ndarray:
        """Return the whole orbits of the first of the ranked points, until they hold `count` points."""
        image_sr = self._system.orbitals.mesh.images(self._symmetry, ranked_r[: 4 * count])
        first_o = np.sort(np.unique(image_sr.min(axis=0), return_index=True)[1])
        size_o = 1 + np.count_nonzero(np.diff(np.sort(image_sr[:, first_o], axis=0), axis=0), axis=0)
        return np.unique(image_sr[:, first_o[: 1 + np.searchsorted(np.cumsum(size_o), count)]])

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([*self._seed, *stream])

    def _draw(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return k and q of each sample, and the mean of the interaction at each G."""
        system = self._system
        interaction = self._system.interaction
        random = self._random(2)
        k_s = np.resize(_stratified(np.ones(system.grid.size), min(count, system.grid.size), random), count)
        strength_g = np.zeros(len(self._vectors_gx))
        if self._kind == "exchange":
            q_ix, coulomb_ig = zip(*map(system.exchange_at, system.momenta), strict=True)
            strength_g[locate(interaction.exchange_vectors, self._vectors_gx)] = np.mean(coulomb_ig, axis=0)
            return k_s, np.array(q_ix)[np.arange(count) * len(q_ix) // count], strength_g

        squared_i = system.lattice.length(interaction.shortest) ** 2
        preference_i = 1 / (squared_i + SMALL_Q * squared_i.max() + 1e-12)
        # The q are sorted, so that on a small grid each q meets every k before any pair comes twice.
        drawn = np.sort(_stratified((interaction.weights * preference_i[:, None]).ravel(), count, random))
        tested_s = np.sort(_stratified(interaction.weights.sum(axis=1), STRENGTH_SAMPLES, random))
        for stored in tested_s[block(STRENGTH_SAMPLES, self._comm.size, self._comm.rank)]:
            terms = interaction.terms(stored)
            diagonal_tg = np.abs(terms.diagonal_tg) / interaction.weights[stored].sum()
            np.add.at(strength_g, locate(terms.vectors_tgx, self._vectors_gx), diagonal_tg / STRENGTH_SAMPLES)
        self._comm.allreduce(strength_g)
        grid = system.grid
        q_sx = interaction.images.reshape(-1, 3)[drawn]
        for _ in range(REDRAWS):  # k - q may lie outside a patch
            lost = np.flatnonzero(grid.index(grid.points[k_s] - q_sx) < 0)
            k_s[lost] = random.integers(grid.size, size=len(lost))
        return k_s, q_sx * (grid.index(grid.points[k_s] - q_sx) >= 0)[:, None], strength_g

    def _products(self, k: int, q: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return u_k conj(u_{k-q}) on the mesh for random mixtures of bands. k - q may leave the zone."""
        grid = self._system.grid
        orbitals = self._system.orbitals
        other = int(grid.index(grid.points[k] - q))
        left_nar, right_nar = (
            orbitals.on_mesh(point, _mixture(bands, orbitals.window.size, random))
            for point, bands in zip((k, other), self._bands, strict=True)
        )
        return pair_densities(left_nar * orbitals.mesh.wave(-q), right_nar)


def fewest_candidates(order: int) -> int:
    """Return how many candidates a group of this order calls for, however few points are wanted."""
    return min(CANDIDATES_PER_OPERATION * (order - 1), ENOUGH_CANDIDATES)


def sample_count(capacity: int, rows_each: int, order: int) -> int:
    """Return how many pairs (k, q), of `rows_each` complex rows, support `capacity` points."""
    count = -(-ROWS_PER_POINT * capacity // rows_each)
    if order > DEPENDENT_IMAGES:  # each row stands for its images, of which some are dependent
        return max(math.ceil(count * DEPENDENT_IMAGES / order), min(count, FEWEST_SAMPLES))
    return count


def _distributed(image_sc: np.ndarray, ranks: int) -> list[np.ndarray]:
    """Distribute the orbits of candidates cyclically, and return the candidates of each rank that gets any."""
    firsts, orbit_c = np.unique(image_sc.min(axis=0), return_inverse=True)
    holders = max(1, min(ranks, len(firsts), len(orbit_c) // FEWEST_CANDIDATES))
    return [np.flatnonzero(orbit_c % holders == holder) for holder in range(holders)]


def _mixture(bands: slice, size: int, random: np.random.Generator) -> np.ndarray:
    """Return a few random orthonormal combinations of some of the window's bands."""
    count = bands.stop - bands.start
    mixture = np.zeros((min(count, MIXTURES), size), complex)
    mixture[:, bands] = np.linalg.qr(random.standard_normal((count, 2 * len(mixture))).view(complex))[0].T
    return mixture


def _stratified(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw `count` indices in proportion to `weights`, as evenly as possible, and return them in random order."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(count) + random.random()) / count * cumulative[-1]
    return random.permutation(np.searchsorted(cumulative, marks))


def _real_rows(rows: np.ndarray) -> np.ndarray:
    return np.vstack([rows.real, rows.imag])
