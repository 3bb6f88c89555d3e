"""Which k-points a rank holds: whole stars, so that symmetry and time reversal never lead to another rank's."""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.parallel.process_grid import ProcessGrid
from parbse.parallel.rows import Rows


@dataclass(frozen=True, eq=False)
class LocalKpoints:
    """The k-points that this rank owns, and their places among those of the ranks that share its slab."""

    ranks: ProcessGrid
    rows: Rows  # this rank's own k-points, ascending
    slab_k: np.ndarray  # those of all ranks with its slab, one rank after the other
    places: np.ndarray  # of its own among them
    most: int  # that any rank owns

    @classmethod
    def of(cls, owner_k: np.ndarray, ranks: ProcessGrid) -> "LocalKpoints":
        """Return this rank's view of a grid whose points belong to the ranks `owner_k`."""
        slab_k = np.flatnonzero((ranks.slab_r == ranks.slab)[owner_k])
        slab_k = slab_k[np.argsort(ranks.tile_r[owner_k[slab_k]], kind="stable")]
        places = np.flatnonzero(owner_k[slab_k] == ranks.comm.rank)
        return cls(ranks, Rows(slab_k[places], len(owner_k)), slab_k, places, int(np.bincount(owner_k).max()))

    @property
    def ks(self) -> np.ndarray:
        return self.rows.index


def star_owners(stored_px: np.ndarray, grid: KGrid, symmetry: Symmetry, ranks: ProcessGrid) -> np.ndarray:
    """Return the rank that owns each stored point.

    The stars are sorted by size and assigned to the ranks in alternating order, which balances the load.
    """
    if ranks.comm.size == 1:
        return np.zeros(len(stored_px), int)
    rotations = symmetry.up_to_sign().reciprocal
    image_sp = np.sort([grid.index(stored_px @ rotation.T) for rotation in (*rotations, *-rotations)], axis=0)
    _, first, star_p = np.unique(image_sp[-1], return_index=True, return_inverse=True)
    size_t = np.count_nonzero(np.diff(image_sp[:, first], axis=0, prepend=-1), axis=0)
    round_t, position_t = np.divmod(np.argsort(np.argsort(-size_t, kind="stable")), ranks.comm.size)
    order_r = np.lexsort((np.where(ranks.tile_r % 2, -ranks.slab_r, ranks.slab_r), ranks.tile_r))
    return order_r[np.where(round_t % 2, ranks.comm.size - 1 - position_t, position_t)][star_p]
