"""Recognising the tables from which parbse 1.0 took a wrong limit at q -> 0, so that its results are not reused."""

import numpy as np

from parbse.screening.table_grid import METALLIC, TableGrid

SAME_LIMIT = 1e-4  # a relative change of α below this moves an exciton by less than 0.1 meV


def limit_was_corrected(coarse: TableGrid) -> bool:
    """Return whether parbse 1.0 took another polarisability from the q = 0 entry of a sheet's or a chain's table.

    With a tilted field, it kept the response across the vacuum if the table had the cutoff. If the table had none, it
    screened the G-vectors across the vacuum perfectly even for a field along the material, which matters only in low
    symmetry. The entry is not used at all if the input gives the screening length or the dielectric constant.
    """
    coulomb = coarse.coulomb
    table = coarse.table
    if coulomb.dimension not in (1, 2) or table.optical is not None:
        return False
    direction, alpha = coarse.limit
    if not direction.any():
        return False
    vectors_gx = coarse.at_zero[0]
    coulomb_g = coulomb(vectors_gx)
    if coarse.rescreened:
        coulomb_g = np.where(coulomb.long_ranged(vectors_gx), METALLIC * table.coulomb(vectors_gx), coulomb_g)
    along = table.approach @ coulomb.lattice.reciprocal @ coulomb.projector
    return not np.isclose(coarse.screened_head(coulomb_g) / (along @ along), alpha, rtol=SAME_LIMIT, atol=0)
