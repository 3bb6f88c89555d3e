"""Whether work that an earlier release stored for the same input is for the Hamiltonian that this one builds."""

import numpy as np

from parbse.crystal.bases import reducing
from parbse.input.settings import Settings
from parbse.response.table import DielectricTable
from parbse.screening.anisotropy import anisotropies
from parbse.screening.table_grid import TableGrid
from parbse.system.system import System


def correction_since(revision: int, settings: Settings, system: System) -> str | None:
    """What has been corrected for this input, if anything. Another cutoff shows in the fingerprint already."""
    if revision < 2 and system.interaction.lowered:
        return "screening.cutoff, which left a file's G-vectors alone,"
    if revision >= 2 or not system.direct:
        return None
    if system.orbitals.real and system.grid.opposite[0] and settings.isdf.method != "none":
        return "W on a k-grid that is shifted by half a step"
    table, screening, coulomb = system.problem.screening, settings.screening, system.interaction.coulomb
    skewed = not np.array_equal(reducing(system.lattice.reciprocal), np.eye(3))
    if screening.model != "file" or not isinstance(table, DielectricTable):
        return "the first zone of a very skewed cell" if np.abs(system.lattice.zone_neighbours).max() > 2 else None
    coarse = TableGrid(table, coulomb)
    native = coarse.grid.equals(system.grid.differences)
    if table.averaged_head is not None or (native and settings.kernel.head_shift is not None):
        return None
    if not coarse.grid.diagonal:
        return "the reading of a table with several shifts"
    if skewed and not native:
        return "the interpolation of screening in a skewed cell"
    given = screening.dielectric_constant is not None or screening.length is not None
    return "the anisotropy of the screening at q -> 0" if not given and len(anisotropies(coarse)) else None
