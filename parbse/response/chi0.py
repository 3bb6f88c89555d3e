"""The response of independent electrons. With time reversal, and f electrons in each band (2 without spin, else 1),

    χ₀(q; G, G') = -2f/(Ω N_k) Σ_kvc ρ(G) conj ρ(G') / (e_ck - e_v,k-q),     ρ(G) = Σ_g c_ck(g + G) conj c_v,k-q(g)

For one k, the empty orbitals shifted by every G form a matrix, and one product with the occupied orbitals of many q
gives all ρ. At q = 0, ρ(0) = q·d with d = <v|velocity|c> / (e_c - e_v), and d's three components are kept beside ρ.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import PlaneWaves
from parbse.parallel.partition import chunks
from parbse.response.bands import band_shares
from parbse.response.optical import velocities_at
from parbse.response.stars import Pairs, Stars
from parbse.states.crystal import Crystal
from parbse.states.stored import read_checked
from parbse.states.window import ZERO_GAP

BLOCK = 2**21  # entries of each of the three matrices in a product
CACHE_BYTES = 2**26  # of occupied orbitals, as stored and as unfolded


class Response:
    """Sums over the lowest `bands` of one channel. g counts the G-vectors of χ₀, and j those of orbitals."""

    def __init__(
        self, crystal: Crystal, stars: Stars, vectors_gx: np.ndarray, bands: int, frequency: float = 0.0
    ) -> None:
        self._crystal = crystal
        self._frequency = frequency  # imaginary, in Ha
        self._stars = stars
        self._vectors_gx = vectors_gx
        self._bands = bands
        states = crystal.states
        lattice = crystal.lattice
        sample_jx = states.plane_waves(0, slice(0, 1))[0]
        self._radius = states.largest_wave_vector(lattice) + lattice.length(stars.qpoints).max() + 1e-6
        cached = lru_cache(1 + CACHE_BYTES // ((16 * states.components * states.occupied + 24) * len(sample_jx)))
        stored = cached(partial(read_checked, states, bands=slice(0, states.occupied)))
        self._occupied = cached(partial(_single, crystal, stored))
        self.flops = 0.0

    def add(self, pairs: Pairs, sums: dict[int, np.ndarray], after: Callable[[int], None]) -> None:
        """Add Σ ρ conj ρ / (e_c - e_v) to the upper triangles of its stars. `after` hears how many pairs were done."""
        crystal = self._crystal
        stars = self._stars
        states = self._crystal.states
        size = len(self._vectors_gx)
        parent_k = crystal.unfolding.parent
        share_c = band_shares(states, parent_k[pairs.k], self._bands)
        bands = slice(states.occupied, states.occupied + len(share_c))
        k, own_jx, empty_caj = _single(crystal, partial(read_checked, states, bands=bands), pairs.k)
        frame = _Frame(crystal.lattice, k, self._radius, self._vectors_gx)
        shifted_gj = frame.positions(own_jx)[frame.offsets(self._vectors_gx)[:, None] + frame.keys_j]
        empty_caj = np.pad(empty_caj, ((0, 0), (0, 0), (0, 1)))  # what lies outside its sphere reads this zero
        length = empty_caj.shape[1] * len(frame.keys_j)

        for part in chunks(len(pairs.vector_p), max(1, BLOCK // (states.occupied * length))):
            some = pairs[part]
            points_px = k - stars.q_ix[some.vector_p]
            occupied_nj = self._conjugates(frame, points_px).reshape(-1, length)
            energies_pv = states.energies_kn[parent_k[crystal.grid.index(points_px)], : states.occupied]
            gap_pvc = states.energies_kn[parent_k[pairs.k], bands] - energies_pv[:, :, None]
            gap_pvc[gap_pvc < ZERO_GAP] = np.inf  # bands that touch are both half filled
            root_pvc = np.sqrt(
                some.weight_p[:, None, None] * share_c / (gap_pvc + self._frequency**2 / gap_pvc)
            ).astype(np.float32)
            at_zero = np.flatnonzero(~stars.q_ix[some.vector_p].any(axis=1))
            dipoles_pvcx = [velocities_at(crystal, pairs.k, bands.stop) / gap_pvc[p, :, :, None] for p in at_zero]
            for block in chunks(len(empty_caj), max(1, BLOCK // (size * max(length, len(occupied_nj))))):
                empty_nj = empty_caj[block].take(shifted_gj, axis=2).swapaxes(1, 2).reshape(-1, length)
                rho_pvcg = np.zeros((*root_pvc[:, :, block].shape, size + 3), np.complex64)
                rho_pvcg[..., :size] = (occupied_nj @ empty_nj.T).reshape(*rho_pvcg.shape[:3], size)
                for p, dipoles_vcx in zip(at_zero, dipoles_pvcx, strict=True):
                    rho_pvcg[p, :, :, size:] = dipoles_vcx[:, block]
                rho_pvcg *= root_pvc[:, :, block, None]
                self._accumulate(some.vector_p, rho_pvcg.reshape(len(rho_pvcg), -1, size + 3), sums)
                self.flops += rho_pvcg.size * (8 * length + 4 * size)
            after(len(some.vector_p))

    def _accumulate(self, vector_p: np.ndarray, rho_png: np.ndarray, sums: dict[int, np.ndarray]) -> None:
        from scipy.linalg.blas import cherk

        stars = self._stars
        for star in np.unique(star_p := stars.star_i[vector_p]):
            terms = [stars.turned(rho_png[p], stars.back_i[vector_p[p]]) for p in np.flatnonzero(star_p == star)]
            sums[star] += cherk(1.0, np.concatenate(terms).T)

    def _conjugates(self, frame: "_Frame", points_px: np.ndarray) -> np.ndarray:
        """Return conj c of the occupied orbitals at these points, as [p, v, a, j] on the frame's plane waves."""
        found = [self._occupied(int(index)) for index in self._crystal.grid.index(points_px)]
        result_pvaj = np.zeros((len(found), *found[0][2].shape[:2], len(frame.keys_j) + 1), np.complex64)
        for point, target_vaj, (k, vectors_jx, coefficients_vaj) in zip(points_px, result_pvaj, found, strict=True):
            target_vaj[..., frame.locate(vectors_jx + np.rint(k - point).astype(int))] = coefficients_vaj
        return result_pvaj[..., :-1].conj()


