"""The interactions V and W on the q-grid of a calculation, and W's unfolding by symmetry."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.coulomb.media import Media
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid

if TYPE_CHECKING:
    from parbse.screening.short_range import ShortRange


@dataclass(frozen=True, eq=False)
class Terms:
    """Images of stored q-points. Each stands for itself and, conjugated, for its time reverse."""

    index_t: np.ndarray  # on the q-grid
    q_tx: np.ndarray  # reduced, in the first Brillouin zone
    vectors_tgx: np.ndarray
    w: np.ndarray  # W + W† at the stored point, from `Interaction.read`; a diagonal W has its diagonal alone
    phase_tg: np.ndarray  # times the root of half the term's weight

    @cached_property
    def w_tgg(self) -> np.ndarray:
        """Return W_q(G, G') of each term, times the term's weight."""
        w_gg = np.diag(self.w) if self.w.ndim == 1 else self.w
        return self.phase_tg[:, :, None] * w_gg * self.phase_tg[:, None].conj()

    @property
    def diagonal_tg(self) -> np.ndarray:
        """Return the diagonal of `w_tgg`."""
        return (self.w if self.w.ndim == 1 else np.diagonal(self.w)).real * np.abs(self.phase_tg) ** 2


@dataclass(frozen=True, eq=False)
class Limit:
    """The cell's polarisability α₀ at q -> 0, which sets the head of W. In the bulk, ε∞ = 1 + 4πα₀."""

    tensor: np.ndarray | None  # None if it is infinite, or not known and not needed
    origin: str
    warnings: tuple[str, ...] = ()
    without_local_fields: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Interaction:
    """V(G) and W_q(G, G').

    `read(i)` gives the vectors G_gx and W_gg at `qpoints[i]`, without the head at q = 0. Of a diagonal W it
    gives the diagonal alone.

    A point of the grid may be the image of several pairs of stored point and operation, whose G-sets differ on the zone
    boundary. W is their average, which keeps the crystal's symmetry and W_-q = conj(W_q) exactly.
    """

    coulomb: Coulomb
    grid: KGrid
    exchange_vectors: np.ndarray
    exchange_g: np.ndarray
    qpoints: np.ndarray
    stored_vectors: np.ndarray  # every G that `read` may give
    width: int  # how many it gives at q = 0
    read: Callable[[int], tuple[np.ndarray, np.ndarray]]
    symmetry: Symmetry
    head: float  # what stands for W_0(0,0)
    limit: Limit
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what was done to a table
    lowered: bool = False  # whether a table has more G-vectors than are used
    head_error: float = 0.0  # the estimated error of `head`, from its small-q form
    short_range: "ShortRange | None" = None  # if W is interpolated from a table
    media: Media | None = None  # around a sheet; W has them already

    @property
    def lattice(self) -> Lattice:
        return self.coulomb.lattice

    @property
    def head_shift(self) -> float:
        """Return the energy by which the head of W lowers every exciton."""
        return self.head / (self.lattice.volume * self.grid.whole.size)

    @cached_property
    def operations(self) -> Symmetry:
        return self.symmetry.up_to_sign()

    @cached_property
    def shortest(self) -> np.ndarray:
        """Return the stored q-points, moved into the first Brillouin zone."""
        return self.lattice.shortest(self.qpoints)

    @cached_property
    def images(self) -> np.ndarray:
        """Return the images of the stored q-points, as [stored point, operation, x]."""
        return np.einsum("sab,ib->isa", self.operations.reciprocal, self.shortest)

    @cached_property
    def weights(self) -> np.ndarray:
        """Return the weight of each image, as [stored point, operation].

        It is 2 over the number of images and time-reversed images that fall on the same point of the grid.
        """
        index = self.indices
        count = np.bincount(index[index >= 0], minlength=self.grid.size)
        count += count[self.grid.opposite]
        return np.where(index >= 0, 2 / count[index], 0.0)

    @cached_property
    def vectors(self) -> np.ndarray:
        """Return every G-vector of every term, and their negatives."""
        shifts = np.unique(self._shifts, axis=0)
        shifted = np.unique((self.stored_vectors + shifts[:, None]).reshape(-1, 3), axis=0)
        rotated = np.einsum("sab,gb->sga", self.operations.reciprocal, shifted).reshape(-1, 3)
        return np.unique(np.concatenate([rotated, -rotated]), axis=0)

    @cached_property
    def g_max(self) -> float:
        """Return a bound on |q + G|."""
        stored = self.lattice.length(self.stored_vectors).max() + self.lattice.length(self.qpoints).max()
        return float(max(stored, self.lattice.length(self.exchange_vectors).max(initial=0)))

    @cached_property
    def indices(self) -> np.ndarray:
        """Return the place of each image on the grid, or -1."""
        return self.grid.index(self.images)

    @cached_property
    def _shifts(self) -> np.ndarray:
        return np.rint(self.qpoints - self.shortest).astype(int)

    def terms(self, stored: int) -> Terms:
        """Return the images of one stored point: q' = R q, G' = R G, W' = W exp(-2πi (G'_1 - G'_2)·t)."""
        vectors_gx, w_gg = self.read(stored)
        used = np.flatnonzero(self.weights[stored])
        vectors_tgx, phase_tg = self.turned(vectors_gx + self._shifts[stored], used)
        phase_tg *= np.sqrt(self.weights[stored, used, None] / 2)
        return Terms(self.indices[stored, used], self.images[stored, used], vectors_tgx, w_gg + w_gg.conj().T, phase_tg)

    def turned(self, vectors_gx: np.ndarray, used: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the images R G under some of the `operations`, and their phases exp(-2πi R G·t)."""
        vectors_tgx = vectors_gx @ self.operations.reciprocal[used].mT
        return vectors_tgx, np.exp(-2j * np.pi * (vectors_tgx @ self.operations.translations[used, :, None])[..., 0])
