"""W from a table of ε⁻¹, on the table's own q-grid or on another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.kpoints.unfolding import irreducible, preserving
from parbse.kpoints.wedge import into_wedge
from parbse.screening.interaction import Interaction, Limit
from parbse.screening.interpolation import DielectricInterpolation
from parbse.screening.limit import table_limit
from parbse.screening.short_range import ShortRange
from parbse.screening.small_q import SmallQ
from parbse.screening.table_grid import TableGrid


def tabulated_interaction(
    coarse: TableGrid, grid: KGrid, given: Limit | None, dipoles: Callable[[], np.ndarray], head_is_given: bool = False
) -> Interaction:
    """Return V and W for a k-grid from a table, which is interpolated if its q-grid is another.

    `given` replaces the table's limit at q -> 0. `dipoles` returns the polarisability without local fields, and is
    called only if that is needed.
    """
    table = coarse.table
    coulomb = coarse.coulomb
    q_grid = grid.differences
    native = coarse.grid.equals(q_grid.whole)
    head_error = 0.0
    if table.averaged_head is not None and not (coarse.rescreened and coulomb.dimension):
        if not native or given is not None or coarse.rescreened:
            raise InputError(
                f"{table.name} holds a head of W that was averaged over the cells of its own {coarse.grid} grid, so "
                f"it serves no other grid (the orbitals have {grid}), dielectric constant or cutoff. Use screening "
                'from the grid of the orbitals as it is, with kernel.truncation = "none", or screening.model.'
            )
        head = table.averaged_head
        limit = Limit(None, f"{table.name} holds the averaged head of W itself")
    elif coulomb.dimension == 0:
        head = coulomb.at_origin()
        limit = Limit(None, "a molecule screens nothing at long distances")
    else:
        try:
            limit = given or table_limit(coarse, native, dipoles)
            small_q = SmallQ(coarse, limit.tensor)
            head = small_q.head(q_grid)
            head_error = small_q.head_error(q_grid)
        except InputError:
            if not (native and head_is_given):
                raise
            head = 0.0
            limit = Limit(None, "kernel.head_shift is given")

    zero_vectors, zero_matrix = coarse.at_zero
    short_range = None
    if native:
        qpoints = coarse.grid.stored
        vectors = table.vectors
        symmetry = table.symmetry
    elif coulomb.dimension == 0:
        qpoints = np.zeros((1, 3))
        vectors = zero_vectors
        symmetry = table.symmetry
    else:
        interpolation = DielectricInterpolation(coarse, small_q)
        vectors = zero_vectors
        symmetry = preserving(table.symmetry, q_grid)
        # A compact wedge needs few of the table's points, and neighbours in this order share them.
        qpoints = into_wedge(irreducible(symmetry, q_grid), coulomb.lattice, symmetry.up_to_sign())
        qpoints = qpoints[np.lexsort(np.floor(qpoints @ np.linalg.inv(coarse.grid.steps) + 1e-6).T)]
        short_range = ShortRange(interpolation, vectors, qpoints)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        q = qpoints[index]
        if not q.any():
            vectors_gx = zero_vectors
            inverse_gg = zero_matrix
        elif native:
            vectors_gx, inverse_gg = coarse.read(index)
        else:
            return zero_vectors, interpolation.screened(q)
        root_g = np.sqrt(coulomb(q + vectors_gx))  # zero at q + G = 0, which clears the head and wings
        return vectors_gx, root_g[:, None] * inverse_gg * root_g

    again = coarse.rescreened and table.optical is None
    return Interaction(
        coulomb=coulomb,
        grid=q_grid,
        exchange_vectors=zero_vectors,
        exchange_g=coulomb(zero_vectors),
        qpoints=qpoints,
        stored_vectors=vectors,
        width=len(zero_vectors),
        read=read,
        symmetry=symmetry,
        head=head,
        limit=limit,
        head_error=head_error,
        short_range=short_range,
        warnings=(*table.warnings, *coarse.warnings()),
        notes=(f"{table.name} was made without that cutoff, and is screened again",) * again,
    )


def lowered(interaction: Interaction, radius: float) -> Interaction:
    """Return V and W on the G-vectors within `radius`. W's elements keep the local fields of those beyond."""
    lattice = interaction.lattice
    exchange_gx = interaction.exchange_vectors
    if np.all(kept_g := lattice.length(exchange_gx).round(9) <= radius):
        return interaction
    shifts_ix = np.rint(interaction.qpoints - interaction.shortest).astype(int)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        vectors_gx, w_gg = interaction.read(index)
        used = np.flatnonzero(locate(vectors_gx + shifts_ix[index], exchange_gx[kept_g]) >= 0)
        return (
            (vectors_gx[used], w_gg[np.ix_(used, used)]) if len(used) else (-shifts_ix[index, None], np.zeros((1, 1)))
        )

    stored_gx = (exchange_gx[kept_g] - np.unique(shifts_ix, axis=0)[:, None]).reshape(-1, 3)
    return replace(
        interaction,
        exchange_vectors=exchange_gx[kept_g],
        exchange_g=interaction.exchange_g[kept_g],
        stored_vectors=np.unique(stored_gx, axis=0),
        width=int(kept_g.sum()),
        read=read,
        notes=(*interaction.notes, f"screening.cutoff keeps {kept_g.sum()} of the file's {len(kept_g)} G-vectors"),
        lowered=True,
    )