def completed(crystal: Crystal, stars: Stars, star: int, upper_gg: np.ndarray) -> np.ndarray:
    """Return χ₀, bordered with d, from the upper triangle of the sum over all pairs."""
    whole_gg = np.triu(upper_gg) + np.triu(upper_gg, 1).conj().T
    return -2 * crystal.states.filling / crystal.lattice.volume * stars.symmetrised(star, whole_gg)


class _Frame:
    """The plane waves k + g within a radius, numbered by their place in a box that also holds every g + G."""

    def __init__(self, lattice: Lattice, k: np.ndarray, radius: float, vectors_gx: np.ndarray) -> None:
        half = np.ceil(radius * np.linalg.norm(lattice.vectors, axis=1) / (2 * np.pi)).astype(int) + 1
        inner_jx = np.indices(2 * half + 1).reshape(3, -1).T - half - np.rint(k).astype(int)
        inner_jx = inner_jx[lattice.length(k + inner_jx) < radius]
        half += np.abs(vectors_gx).max(axis=0)
        self._shape = 2 * half + 1
        self._strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1])
        self._corner = self.offsets(half + np.rint(k).astype(int))
        self.keys_j = self.offsets(inner_jx) + self._corner
        self._own = self.positions(inner_jx)

    def offsets(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._strides

    def positions(self, vectors_jx: np.ndarray) -> np.ndarray:
        """Return, for each place in the box, its position in this list, or else the list's length."""
        table = np.full(np.prod(self._shape), len(vectors_jx), np.int32)
        table[self.offsets(vectors_jx) + self._corner] = np.arange(len(vectors_jx))
        return table

    def locate(self, vectors_jx: np.ndarray) -> np.ndarray:
        return self._own.take(self.offsets(vectors_jx) + self._corner, mode="clip")


def _single(crystal: Crystal, read: Callable[[int], tuple[np.ndarray, np.ndarray]], k: int) -> PlaneWaves:
    point, vectors_jx, coefficients_naj = crystal.unfolded(k, read)
    return point, vectors_jx, coefficients_naj.astype(np.complex64)
