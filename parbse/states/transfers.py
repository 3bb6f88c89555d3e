"""The matrix elements of exp(iQ·r) between a hole at k - Q and an electron at k."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parbse.crystal.gvectors import on_list
from parbse.states.crystal import Crystal
from parbse.states.orbitals import Orbitals
from parbse.states.products import overlaps
from parbse.states.states import InterpolatedStates

CACHED_OVERLAPS = 256  # between symmetry images of a basis


@dataclass(eq=False)
class Transfers:
    """<ck|exp(iQ·r)|v k-Q>, between the unfolded orbitals."""

    crystal: Crystal
    orbitals: Orbitals

    def __post_init__(self) -> None:
        self._between = lru_cache(CACHED_OVERLAPS)(self._overlap_of_images)

    def at(self, k: int, momentum: np.ndarray) -> np.ndarray:
        """Return the matrix elements for the electron's k-point and the momentum Q, as [v, c]."""
        crystal = self.crystal
        window = self.orbitals.window
        hole = int(crystal.grid.index(crystal.grid.points[k] - momentum))
        if not isinstance(crystal.states, InterpolatedStates):
            (point, among_gx, left_nag), (other, vectors_gx, right_nag) = (
                crystal.unfolded(each, self.orbitals.stored.plane_waves) for each in (k, hole)
            )
            umklapp = np.rint(other + momentum - point).astype(int)
            return overlaps(on_list(vectors_gx + umklapp, right_nag[window.v], among_gx), left_nag[window.c])
        (point, left, left_nm), (other, right, right_nm) = map(self._image, (k, hole))
        umklapp = tuple(np.rint(other + momentum - point).astype(int).tolist())
        return right_nm[window.v] @ self._between(left, right, umklapp) @ left_nm[window.c].conj().T

    def _image(self, k: int) -> tuple[np.ndarray, tuple[int, int], np.ndarray]:
        """Return the k of interpolated orbitals, the symmetry image of the basis that holds them, and their weights."""
        unfolding = self.crystal.unfolding
        states = self.crystal.states
        parent, operation, sign = (int(values[k]) for values in (unfolding.parent, unfolding.operation, unfolding.sign))
        point, _, weights_nm = self.crystal.symmetry.spatial.apply(
            operation, states.kpoints[parent], np.zeros((1, 3)), self.orbitals.stored.weights(parent)
        )
        return sign * point, (operation, sign), weights_nm if sign > 0 else weights_nm.conj()

    def _overlap_of_images(self, left: tuple[int, int], right: tuple[int, int], umklapp: tuple[int, ...]) -> np.ndarray:
        """Return the overlaps between two symmetry images of the basis, the right one shifted by `umklapp`."""
        states = self.crystal.states
        assert isinstance(states, InterpolatedStates)
        symmetry = self.crystal.symmetry
        images = []
        for operation, sign in (left, right):
            _, vectors_gx, values_mag = symmetry.apply(operation, np.zeros(3), states.vectors_gx, states.functions_mag)
            images.append((sign * vectors_gx, values_mag if sign > 0 else symmetry.reversed(values_mag)))
        (among_gx, left_mag), (vectors_gx, right_mag) = images
        return overlaps(on_list(vectors_gx + umklapp, right_mag, among_gx), left_mag)
