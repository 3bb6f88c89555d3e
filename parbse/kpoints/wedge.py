"""The irreducible wedge: of all images of a k-point, the one that a basis must serve."""

import numpy as np

from parbse.crystal.lattice import Lattice, as_shape, cells
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.kpoints.patch import Patch
from parbse.kpoints.unfolding import irreducible

GENERIC = np.array([0.83, 0.47, 0.3])  # a direction on no mirror plane of any usual cell
OUTLINE_SIDES = (1, 48, 48, 24)  # by the number of sampled axes; these grids hold the corners of the usual zones
OUTLINE_POINTS = 500


def into_wedge(
    kpoints: np.ndarray, lattice: Lattice, symmetry: Symmetry, centre: np.ndarray | None = None
) -> np.ndarray:
    """Return each point's image in the first zone that lies furthest along one fixed direction.

    These images form a convex wedge.

    With a `centre`, the image nearest to it is taken, and the fixed direction only breaks ties.
    """
    origin = np.zeros(3) if centre is None else centre
    along = lattice.reciprocal @ GENERIC
    result = np.empty_like(kpoints)
    best = np.full(len(kpoints), np.inf)
    start = lattice.shortest(kpoints)
    for rotation in np.concatenate([symmetry.reciprocal, -symmetry.reciprocal]):
        offset = start @ rotation.T if centre is None else lattice.shortest(start @ rotation.T - origin)
        score = lattice.length(offset).round(7) - 1e-4 * offset @ along
        better = score < best - 1e-12
        result[better] = origin + offset[better]
        best[better] = score[better]
    return result


def spread(points: np.ndarray, count: int, lattice: Lattice, avoiding: np.ndarray) -> np.ndarray:
    """Return the indices of `count` points, each as far as possible from those before it and from `avoiding`."""
    # Symmetry makes exact ties, which rounding would break differently from machine to machine.
    tilt_p = 1 + 1e-4 * np.random.default_rng(0).random(len(points))
    distance_p = lattice.length(points[:, None] - avoiding).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and distance_p.max() > 1e-9:
        chosen.append(int(np.argmax(np.minimum(distance_p, 1e9) * tilt_p)))
        distance_p = np.minimum(distance_p, lattice.length(points - points[chosen[-1]]))
    return np.array(chosen, int)


def outline(lattice: Lattice, symmetry: Symmetry, grid: KGrid) -> np.ndarray:
    """Return points spread over the wedge, or over its part in a patch. They do not depend on how fine the grid is."""
    sampled = np.greater(grid.shape, 1)
    if isinstance(grid, Patch):
        extent = grid.radius * np.linalg.norm(lattice.vectors, axis=1) / (2 * np.pi) * sampled
        offsets = (cells(as_shape(1 + 16 * sampled)) / 8 - 1) * extent
        offsets = offsets[(length := lattice.length(offsets)) < 1.2 * grid.radius]
        offsets *= grid.radius / np.maximum(length[length < 1.2 * grid.radius, None], grid.radius)
        points = np.where(sampled, grid.centres_vx[0] + offsets, grid.points[0])
    else:
        side = OUTLINE_SIDES[np.count_nonzero(sampled)]
        points = irreducible(symmetry, KGrid(as_shape(np.where(sampled, side, 1)), tuple(grid.shift * ~sampled)))
    points = into_wedge(points, lattice, symmetry, centre_of(grid))
    return points[spread(points, OUTLINE_POINTS, lattice, points[:0])]


def centre_of(grid: KGrid) -> np.ndarray | None:
    """Return the first centre of a patch, or None for a whole grid."""
    return grid.centres_vx[0] if isinstance(grid, Patch) else None
