"""The vectors that a subgroup H changes only by a sign, U_a X = χ(a) X, held on its irreducible zone.

Here U_g X = conj(d_v) X d_cᵀ at gk. If the rows μ of the fit are whole orbits of the group G, then

    W = Σ_g U_g† W_wedge U_g          W_wedge has one μ of each orbit, weighted by the orbit's size over |G|.

On a sector, all members of a coset tH give the same term. So with S, the isometry from the sector to X_kvc,

    S† W S = |H| Σ_t (U_t S)† W_wedge (U_t S)
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from parbse.hamiltonian.basis import Basis
from parbse.hamiltonian.matrices import blockwise, joined, range_of, tidied
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import chunks
from parbse.parallel.rows import Rows
from parbse.states.representation import Representation
from parbse.system.distributed import DistributedSystem

CHUNK_POINTS = 2**13  # irreducible k-points whose maps are made together


class Maps:
    """The maps U_t S for each coset t, on some whole stars of k-points."""

    def __init__(self, matrices: list[sparse.csr_array], system: DistributedSystem) -> None:
        self._matrices = matrices
        self._system = system
        self._transposed = [matrix.T for matrix in matrices]
        self.real = system.orbitals.real
        self.cosets = len(matrices)

    def expand(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        """Return U_t S x, as X_kvc."""
        matrix = self._matrices[coset]
        return (matrix @ x.astype(matrix.dtype)).reshape(-1, *self._system.shape[1:])

    def reduce(self, x_kvc: np.ndarray, coset: int = 0) -> np.ndarray:
        """Apply the adjoint of `expand`."""
        conjugate = self._transposed[coset] @ x_kvc.conj().ravel()
        return conjugate.real if self.real else conjugate.conj()


class Sector(Maps):
    """One sector on this rank's local stars. Under time reversal its vectors are real, as those of a `Basis` are."""

    def __init__(
        self, system: DistributedSystem, members: tuple[int, ...], character: np.ndarray, precision: np.dtype
    ) -> None:
        assert system.representation is not None
        self._system = system
        self._representation = system.representation
        self._whole = Basis(system)
        self.real = self._whole.real
        self.dtype = self._whole.dtype
        self.character_a = character
        self.elements_ta = system.representation.group.cosets(members)
        self._ks = _irreducible(system, system.representation, np.array(members))

        own = self._summed(self.elements_ta[0])
        coordinates = self._coordinates()
        gram = coordinates.conj().T @ own[system.entries(np.searchsorted(system.local.ks, self._ks))] @ coordinates
        columns, size_j, label_j = range_of(sparse.coo_array(gram.real if self.real else gram), self._blocks())
        columns = coordinates @ columns / np.sqrt(len(members))
        others = (self._summed(elements) for elements in self.elements_ta[1:])
        super().__init__([tidied(summed @ columns, precision) for group in ([own], others) for summed in group], system)
        self.rows = _numbered(size_j * system.grid.size + label_j // self._radix**2, system.local.ranks.comm)
        self.dimension = self.rows.length
        weights = abs(self._matrices[0]).astype(float).power(2)
        self.transitions = system.transitions(system.local.ks) @ weights / weights.sum(axis=0)

    @cached_property
    def slab(self) -> Maps:
        """Return the maps for the joined entries of all ranks that have this rank's slab. All ranks ask together."""
        across = self._system.local.ranks.across
        return Maps([joined(matrix, across) for matrix in self._matrices], self._system)

    def to_whole(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        """Return U_t S x as a vector of the whole `Basis`."""
        return self._whole.reduce(self.expand(x, coset)).astype(self.dtype)

    def from_whole(self, x: np.ndarray) -> np.ndarray:
        """Return the projection of a vector of the whole `Basis` on the sector."""
        return self.reduce(self._whole.expand(x)).astype(self.dtype)

    @property
    def _radix(self) -> int:
        return self._system.window.size + 1

    def _summed(self, elements: np.ndarray) -> sparse.csr_array:
        """Return Σ_a χ(a) U_ta, acting on the irreducible points. It is built in chunks, to save memory."""
        parts = list(chunks(len(self._ks), CHUNK_POINTS)) or [slice(0)]
        return sparse.hstack([self._summed_at(elements, self._ks[part]).tocsc() for part in parts]).tocsr()

    def _summed_at(self, elements: np.ndarray, ks: np.ndarray) -> sparse.csr_array:
        representation = self._representation
        _, valence, conduction = self._system.shape
        image_ak = representation.images(elements, ks)
        own_k = self._system.local.ks
        d_aknn = representation.matrices(elements, ks, image_ak)
        count = image_ak.size
        image_ak = np.searchsorted(own_k, image_ak)
        size = len(own_k)
        pairs = valence * conduction
        # U is the product of one factor for each side of the gap, with the index (a, k, v, c) between them.
        d_ivv = d_aknn[..., :valence, :valence].reshape(count, valence, valence)
        i, new, old = np.nonzero(np.abs(d_ivv) > 1e-6)
        values = d_ivv[i, new, old].conj() * self.character_a[i // len(ks)]
        c = np.arange(conduction)
        rows = (image_ak.ravel()[i] * valence + new)[:, None] * conduction + c
        columns = (i * valence + old)[:, None] * conduction + c
        holes = blockwise(values, rows, columns, (size, count), pairs)

        d_icc = d_aknn[..., valence:, valence:].reshape(count, conduction, conduction)
        i, new, old = np.nonzero(np.abs(d_icc) > 1e-6)
        v = np.arange(valence) * conduction
        rows = (i * pairs + new)[:, None] + v
        columns = (i % len(ks) * pairs + old)[:, None] + v
        return holes @ blockwise(d_icc[i, new, old], rows, columns, (count, len(ks)), pairs)

    def _coordinates(self) -> sparse.csr_array:
        """Return the matrix of `Basis.expand` on the irreducible points."""
        own = sparse.eye_array(len(self._ks), format="csr")
        if self.real:
            opposite = own[np.searchsorted(self._ks, self._system.grid.opposite[self._ks])]
            own = (0.5 + 0.5j) * own + (0.5 - 0.5j) * opposite
        return sparse.kron(own, sparse.diags_array(1.0 - self._system.window.flipped_vc.ravel()), format="csr")

    def _blocks(self) -> np.ndarray:
        """Return a label for each entry, the same for those that symmetry may mix: one pair of levels, at k and -k."""
        system = self._system
        window = system.window
        level_kn = self._representation.level_pn[system.orbitals.unfolding.parent[self._ks]]
        first_k = np.minimum(self._ks, system.grid.opposite[self._ks]) if self.real else self._ks
        radix = self._radix
        return (
            (first_k[:, None, None] * radix + level_kn[:, window.v, None]) * radix + level_kn[:, None, window.c]
        ).ravel()


def _irreducible(system: DistributedSystem, representation: Representation, members: np.ndarray) -> np.ndarray:
    """Return the first point of each local star, and under time reversal its opposite too."""
    ks = system.local.ks
    opposite_k = system.grid.opposite
    for member in members:
        (image_k,) = representation.images(member[None], ks)
        ks = ks[ks <= (np.minimum(image_k, opposite_k[image_k]) if system.orbitals.real else image_k)]
    return np.union1d(ks, opposite_k[ks]) if system.orbitals.real else ks


def _numbered(key_j: np.ndarray, comm: Communicator) -> Rows:
    """Return the places of this rank's ascending keys among those of all ranks. No two ranks have the same key."""
    own, first, run_j, count = np.unique(key_j, return_index=True, return_inverse=True, return_counts=True)
    keys, counts = comm.allgatherv(np.column_stack([own, count])).T
    order = np.argsort(keys)
    start = (np.cumsum(counts[order]) - counts[order])[np.searchsorted(keys[order], own)]
    return Rows((start - first)[run_j] + np.arange(len(key_j)), int(counts.sum()))
