"""Mulliken's names for the irreducible representations of a point group, from their characters."""

import warnings
from itertools import permutations

import numpy as np

ORDERS = {3: 1, -1: 2, 0: 3, 1: 4, 2: 6}  # of a proper rotation, by its trace


def point_group(rotations: np.ndarray) -> str:
    """Return the Hermann-Mauguin symbol of a group of reduced rotations."""
    from spglib import get_pointgroup

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of spglib's own error handling
        found = get_pointgroup(rotations)
    return found[0].strip() if found else ""


def mulliken_label(rotations: np.ndarray, character_s: np.ndarray) -> str:
    """Return a name such as "T1u" or "E'", for Cartesian rotations and a real representation's character at each.

    Where the name depends on a choice of axes, the nearest to x, y and z are taken.
    """
    sign_s = np.rint(np.linalg.det(rotations))
    proper = rotations * sign_s[:, None, None]
    order_s = np.array([ORDERS[round(trace)] for trace in np.trace(proper, axis1=1, axis2=2)])
    axis_sx = np.linalg.eigh(proper + proper.mT)[1][..., -1]  # of a mirror, its normal
    turns_s = sign_s > 0
    mirrors_s = ~turns_s & (order_s == 2)
    dimension = round(character_s[turns_s & (order_s == 1)][0])

    def mark(among_s: np.ndarray, kept: str, reversed_: str) -> str:
        """Return one of two marks by the character's sign at the first of some operations, or none if there is none."""
        return (kept if character_s[among_s][0] > 0 else reversed_) if among_s.any() else ""

    parity = mark(~turns_s & (order_s == 1), "g", "u")
    if np.count_nonzero(turns_s & (order_s == 3)) == 8:  # cubic
        fourfold_s = (order_s == 4) & (turns_s if parity else True)
        return "AET"[dimension - 1] + mark(fourfold_s, "1", "2") * (dimension != 2) + parity
    highest = int(order_s[turns_s].max())
    if highest == 1:
        return "A" + (parity or mark(mirrors_s, "'", "''"))
    principal_s = order_s == 4 if highest == 2 and 4 in order_s else turns_s & (order_s == highest)
    if highest == 2 and np.count_nonzero(principal_s) == 3:  # three twofold axes, none of which is special
        return _orthorhombic(axis_sx[principal_s], character_s[principal_s]) + parity
    axis = axis_sx[principal_s][0]
    across_s = np.abs(axis_sx @ axis) < 0.1
    parity = parity or mark(mirrors_s & ~across_s, "'", "''")
    if dimension == 2:
        return "E" + mark(principal_s, "1", "2") * (highest == 6) + parity
    nearness_s = np.abs(axis_sx[:, int(abs(axis[0]) > 0.9)]).round(3)
    if not (second_s := turns_s & (order_s == 2) & across_s).any():
        second_s = mirrors_s & across_s
        nearness_s = -nearness_s  # a mirror holds the axis that its normal is furthest from
    second_s &= nearness_s == nearness_s.max(where=second_s, initial=-1)
    return mark(principal_s, "A", "B") + mark(second_s, "1", "2") + parity


def _orthorhombic(axis_ix: np.ndarray, character_i: np.ndarray) -> str:
    """Return A if all three twofold rotations keep the state, or B1, B2 or B3 if only that about z, y or x does."""
    if np.all(character_i > 0):
        return "A"
    nearest_i = max(permutations(range(3)), key=lambda order: np.abs(axis_ix[range(3), order]).sum().round(3))
    return f"B{3 - nearest_i[int(np.argmax(character_i))]}"
