"""How much a window that cuts a degenerate level has broken the symmetry of a result."""

from itertools import combinations

import numpy as np

from parbse.crystal.group import Group
from parbse.crystal.symmetry import symmetrise
from parbse.output.result import Excitons
from parbse.states.representation import Representation
from parbse.system.distributed import DistributedSystem
from parbse.system.symmetry import has_point_group, kept_operations

FEWEST_EXCITONS = 6  # that are solved for, so that the whole lowest level is among them
MOST_EXCITONS = 24  # that are compared
# With whole symmetry, the mean of |<X_i|U_g X_j>|² over the group is 1/d within a level of d excitons, and else 0.
SAME_LEVEL = 0.1


class _WithinWindow(Representation):
    """The operations as they act within the window. They are not unitary on a level that is cut."""

    def _unitary(self, keys: np.ndarray, raw_inn: np.ndarray) -> np.ndarray:
        return raw_inn


def level_splitting(system: DistributedSystem, excitons: Excitons | None) -> float | None:
    """Return the spread, in eV, of the lowest set of excitons that the point group turns into each other.

    It is None if there is no such set. All ranks call it, with the amplitudes at their own k-points.
    """
    if excitons is None or excitons.x is None or not has_point_group(system):
        return None
    operations = kept_operations(system)
    if len(operations) < 2 or not Group(system.problem.symmetry.rotations[operations]).closed:
        return None
    representation = _WithinWindow(system.problem, system.orbitals, operations, system.local)
    ks = system.local.ks
    window = system.window
    x_skvc = excitons.x[:MOST_EXCITONS]
    overlap_gss = np.zeros((len(operations), len(x_skvc), len(x_skvc)), complex)
    for element in np.arange(len(operations))[:, None]:
        image_k = representation.images(element, ks)
        d_knn = representation.matrices(element, ks, image_k)[0]
        turned_skvc = d_knn[:, window.v, window.v].conj() @ x_skvc @ d_knn[:, window.c, window.c].mT
        there_skvc = x_skvc[:, np.searchsorted(ks, image_k[0])]
        overlap_gss[element] = np.tensordot(there_skvc.conj(), turned_skvc, ((1, 2, 3), (1, 2, 3)))
    mixed_ss = np.mean(np.abs(system.local.ranks.comm.allreduce(overlap_gss)) ** 2, axis=0) > SAME_LEVEL
    level_ss = np.linalg.matrix_power(mixed_ss | np.eye(len(mixed_ss), dtype=bool), len(mixed_ss))
    levels = (excitons.energy[np.flatnonzero(member_s)] for member_s in level_ss)
    return next((float(np.ptp(level)) for level in levels if len(level) > 1), None)


def anisotropy(system: DistributedSystem, tensors: dict[str, np.ndarray], eps: dict[str, np.ndarray]) -> float | None:
    """Return the largest relative difference of eps2 between components that symmetry makes equal, or None."""
    rotations = system.symmetry.cartesian(system.lattice)
    kept = {label: symmetrise(tensor, rotations) for label, tensor in tensors.items() if np.trace(tensor) > 0.5}
    differences = [
        np.linalg.norm((eps[a] - eps[b]).imag) / (np.linalg.norm([eps[a].imag, eps[b].imag], axis=1).max() + 1e-300)
        for a, b in combinations(kept, 2)
        if np.allclose(kept[a], kept[b], atol=1e-4)
    ]
    return float(max(differences)) if differences else None


def broken_symmetry_warning(splitting: float | None, difference: float | None) -> str | None:
    """Return a warning with those of the two measures that could be taken."""
    parts = []
    if splitting is not None:
        parts.append(f"the lowest excitons that should be degenerate are split by {1000 * splitting:.1f} meV")
    if difference is not None:
        parts.append(f"eps2 differs by {difference:.1%} between directions that should be equivalent")
    return f"because the window cuts a level, {', and '.join(parts)}." if parts else None
