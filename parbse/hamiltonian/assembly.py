"""The table of W̃ in lattice space.

Ranks compute whole matrices W̃_q for their q-points and send each FFT column to the ranks that convolve it, a bounded
chunk at a time.
"""

import numpy as np

from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.embedding import Convolution
from parbse.hamiltonian.layout import LANES, Layout, aligned_zeros
from parbse.hamiltonian.pairs import ScreenedPairs
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import rounds
from parbse.system.distributed import DistributedSystem


def assemble(
    system: DistributedSystem,
    pairs: ScreenedPairs,
    layout: Layout,
    transform: Convolution,
    dtype: np.dtype,
    comm: Communicator,
) -> np.ndarray:
    """Return the real W̃(R) for the FFT columns that this rank convolves, as [column, R, (lane, ν in the column)]."""
    ranks = system.local.ranks
    opposite_q = system.interaction.grid.opposite
    by_tile = [layout.pairs(tile) for tile in range(ranks.tiles)]
    pairs_r = [by_tile[tile][slab] for tile, slab in zip(ranks.tile_r, ranks.slab_r, strict=True)]
    shape = (len(pairs_r[comm.rank]), transform.table_rows, LANES * layout.packing)
    table_uqp = aligned_zeros(shape, np.finfo(dtype).dtype)
    accumulate = compiled("accumulate", dtype)
    position_q = transform.position_q

    tasks, chunk = pairs.tasks(sum(pair_up.size for pair_up in pairs_r))
    for part in comm.monitor.track(rounds(len(tasks), comm.size, comm.rank, chunk)):
        q_s, w_snm = pairs(tasks[part])
        w_sp = w_snm.reshape(len(q_s), w_snm.shape[1] * w_snm.shape[2])
        pieces = comm.alltoallv([w_sp.take(pair_up, axis=1) for pair_up in pairs_r])
        for sent_s, piece_sup in zip(comm.allgather(q_s), pieces, strict=True):
            accumulate(table_uqp, piece_sup, position_q[sent_s], position_q[opposite_q[sent_s]])

    comm.monitor.cost.flops += pairs.flops + len(table_uqp) * layout.packing * transform.flops / 2
    return transform.to_lattice(table_uqp)
