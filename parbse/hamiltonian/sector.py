"""The vectors that a subgroup H changes only by a sign, U_a X = χ(a) X, held on its irreducible zone.

Here U_g X = conj(d_v) X d_cᵀ at gk. If the rows μ of the fit are whole orbits of the group G, then

    W = Σ_g U_g† W_wedge U_g          W_wedge has one μ of each orbit, weighted by the orbit's size over |G|.

On a sector, all members of a coset tH give the same term. So with S, the isometry from the sector to X_kvc,

    S† W S = |H| Σ_t (U_t S)† W_wedge (U_t S)
"""

import numpy as np
from scipy import sparse

from parbse.crystal.representation import Representation
from parbse.hamiltonian.basis import Basis
from parbse.system import System


class Sector:
    """Under time reversal its vectors are real, as those of a `Basis` are. All ranks make it together."""

    def __init__(self, system: System, members: tuple[int, ...], character: np.ndarray, precision: np.dtype) -> None:
        assert system.representation is not None
        self._system, self._representation, self._whole = system, system.representation, Basis(system)
        self.real, self.dtype, self.character_a = self._whole.real, self._whole.dtype, character
        self.elements_ta = system.representation.group.cosets(members)
        self._ks = _irreducible(system, system.representation, np.array(members))

        own = self._summed(self.elements_ta[0])
        entries = (self._ks[:, None] * (pairs := system.dimension // system.grid.size) + np.arange(pairs)).ravel()
        coordinates = self._coordinates()
        gram = coordinates.conj().T @ own[entries] @ coordinates
        columns = _range(sparse.coo_array(gram.real if self.real else gram), self._blocks())
        columns = coordinates @ columns / np.sqrt(len(members))
        others = (self._summed(elements) for elements in self.elements_ta[1:])
        self._maps = [_tidied(summed @ columns, precision) for group in ([own], others) for summed in group]
        self.dimension = columns.shape[1]
        weights = abs(self._maps[0]).astype(float).power(2)
        self.transitions = system.transitions() @ weights / weights.sum(axis=0)

    @property
    def cosets(self) -> int:
        return len(self._maps)

    def expand(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        """U_t S x, as X_kvc."""
        matrix = self._maps[coset]
        return (matrix @ x.astype(matrix.dtype)).reshape(self._system.shape)

    def reduce(self, x_kvc: np.ndarray, coset: int = 0) -> np.ndarray:
        """The adjoint of `expand`."""
        conjugate = self._maps[coset].T @ x_kvc.conj().ravel()
        return conjugate.real if self.real else conjugate.conj()

    def to_whole(self, x: np.ndarray, coset: int = 0) -> np.ndarray:
        return self._whole.reduce(self.expand(x, coset)).astype(self.dtype)

    def from_whole(self, x: np.ndarray) -> np.ndarray:
        return self.reduce(self._whole.expand(x)).astype(self.dtype)

    def _summed(self, elements: np.ndarray) -> sparse.csr_array:
        """Σ_a χ(a) U_ta, on the irreducible points."""
        representation, (size, valence, conduction) = self._representation, self._system.shape
        image_ak = representation.images(elements, self._ks)
        d_aknn, count = representation.matrices(elements, self._ks, image_ak), image_ak.size
        # U is the product of one factor for each side of the gap, with the index (a, k, v, c) between them.
        i, new, old = np.nonzero(
            np.abs(d_ivv := d_aknn[..., :valence, :valence].reshape(count, valence, valence)) > 1e-6
        )
        values, c = d_ivv[i, new, old].conj() * self.character_a[i // len(self._ks)], np.arange(conduction)
        rows, columns = ((k * valence + v)[:, None] * conduction + c for k, v in ((image_ak.ravel()[i], new), (i, old)))
        holes = _matrix(values, rows, columns, (size, count), valence * conduction)
        i, new, old = np.nonzero(np.abs(d_icc := d_aknn[..., valence:, valence:].reshape(count, conduction, -1)) > 1e-6)
        v = np.arange(valence) * conduction
        rows, columns = ((k * valence * conduction + c)[:, None] + v for k, c in ((i, new), (i % len(self._ks), old)))
        return holes @ _matrix(d_icc[i, new, old], rows, columns, (count, len(self._ks)), valence * conduction)

    def _coordinates(self) -> sparse.csr_array:
        """`Basis.expand`, on the irreducible points."""
        own = sparse.eye_array(len(self._ks), format="csr")
        if self.real:
            opposite = own[np.searchsorted(self._ks, self._system.grid.opposite[self._ks])]
            own = (0.5 + 0.5j) * own + (0.5 - 0.5j) * opposite
        return sparse.kron(own, sparse.eye_array(self._system.dimension // self._system.grid.size), format="csr")

    def _blocks(self) -> np.ndarray:
        """A label for each entry, the same for those that symmetry may mix: one pair of levels, at k and -k."""
        system, window = self._system, self._system.window
        level_kn = self._representation.level_pn[system.orbitals.unfolding.parent[self._ks]]
        first_k = np.minimum(self._ks, system.grid.opposite[self._ks]) if self.real else self._ks
        radix = window.size + 1
        return (
            (first_k[:, None, None] * radix + level_kn[:, window.v, None]) * radix + level_kn[:, None, window.c]
        ).ravel()


def _irreducible(system: System, representation: Representation, members: np.ndarray) -> np.ndarray:
    """The first point of each star, and under time reversal its opposite too."""
    ks, opposite_k = np.arange(system.grid.size), system.grid.opposite
    for member in members:
        (image_k,) = representation.images(member[None], ks)
        ks = ks[ks <= (np.minimum(image_k, opposite_k[image_k]) if system.orbitals.real else image_k)]
    return np.union1d(ks, opposite_k[ks]) if system.orbitals.real else ks


def _matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], pairs: int
) -> sparse.csr_array:
    entries = np.repeat(values, rows.shape[1]), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, shape=(shape[0] * pairs, shape[1] * pairs))


def _tidied(matrix: sparse.csr_array, precision: np.dtype) -> sparse.csr_array:
    matrix.data[np.abs(matrix.data) < 1e-6] = 0
    matrix.eliminate_zeros()
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    parts = matrix.data.astype(precision), matrix.indices.astype(index), matrix.indptr.astype(index)
    return sparse.csr_array(parts, shape=matrix.shape)


def _range(gram: sparse.coo_array, label_n: np.ndarray) -> sparse.csr_array:
    """Columns Q with Q† gram Q = 1, for a matrix that is a whole multiple of a projector on each block.

    A checkpoint refers to them, so they must not jump with rounding: each is an eigenvector of a fixed tilt.
    """
    order = np.argsort(label_n, kind="stable")
    _, start_b, block_n, size_b = np.unique(label_n[order], return_index=True, return_inverse=True, return_counts=True)
    place_n = np.argsort(order)
    block_e = block_n[place_n[gram.row]]
    rows, columns, values, count = [], [], [], 0
    for size in np.unique(size_b).tolist():
        blocks, used_e = np.flatnonzero(size_b == size), size_b[block_e] == size
        gram_bnn = np.zeros((len(blocks), size, size), gram.dtype)
        within = (place_n[side[used_e]] - start_b[block_e[used_e]] for side in (gram.row, gram.col))
        gram_bnn[np.searchsorted(blocks, block_e[used_e]), *within] = gram.data[used_e]
        tilt_n, anchor_n = 1 + np.random.default_rng(0).random((2, size))
        tilted_bm, vectors_bnm = np.linalg.eigh((gram_bnn * tilt_n) @ gram_bnn.conj().mT)
        b, m = np.nonzero(tilted_bm > 0.4)
        vectors_jn = vectors_bnm[b, :, m]
        overlap_j, multiple_j = (
            vectors_jn @ anchor_n,
            np.einsum("jn,jnm,jm->j", vectors_jn.conj(), gram_bnn[b], vectors_jn),
        )
        values.append((vectors_jn / (np.sign(overlap_j) * np.sqrt(multiple_j.real))[:, None]).ravel())
        rows.append(order[start_b[blocks[b], None] + np.arange(size)].ravel())
        columns.append(np.repeat(np.arange(count, count := count + len(b)), size))
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(label_n), count))
