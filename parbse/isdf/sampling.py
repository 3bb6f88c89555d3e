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
from parbse.crystal.products import densities, pair_densities
from parbse.isdf.averages import Averages
from parbse.parallel.partition import block, chunks
from parbse.parallel.team import Team
from parbse.system import System

KINDS = ("vv", "cc", "vc", "exchange")  # the last pairs v and c at the same k
MIXTURES = 3  # of the bands on each side of a product
ROWS_PER_POINT = 12  # complex rows for each point that the sample is to support
REPEATS = 4  # of the images of a row that say about the same
FEWEST_SAMPLES = 32
ORBITS, ENOUGH = 100, 2000  # candidates; the points of one orbit offer less choice than as many free ones
TEST_POINTS = 192
DENSITY_SAMPLES = 8
REDRAWS = 20
SMALL_Q = 0.05  # q is drawn with weight 1 / (q² + SMALL_Q q_max²), because small q dominates W


@dataclass(frozen=True, eq=False)
class Moments:
    """Targets t are the Hartley components Re Z(G) - Im Z(G) for `vectors_gx`, then the test points."""

    candidates_c: np.ndarray  # indices into the mesh
    gram_cc: np.ndarray
    cross_ct: np.ndarray
    power_t: np.ndarray
    vectors_gx: np.ndarray
    weight_g: np.ndarray  # the squared energy by which a squared error in each component moves the kernel
    sketch_sc: np.ndarray  # random combinations of the rows, if asked for
    image_sc: np.ndarray  # where each operation takes each candidate, among the candidates


