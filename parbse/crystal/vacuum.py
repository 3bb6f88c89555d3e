"""Whether a cell holds a bulk crystal, or a sheet, a chain or a molecule with vacuum around it."""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.bases import neighbours, orthogonal, reducing, spanning
from parbse.crystal.lattice import Lattice

VACUUM = 9.0  # bohr between atoms. Neighbours in van der Waals solids are closer: 8.2 in xenon, 6.3 in graphite
CLOUD = 2.0  # bohr, about how far beyond its atoms a crystal's valence density stays above its mean


@dataclass(frozen=True, eq=False)
class Material:
    """The connected matter in a cell, and the directions in which it is periodic."""

    periodic: np.ndarray  # the lattice vectors along which it extends, as integer rows
    points: np.ndarray  # reduced, moved by lattice vectors so that they are connected
    overhang: float = 0.0  # bohr by which the points extend beyond the atoms

    @classmethod
    def of_atoms(cls, lattice: Lattice) -> "Material":
        """Find the material from the positions of the atoms."""
        return cls(*_connected(lattice, lattice.positions, VACUUM))

    @classmethod
    def of_density(cls, lattice: Lattice, points: np.ndarray) -> "Material":
        """Find the material from points of high valence density. Without any, the cell counts as a bulk crystal."""
        if not len(points):
            return cls(np.eye(3, dtype=int), points)
        return cls(*_connected(lattice, points, VACUUM - 2 * CLOUD), CLOUD)


def _connected(lattice: Lattice, positions: np.ndarray, link: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the periodic directions of the points, and the points moved by lattice vectors so as to be connected.

    Points closer than `link` are neighbours. A path of neighbours from a point to one of its images shows a period.
    """
    change = reducing(lattice.vectors)
    vectors = change @ lattice.vectors
    images = neighbours(3)
    placed_px = positions @ np.linalg.inv(change)
    seen_p = np.zeros(len(positions), bool)
    periods = np.zeros((0, 3), int)

    def images_around(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves_pix = images - np.rint(placed_px - centre).astype(int)[:, None]
        return moves_pix, np.linalg.norm((placed_px[:, None] + moves_pix - centre) @ vectors, axis=-1)

    while not seen_p.all() and len(periods) < 3:
        start = int(np.argmin(seen_p))
        moves_pix, distance_pi = images_around(placed_px[0])  # a separate piece goes next to the first
        placed_px[start] += moves_pix[start, np.argmin(distance_pi[start])]
        seen_p[start] = True
        waiting = [start]
        while waiting and len(periods) < 3:
            moves_pix, distance_pi = images_around(placed_px[waiting.pop()])
            periods = spanning(np.vstack([periods, moves_pix[(distance_pi < link) & seen_p[:, None]]]))
            new = np.flatnonzero(~seen_p & (distance_pi.min(axis=1) < link))
            placed_px[new] += moves_pix[new, np.argmin(distance_pi[new], axis=1)]
            seen_p[new] = True
            waiting += new.tolist()
    return orthogonal(orthogonal(periods @ change)), placed_px @ change
