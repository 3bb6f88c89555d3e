"""The mesh of the fitted response, its orbits under symmetry, and the order in which they become points."""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.lattice import Lattice
from parbse.crystal.mesh import Mesh
from parbse.crystal.symmetry import Symmetry

DENSITY_POWER = 0.12  # the spacing of the points falls with this power of the valence density


@dataclass(frozen=True, eq=False)
class MeshOrbits:
    """`image_so` has, for each operation, the image of one point of each orbit. `wedge_o` are those points."""

    mesh: Mesh
    symmetry: Symmetry
    wedge_o: np.ndarray
    image_so: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, symmetry: Symmetry) -> "MeshOrbits":
        """Return the orbits under a group that maps the mesh onto itself."""
        image_sr = mesh.images(symmetry, np.arange(mesh.size))
        wedge_o = np.unique(image_sr.min(axis=0))
        return cls(mesh, symmetry, wedge_o, image_sr[:, wedge_o])

    @property
    def share_o(self) -> np.ndarray:
        """Return the weight of each wedge point, so that a sum over it and all operations is the mean over the cell."""
        return 1 / (np.count_nonzero(self.image_so == self.wedge_o, axis=0) * self.mesh.size)

    def members(self, orbit: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of an orbit, and for each an operation that takes the wedge point there."""
        return np.unique(self.image_so[:, orbit], return_index=True)


class OrbitChooser:
    """Chooses orbits one after the other, each where the points so far leave the widest gap among the electrons.

    A gap is measured in a length that shrinks with the valence density, so that no point is lost to the vacuum.
    """

    def __init__(self, orbits: MeshOrbits, lattice: Lattice, density_o: np.ndarray) -> None:
        mesh = orbits.mesh
        self._orbits = orbits
        dual = Lattice(lattice.reciprocal)  # its zone is the Wigner-Seitz cell
        self._length_r = dual.length(dual.shortest(mesh.points)).astype(np.float32)
        self._cell_rx = np.rint(mesh.points * mesh.shape).astype(int)
        self._scale_o = density_o**DENSITY_POWER
        # An orbit close to a mirror or an axis crowds itself.
        own_so = self._distance(orbits.image_so, orbits.wedge_o)
        self._gap_o = np.where(own_so > 0, own_so, self._length_r.max()).min(axis=0)
        self.left = len(orbits.wedge_o)

    def take(self, points: int, fewest: int) -> list[int]:
        """Return further orbits, at least `fewest`, that together hold so many `points`, or else all that are left."""
        orbits = self._orbits
        chosen: list[int] = []
        while (points > 0 or len(chosen) < fewest) and self.left:
            # Rounded, so that the order of a sum over ranks cannot decide between equal gaps.
            score_o = self._gap_o * self._scale_o
            chosen.append(int(np.argmax(score_o >= score_o.max() - 1e-4 * abs(score_o.max()))))
            members_m = orbits.members(chosen[-1])[0]
            self._gap_o = np.minimum(self._gap_o, self._distance(members_m[:, None], orbits.wedge_o).min(axis=0))
            self._gap_o[chosen[-1]] = -1
            self.left -= 1
            points -= len(members_m)
        return chosen

    def _distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the distances between mesh points, across the cell's boundary if that is shorter."""
        return self._length_r[self._orbits.mesh.index(self._cell_rx[first] - self._cell_rx[second])]