class Sampler:
    def __init__(self, system: System, kind: str, seed: int, team: Team) -> None:
        self._system, self._kind, self._team = system, kind, team
        self._seed = (seed, KINDS.index(kind))
        v, c = system.window.v, system.window.c
        self._bands = {"vv": (v, v), "cc": (c, c)}.get(kind, (c, v))
        vectors = system.interaction.exchange_vectors if kind == "exchange" else system.interaction.vectors
        self._symmetry = system.used_symmetry
        if not np.all(locate(vectors @ self._symmetry.reciprocal.mT, vectors) >= 0):
            vectors = np.concatenate(vectors @ self._symmetry.reciprocal.mT)
        self._vectors_gx = np.unique(np.vstack([vectors, -vectors, [[0, 0, 0]]]), axis=0)

    @cached_property
    def density_r(self) -> np.ndarray:
        """The typical size of a product at each point of the mesh."""
        orbitals, team = self._system.orbitals, self._team
        ks = self._random(0).integers(self._system.grid.size, size=DENSITY_SAMPLES)
        density_br = np.zeros((2, orbitals.mesh.size))
        for sample in block(len(ks), team.size, team.rank):
            psi_nar = orbitals.on_mesh(ks[sample])
            density_br += [np.mean(densities(psi_nar[bands]), axis=0) for bands in self._bands]
        return np.sqrt(team.sum(density_br).prod(axis=0))

    def candidates(self, count: int) -> np.ndarray:
        """Points of the mesh drawn without replacement, more of them where the orbitals are; in whole orbits."""
        key_r = np.sqrt(self.density_r) / self._random(1).exponential(size=len(self.density_r))
        return self._closed(np.argsort(-key_r), max(count, min(ORBITS * (len(self._symmetry.rotations) - 1), ENOUGH)))

    def moments(self, candidates_c: np.ndarray, capacity: int, sketch_rows: int = 0) -> Moments:
        """Moments good for fits of up to `capacity` points, the same on every rank."""
        mesh, team = self._system.orbitals.mesh, self._team
        rows_each = np.prod([min(MIXTURES, bands.stop - bands.start) for bands in self._bands])
        count, order = -(-ROWS_PER_POINT * capacity // rows_each), len(self._symmetry.rotations)
        if order > REPEATS:  # each row stands for its images, of which some say the same
            count = max(math.ceil(count * REPEATS / order), min(count, FEWEST_SAMPLES))
        k_s, q_sx, strength_g = self._draw(count)
        tests = self._closed(self._random(3).permutation(mesh.size), TEST_POINTS)
        opposite_g = locate(-self._vectors_gx, self._vectors_gx)
        size, targets = len(candidates_c), len(opposite_g) + len(tests)
        averages = Averages(self._symmetry, mesh, candidates_c, self._vectors_gx, tests)
        gram_cc, cross_ct = np.zeros((size, size)), np.zeros((size, targets))
        power_t, sketch_sc = np.zeros(targets), np.zeros((sketch_rows, size))

        # In this order a rank's samples share stored k-points.
        mine = np.argsort(self._system.orbitals.unfolding.parent[k_s], kind="stable")[
            block(count, team.size, team.rank)
        ]
        for part in team.monitor.track(list(chunks(len(mine), 512 // rows_each))):
            values, wanted, mixers = [], [], []
            for sample in mine[part]:
                random = self._random(4, sample)
                z_pr = self._products(k_s[sample], q_sx[sample], random)
                fourier_pg = mesh.analyse(z_pr, self._vectors_gx)
                hartley_pg = (0.5 + 0.5j) * fourier_pg + (0.5 - 0.5j) * fourier_pg[:, opposite_g]
                values.append(_real_rows(z_pr[:, candidates_c]))
                wanted.append(_real_rows(np.hstack([hartley_pg, z_pr[:, tests]])))
                mixers.append(random.standard_normal((2 * len(z_pr), sketch_rows)))
            z_pc, z_pt = np.vstack(values), np.vstack(wanted)
            gram_cc += z_pc.T @ z_pc
            cross_ct += z_pc.T @ z_pt
            power_t += np.sum(z_pt**2, axis=0)
            sketch_sc += np.vstack(mixers).T @ z_pc
            team.monitor.cost.flops += z_pc.size * (size + 2 * targets + 2 * sketch_rows)
        gram_oc, cross_ot = averages.gram(gram_cc), averages.cross(cross_ct)
        for array in (gram_oc, cross_ot, power_t, sketch_sc):
            team.sum(array)
        power_t, strength_g = averages.even(power_t), averages.even(strength_g)
        mixed = rows_each / np.sqrt(np.prod([bands.stop - bands.start for bands in self._bands]))
        # An error in one product meets the interaction and a second product, whose size is about the same.
        interaction = self._system.interaction
        reached = interaction.grid.size / interaction.grid.whole.size  # the share of all q that a patch has
        energy_g = strength_g * reached / self._system.lattice.volume
        weight_g = energy_g**2 * power_t[: len(strength_g)] / np.square(len(k_s) * mixed)
        gram_cc, cross_ct = averages.whole(gram_oc, cross_ot)
        return Moments(
            candidates_c, gram_cc, cross_ct, power_t, self._vectors_gx, weight_g, sketch_sc, averages.image_sc
        )

    def _closed(self, ranked_r: np.ndarray, count: int) -> np.ndarray:
        """The orbits of the first points, until they make `count`."""
        image_sr = self._system.orbitals.mesh.images(self._symmetry, ranked_r[: 4 * count])
        first_o = np.sort(np.unique(image_sr.min(axis=0), return_index=True)[1])
        size_o = 1 + np.count_nonzero(np.diff(np.sort(image_sr[:, first_o], axis=0), axis=0), axis=0)
        return np.unique(image_sr[:, first_o[: 1 + np.searchsorted(np.cumsum(size_o), count)]])

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([*self._seed, *stream])

    def _draw(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """k and q of each sample, and the mean of the interaction at each G."""
        system, interaction, random = self._system, self._system.interaction, self._random(2)
        k_s = _stratified(np.ones(system.grid.size), count, random)
        strength_g = np.zeros(len(self._vectors_gx))
        if self._kind == "exchange":
            strength_g[locate(interaction.exchange_vectors, self._vectors_gx)] = interaction.exchange_g
            return k_s, np.zeros((count, 3)), strength_g

        squared_i = system.lattice.length(interaction.shortest) ** 2
        preference_i = 1 / (squared_i + SMALL_Q * squared_i.max() + 1e-12)
        drawn = _stratified((interaction.weights * preference_i[:, None]).ravel(), count, random)
        for stored in _stratified(interaction.weights.sum(axis=1), 16, random):
            terms = interaction.terms(stored)
            diagonal_tg = np.abs(np.diagonal(terms.w_gg) * terms.phase_tg**2) / interaction.weights[stored].sum()
            np.add.at(strength_g, locate(terms.vectors_tgx, self._vectors_gx), diagonal_tg / 16)
        grid, q_sx = system.grid, interaction.images.reshape(-1, 3)[drawn]
        for _ in range(REDRAWS):  # k - q may lie outside a patch
            lost = np.flatnonzero(grid.index(grid.points[k_s] - q_sx) < 0)
            k_s[lost] = random.integers(grid.size, size=len(lost))
        return k_s, q_sx * (grid.index(grid.points[k_s] - q_sx) >= 0)[:, None], strength_g

    def _products(self, k: int, q: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """u_k conj(u_{k-q}), where k - q may leave the zone."""
        grid, orbitals = self._system.grid, self._system.orbitals
        other = int(grid.index(grid.points[k] - q))
        left_nar, right_nar = (
            orbitals.on_mesh(point, _mixture(bands, orbitals.window.size, random))
            for point, bands in zip((k, other), self._bands, strict=True)
        )
        return pair_densities(left_nar * orbitals.mesh.wave(-q), right_nar)


def _mixture(bands: slice, size: int, random: np.random.Generator) -> np.ndarray:
    """A few random orthonormal combinations of some of the window's bands."""
    count = bands.stop - bands.start
    mixture = np.zeros((min(count, MIXTURES), size), complex)
    mixture[:, bands] = np.linalg.qr(random.standard_normal((count, 2 * len(mixture))).view(complex))[0].T
    return mixture


def _stratified(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Indices drawn in proportion to `weights`, as evenly as can be, in random order."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(count) + random.random()) / count * cumulative[-1]
    return random.permutation(np.searchsorted(cumulative, marks))


def _real_rows(rows: np.ndarray) -> np.ndarray:
    return np.vstack([rows.real, rows.imag])
