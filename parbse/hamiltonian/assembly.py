"""W̃_q(μ, ν) = Σ conj(Θ_μ(G) e^{-iq·r_μ}) W_q(G, G') Θ_ν(G') e^{-iq·r_ν} / (Ω N_k), and its lattice transform.

With the phases folded in, W̃ is periodic in q. Ranks compute whole matrices for their q-points and send
each block to its owner, a bounded chunk at a time.
"""

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.embedding import Convolution
from parbse.hamiltonian.layout import CHUNK_BYTES, LANES, Layout, aligned_zeros, padded
from parbse.isdf.fit import Fit
from parbse.parallel.partition import rounds
from parbse.parallel.team import Team
from parbse.screening.interaction import Terms
from parbse.system import System


def assemble(system: System, rows: Fit, columns: Fit, layout: Layout, transform: Convolution, team: Team) -> np.ndarray:
    """This rank's part of the real W̃(R), as [block, column, (R, lane, ν within the column)]."""
    interaction, dtype = system.interaction, transform.buffer_tkl.dtype
    opposite_q, size, parts = interaction.grid.opposite, transform.table_rows, LANES * layout.packing
    my_blocks, my_columns = map(len, layout.tiles[team.rank])
    table_btqp = aligned_zeros((my_blocks, my_columns, size, parts), transform.buffer_tkl.real.dtype)
    blocks, width = -(-len(rows) // LANES), -(-len(columns) // layout.packing)
    accumulate, position_q = compiled("accumulate", dtype), transform.position_q

    vectors = interaction.width
    per_term = (blocks * width * parts + 4 * vectors * (vectors + len(rows))) * dtype.itemsize
    chunk = max(1, CHUNK_BYTES // (per_term * len(interaction.operations.rotations)))
    needed = np.flatnonzero(interaction.weights.any(axis=1))  # a patch leaves some out
    for part in team.monitor.track(rounds(len(needed), team.size, team.rank, chunk)):
        q_s, w_stbp = np.zeros(0, int), np.zeros((0, width, blocks, parts), dtype)
        if part.stop > part.start:
            terms = Terms.joined([interaction.terms(stored) for stored in needed[part]])
            q_s, w_stbp = terms.index_t, _screened_pairs(system, terms, rows, columns, layout.packing, dtype, team)
        pieces = team.exchange([w_stbp[:, t.start : t.stop, b.start : b.stop] for b, t in layout.tiles])
        for sent_s, piece_stbp in zip(team.exchange([q_s] * team.size), pieces, strict=True):
            accumulate(table_btqp, piece_stbp, position_q[sent_s], position_q[opposite_q[sent_s]])

    for table_qp in table_btqp.reshape(-1, size, parts):
        for start in range(0, parts, LANES):
            transform.to_lattice(table_qp[:, start : start + LANES])
    team.monitor.cost.flops += my_blocks * my_columns * layout.packing * transform.flops / 2
    return table_btqp.reshape(my_blocks, my_columns, size * parts)


def _screened_pairs(
    system: System, terms: Terms, rows: Fit, columns: Fit, packing: int, dtype: np.dtype, team: Team
) -> np.ndarray:
    """Half of each term's W̃_q as [term, column, block, (lane, ν)]. Its time reverse is the other half."""

    def with_phases(fit: Fit, multiple: int) -> np.ndarray:
        angle_sm = (-2 * np.pi * terms.q_tx @ system.orbitals.mesh.points[fit.points_m].T).astype(np.finfo(dtype).dtype)
        theta_sgm = padded(fit.theta_gm.astype(dtype), multiple)[locate(terms.vectors_tgx, fit.vectors_gx)]
        theta_sgm *= padded(np.cos(angle_sm) + 1j * np.sin(angle_sm), multiple)[:, None]
        return theta_sgm

    left_sgm = with_phases(rows, LANES).conj()
    right_sng = (terms.w_tgg.astype(dtype) @ with_phases(columns, packing)).mT / (2 * system.volume)
    count, width = len(right_sng), right_sng.shape[1] // packing
    w_stmj = np.empty((count, width, left_sgm.shape[2], packing), dtype)
    for j in range(packing):
        w_stmj[..., j] = np.ascontiguousarray(right_sng[:, j::packing]) @ left_sgm
    team.monitor.cost.flops += 8 * right_sng.size * (left_sgm.shape[1] + left_sgm.shape[2])
    return w_stmj.reshape(count, width, -1, LANES * packing)
