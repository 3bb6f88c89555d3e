"""W from a table of ε⁻¹, on the table's own q-grid or on another."""

import numpy as np

from parbse.crystal.lattice import KGrid
from parbse.errors import InputError
from parbse.screening.interaction import Interaction
from parbse.screening.interpolation import DielectricInterpolation
from parbse.screening.small_q import SmallQ
from parbse.screening.table import DielectricTable, TableGrid


def tabulated_interaction(table: DielectricTable, grid: KGrid, limit_xx: np.ndarray | None) -> Interaction:
    """`limit_xx`, if given, replaces the table's dielectric tensor (bulk) or screening length (sheet)."""
    coarse, coulomb, q_grid = TableGrid(table), table.coulomb, grid.differences
    native = coarse.grid == q_grid
    if table.averaged_head is not None and (not native or limit_xx is not None):
        raise InputError(
            f"{table.name} holds a head of W that was averaged over the cells of its own {coarse.grid} grid, "
            f"so it serves neither another grid (the orbitals have {grid}) nor another dielectric constant. "
            "Use screening from the grid of the orbitals as it is, or screening.model."
        )
    zero_vectors, zero_matrix = coarse.at_zero
    if table.averaged_head is not None:
        head = table.averaged_head
    else:
        small_q = SmallQ(coarse, limit_xx, refine=not native)
        head = small_q.head(q_grid)

    if native:
        qpoints, vectors, symmetry = coarse.qpoints, table.vectors, table.symmetry
    else:
        interpolation = DielectricInterpolation(coarse, small_q)
        vectors, symmetry = zero_vectors, table.symmetry.preserving(q_grid)
        qpoints = coulomb.lattice.shortest(symmetry.irreducible(q_grid))

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        q = qpoints[index]
        if not q.any():
            vectors_gx, inverse_gg = zero_vectors, zero_matrix
        elif native:
            vectors_gx, inverse_gg = coarse.read(index)
        else:
            vectors_gx, inverse_gg = zero_vectors, interpolation(q)
        root_g = np.sqrt(coulomb(q + vectors_gx))  # zero at q + G = 0, which clears the head and wings
        return vectors_gx, root_g[:, None] * inverse_gg * root_g

    return Interaction(
        lattice=coulomb.lattice,
        grid=q_grid,
        exchange_vectors=zero_vectors,
        exchange_g=coulomb(zero_vectors),
        qpoints=qpoints,
        stored_vectors=vectors,
        read=read,
        symmetry=symmetry,
        head=head,
        slab=coulomb.slab,
    )
