"""Sparse matrices for the sectors of symmetry."""

import numpy as np
from scipy import sparse

from parbse.parallel.communicator import Communicator


def blockwise(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], pairs: int
) -> sparse.csr_array:
    """Return the sparse matrix with values[i] at each (rows[i, j], columns[i, j]). `shape` is in units of `pairs`."""
    entries = np.repeat(values, rows.shape[1]), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, shape=(shape[0] * pairs, shape[1] * pairs))


def tidied(matrix: sparse.csr_array, precision: np.dtype) -> sparse.csr_array:
    """Return the matrix without its negligible entries, in this precision and with the smallest indices."""
    matrix.data[np.abs(matrix.data) < 1e-6] = 0
    matrix.eliminate_zeros()
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    parts = matrix.data.astype(precision), matrix.indices.astype(index), matrix.indptr.astype(index)
    return sparse.csr_array(parts, shape=matrix.shape)


def range_of(gram: sparse.coo_array, label_n: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Return columns Q with Q† gram Q = 1, and the size and the label of each column's block.

    The matrix must be an integer multiple of a projector on each block. The columns ascend in size and then in label. A
    checkpoint refers to them, so they must not jump with rounding: each is an eigenvector of a fixed perturbation.
    """
    order = np.argsort(label_n, kind="stable")
    label_b, start_b, block_n, size_b = np.unique(
        label_n[order], return_index=True, return_inverse=True, return_counts=True
    )
    place_n = np.argsort(order)
    block_e = block_n[place_n[gram.row]]
    none = np.zeros(0, int)
    rows = [none]
    columns = [none]
    values = [none]
    owners = [none]
    count = 0
    for size in np.unique(size_b).tolist():
        blocks = np.flatnonzero(size_b == size)
        used_e = size_b[block_e] == size
        gram_bnn = np.zeros((len(blocks), size, size), gram.dtype)
        within = (place_n[side[used_e]] - start_b[block_e[used_e]] for side in (gram.row, gram.col))
        gram_bnn[np.searchsorted(blocks, block_e[used_e]), *within] = gram.data[used_e]
        perturbation_n, anchor_n = 1 + np.random.default_rng(0).random((2, size))
        values_bm, vectors_bnm = np.linalg.eigh((gram_bnn * perturbation_n) @ gram_bnn.conj().mT)
        b, m = np.nonzero(values_bm > 0.4)
        vectors_jn = vectors_bnm[b, :, m]
        overlap_j = vectors_jn @ anchor_n
        multiple_j = np.einsum("jn,jnm,jm->j", vectors_jn.conj(), gram_bnn[b], vectors_jn)
        values.append((vectors_jn / (np.sign(overlap_j) * np.sqrt(multiple_j.real))[:, None]).ravel())
        rows.append(order[start_b[blocks[b], None] + np.arange(size)].ravel())
        owners.append(blocks[b])
        columns.append(np.repeat(np.arange(count, count + len(b)), size))
        count += len(b)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    block_j = np.concatenate(owners)
    return sparse.csr_array(entries, shape=(len(label_n), count)), size_b[block_j], label_b[block_j]


def joined(matrix: sparse.csr_array, comm: Communicator) -> sparse.csr_array:
    """Return the block-diagonal matrix whose blocks are the ranks' matrices."""
    if comm.size == 1:
        return matrix
    rows, columns = np.transpose(comm.allgather(matrix.shape))
    indices = comm.allgatherv(matrix.indices + columns[: comm.rank].sum(dtype=int))
    ends = np.cumsum(comm.allgatherv(np.diff(matrix.indptr).astype(np.int32)), dtype=int)
    parts = comm.allgatherv(matrix.data), indices, np.append(0, ends)
    return tidied(sparse.csr_array(parts, shape=(rows.sum(), columns.sum())), matrix.dtype)
