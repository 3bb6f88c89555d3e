"""How the operations act on the window's bands:  g ψ_nk = Σ_n' ψ_n',gk d_n'n,  up to a phase for each k.

Orbitals on the grid are images of stored ones, so every d is an overlap between two stored points, and few differ.
"""

import numpy as np

from parbse.crystal.group import Group
from parbse.crystal.gvectors import locate
from parbse.crystal.spin import FLIP_AA
from parbse.kpoints.local import LocalKpoints
from parbse.states.crystal import Crystal
from parbse.states.orbitals import Orbitals
from parbse.states.window import DEGENERATE, ZERO_GAP

KEPT = 0.98  # this much of a band's image must lie within the window, on the band's side of the gap
MIXED = 1e-3  # bands that have this much of each other's images are one level


class Representation:
    """The matrices d of a subgroup of the crystal's `operations`. Each rank builds them for its local k-points.

    Where the window cuts a level, the image of a band lies partly outside. Such a level is `lost`.
    """

    def __init__(self, crystal: Crystal, orbitals: Orbitals, operations: np.ndarray, local: LocalKpoints) -> None:
        comm = local.ranks.comm
        parents = np.unique(orbitals.unfolding.parent[local.ks])
        self._crystal = crystal
        self._orbitals = orbitals
        self.operations = operations
        self._monitor = comm.monitor
        self.symmetry = crystal.symmetry.select(operations)
        self._whole = Group(crystal.symmetry.rotations)
        self.group = Group(self.symmetry.rotations)
        states = crystal.states
        window = orbitals.window
        self._shape = (len(states.kpoints), len(self._whole), 2, len(states.kpoints))  # from, operation, reversed, to

        self._keys = self._little_groups(parents)
        raw_inn = self._overlaps(self._keys)
        source_i = np.unravel_index(self._keys, self._shape)[0]

        # A level is a run of bands on one side of the gap, each within the energies' error of the last. The error of
        # interpolated bands also mixes some that lie further apart.
        spacing_pn = window.spacing_kn(states.energies_kn)
        joined_pn = spacing_pn < DEGENERATE + states.energy_error
        joined_pn[:, window.occupied] = False
        for side in (window.v, window.c):
            mixed_inn = np.abs(raw_inn[:, side, side]) ** 2 > MIXED
            for n in range(1, mixed_inn.shape[1]):
                joined_pn[:, window.bands][:, side][source_i[mixed_inn[:, :n, n:].any(axis=(1, 2))], n] = True
        self.level_pn = np.cumsum(~joined_pn[:, window.bands], axis=1)
        lost_pn = np.zeros(self.level_pn.shape, bool)
        lost_pn[:, 0] = spacing_pn[:, window.bands.start] < DEGENERATE
        lost_pn[:, -1] = spacing_pn[:, window.bands.stop] < DEGENERATE
        lost_pn[:, window.valence - 1 : window.valence + 1] |= spacing_pn[:, [window.occupied]] < ZERO_GAP

        kept_in = np.concatenate(
            [np.sum(np.abs(raw_inn[:, side, side]) ** 2, axis=1) for side in (window.v, window.c)], 1
        )
        np.logical_or.at(lost_pn, source_i, kept_in < KEPT)
        level_pn = self.level_pn[parents]
        whole_pn = np.zeros(lost_pn.shape, np.int8)
        whole_pn[parents] = np.any(lost_pn[parents, None] & (level_pn[:, None] == level_pn[:, :, None]), axis=2)
        self.lost_pn = comm.allreduce(whole_pn) > 0  # for all k-points
        self._matrices_inn = self._unitary(self._keys, raw_inn)

    def __len__(self) -> int:
        return len(self.operations)

    def left_out(self, ks: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return which transitions start or end in a level that the window cuts, as [k, v, c]."""
        lost_kn = self.lost_pn[self._orbitals.unfolding.parent[ks]]
        window = self._orbitals.window
        return (lost_kn[:, window.v, None] | lost_kn[:, None, window.c]) & ~window.flipped_vc

    def images(self, elements: np.ndarray, ks: np.ndarray) -> np.ndarray:
        """Return the index of gk on the grid, as [g, k]."""
        grid = self._crystal.grid
        return grid.index(grid.points[ks] @ self.symmetry.reciprocal[elements].mT)

    def matrices(self, elements: np.ndarray, ks: np.ndarray, image_sk: np.ndarray) -> np.ndarray:
        """Return d as [g, k, n', n]. It is zero for the bands of a level that the window cuts."""
        unfolding = self._orbitals.unfolding
        table = self._whole.product_ss
        back_sk = self._whole.inverse_s[unfolding.operation[image_sk]]
        between_sk = table[back_sk, table[self.operations[elements, None], unfolding.operation[ks]]]
        reverse_sk = unfolding.sign[image_sk] != unfolding.sign[ks]
        keys_sk = np.ravel_multi_index(
            (unfolding.parent[ks], between_sk, reverse_sk, unfolding.parent[image_sk]), self._shape
        )
        if len(new := np.setdiff1d(keys_sk, self._keys)):  # only if the source stores more than the irreducible points
            self._keys, order = np.unique(np.concatenate([self._keys, new]), return_index=True)
            self._matrices_inn = np.concatenate([self._matrices_inn, self._unitary(new, self._overlaps(new))])[order]
        d_sknn = self._matrices_inn[np.searchsorted(self._keys, keys_sk)]
        d_sknn.imag *= unfolding.sign[image_sk][..., None, None]
        return d_sknn

    def _little_groups(self, parents: np.ndarray) -> np.ndarray:
        """Return the keys of the operations that, with or without time reversal, keep each stored point."""
        kpoints = self._crystal.states.kpoints
        keys = []
        for operation, rotation in enumerate(self._crystal.symmetry.reciprocal):
            for reverse, sign in enumerate((1, -1)):
                offset_px = sign * kpoints[parents] @ rotation.T - kpoints[parents]
                fixed = parents[np.abs(offset_px - np.rint(offset_px)).max(axis=1) < 1e-6]
                keys.append(np.ravel_multi_index((fixed, operation, reverse, fixed), self._shape))
        return np.sort(np.concatenate(keys))

    def _overlaps(self, keys: np.ndarray) -> np.ndarray:
        """Return, for each key, the overlaps of one stored point's transformed orbitals with another's orbitals."""
        kpoints = self._crystal.states.kpoints
        symmetry = self._crystal.symmetry
        size = self._orbitals.window.size
        read = self._orbitals.stored.plane_waves
        result_inn = np.zeros((len(keys), size, size), complex)
        for i in self._monitor.track(range(len(keys))):
            source, operation, reverse, target = map(int, np.unravel_index(keys[i], self._shape))
            if (operation, reverse, target) == (self._whole.identity, 0, source):
                result_inn[i] = np.eye(size)
                continue
            vectors_gx, stored_nag = read(source)
            among_gx, own_nag = read(target)
            k, vectors_gx, phase_g = symmetry.spatial.apply(
                operation, kpoints[source], vectors_gx, np.ones(len(vectors_gx))
            )
            stored_nag = symmetry.turned(operation, stored_nag)
            if reverse and symmetry.spin_saa is not None:
                stored_nag = FLIP_AA @ stored_nag
            sign = 1 - 2 * reverse
            position_g = locate(sign * vectors_gx + np.rint(sign * k - kpoints[target]).astype(int), among_gx)
            left_nag = own_nag.take(position_g, axis=2)
            left_nag *= (position_g >= 0) * (phase_g if reverse else phase_g.conj())
            if not reverse:
                np.conjugate(left_nag, out=left_nag)
            result_inn[i] = left_nag.reshape(size, -1) @ stored_nag.reshape(size, -1).T
            result_inn[i].imag *= sign
        return result_inn

    def _unitary(self, keys: np.ndarray, raw_inn: np.ndarray) -> np.ndarray:
        """Return the nearest matrices that are unitary on each level, and zero between levels."""
        source_i = np.unravel_index(keys, self._shape)[0]
        level_in = self.level_pn[source_i]
        lost_in = self.lost_pn[source_i]
        within_inn = (level_in[:, None] == level_in[:, :, None]) & ~lost_in[:, None]
        left, _, right = np.linalg.svd(np.where(within_inn, raw_inn, np.eye(level_in.shape[1])))
        return left @ right * within_inn
