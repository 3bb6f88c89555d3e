"""W̃_q(μ, ν) = Σ conj(Θ_μ(G) e^{-iq·r_μ}) W_q(G, G') Θ_ν(G') e^{-iq·r_ν} / (Ω N_k), and its lattice transform.

With the phases folded in, W̃ is periodic in q. Ranks compute whole matrices for their q-points and send each FFT column
to the ranks that convolve it, a bounded chunk at a time.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.embedding import Convolution
from parbse.hamiltonian.layout import CHUNK_BYTES, LANES, Layout, aligned_zeros, padded
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import chunks, rounds
from parbse.screening.interaction import Terms
from parbse.system.distributed import DistributedSystem


def assemble(
    system: DistributedSystem,
    rows: Fit,
    columns: Fit,
    layout: Layout,
    transform: Convolution,
    dtype: np.dtype,
    comm: Communicator,
) -> np.ndarray:
    """Return the real W̃(R) for the FFT columns that this rank convolves, as [column, R, (lane, ν in the column)]."""
    interaction = system.interaction
    ranks = system.local.ranks
    opposite_q = interaction.grid.opposite
    size = transform.table_rows
    parts = LANES * layout.packing
    by_tile = [layout.pairs(tile) for tile in range(ranks.tiles)]
    pairs_r = [by_tile[tile][slab] for tile, slab in zip(ranks.tile_r, ranks.slab_r, strict=True)]
    table_uqp = aligned_zeros((len(pairs_r[comm.rank]), size, parts), np.finfo(dtype).dtype)
    accumulate = compiled("accumulate", dtype)
    position_q = transform.position_q

    # The images of one stored q-point are computed together, unless that would take more than a chunk.
    sent = sum(map(len, pairs_r)) * parts * dtype.itemsize
    sides = interaction.width * (len(rows) + len(columns)) * dtype.itemsize
    together = min(max(1, CHUNK_BYTES // max(sent, sides)), len(interaction.operations.rotations))
    chunk = max(1, CHUNK_BYTES // (sent * together))
    tasks = [
        (stored, images)
        for stored, count in enumerate(np.count_nonzero(interaction.weights, axis=1).tolist())
        for images in chunks(count, together)
    ]
    terms_of = lru_cache(1)(interaction.terms)
    pairs = _ScreenedPairs(system, rows, columns, layout.packing, dtype)
    for part in comm.monitor.track(rounds(len(tasks), comm.size, comm.rank, chunk)):
        q_s = np.empty(sum(images.stop - images.start for _, images in tasks[part]), int)
        filled = 0
        w_scmj = np.zeros((len(q_s), layout.packed_columns, len(rows) + 1, layout.packing), dtype)
        for stored, images in tasks[part]:
            terms = _some(terms_of(stored), images)
            own = slice(filled, filled + len(terms.index_t))
            filled = own.stop
            q_s[own] = terms.index_t
            comm.monitor.cost.flops += pairs.fill(w_scmj[own, :, :-1], terms)
        w_spj = w_scmj.reshape(len(q_s), layout.packed_columns * (len(rows) + 1), layout.packing)
        pieces = comm.alltoallv(
            [w_spj.take(pair_ul, axis=1).reshape(len(q_s), len(pair_ul), parts) for pair_ul in pairs_r]
        )
        for sent_s, piece_sup in zip(comm.allgather(q_s), pieces, strict=True):
            accumulate(table_uqp, piece_sup, position_q[sent_s], position_q[opposite_q[sent_s]])

    comm.monitor.cost.flops += len(table_uqp) * layout.packing * transform.flops / 2
    return transform.to_lattice(table_uqp)


def _some(terms: Terms, images: slice) -> Terms:
    """Return some of the images of a stored q-point."""
    return replace(
        terms,
        index_t=terms.index_t[images],
        q_tx=terms.q_tx[images],
        vectors_tgx=terms.vectors_tgx[images],
        phase_tg=terms.phase_tg[images],
    )


class _ScreenedPairs:
    """The screened interaction between all pairs of points (μ, ν), one stored q-point at a time."""

    def __init__(self, system: DistributedSystem, rows: Fit, columns: Fit, packing: int, dtype: np.dtype) -> None:
        self._volume = system.volume
        self._vectors_gx = rows.vectors_gx
        self._dtype = dtype
        sides = ((rows, 1), (columns, packing))
        self._thetas_gm = [padded(fit.theta(rows.vectors_gx).astype(dtype), multiple) for fit, multiple in sides]
        self._points_xm = [padded(system.orbitals.mesh.points[fit.points_m].T, multiple) for fit, multiple in sides]

    def fill(self, w_tcmj: np.ndarray, terms: Terms) -> float:
        """Write half of each term's W̃_q, for column c and point ν = j within it, and return the flops.

        The term's time reverse is the other half. The operation's phases go into Θ, so that one product with the stored
        W serves all terms.
        """
        position_gt = locate(terms.vectors_tgx, self._vectors_gx).T
        turn_gt = terms.phase_tg.T.conj().astype(self._dtype)
        sides_gtm = []
        for theta_gm, points_xm in zip(self._thetas_gm, self._points_xm, strict=True):
            angle_tm = (-2 * np.pi * terms.q_tx @ points_xm).astype(turn_gt.real.dtype)
            side_gtm = theta_gm[position_gt]
            sides_gtm.append(side_gtm)
            side_gtm *= turn_gt[..., None]
            side_gtm *= np.cos(angle_tm) + 1j * np.sin(angle_tm)
        narrow = int(sides_gtm[1].size < sides_gtm[0].size)  # W is Hermitian, and may act on either
        w_gg = (terms.w_gg / (2 * self._volume)).astype(self._dtype)
        sides_gtm[narrow] = (w_gg @ sides_gtm[narrow].reshape(len(w_gg), -1)).reshape(sides_gtm[narrow].shape)
        left_tgm = sides_gtm[0].conj().swapaxes(0, 1)
        right_tng = sides_gtm[1].transpose(1, 2, 0)
        w_tcmj[:] = (right_tng @ left_tgm).reshape(*w_tcmj.shape[:2], w_tcmj.shape[3], -1).mT
        return 8.0 * len(w_gg) * (sides_gtm[narrow].size + w_tcmj.size)
