"""W without a screening file. Both models are diagonal in G."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parbse.crystal.states import Crystal
from parbse.screening.coulomb import Coulomb
from parbse.screening.head import bulk_head, sheet_head
from parbse.screening.interaction import Interaction

CAPPELLINI_ALPHA = 1.563


def bulk_model(crystal: Crystal, radius: float, dielectric_xx: np.ndarray) -> Interaction:
    """Cappellini, Del Sole, Reining and Bechstedt, Phys. Rev. B 47, 9892 (1993), at the mean density:

    ε(q) = 1 + 1 / [ 1/(ε∞ - 1) + α (q/q_TF)² + q⁴ / (4 ω_p²) ]
    """
    lattice, coulomb = crystal.lattice, Coulomb(crystal.lattice)
    density = crystal.electrons / lattice.volume
    thomas_fermi_squared = 4 * (3 * density / np.pi) ** (1 / 3)

    def screened(q: np.ndarray) -> np.ndarray:
        cartesian = q @ lattice.reciprocal
        squared = np.sum(cartesian**2, axis=-1)
        along = np.sum(cartesian @ (dielectric_xx - np.eye(3)) * cartesian, axis=-1)
        inverse = squared / along + CAPPELLINI_ALPHA * squared / thomas_fermi_squared
        return coulomb(q) / (1 + 1 / (inverse + squared**2 / (16 * np.pi * density)))

    head = bulk_head(lattice, crystal.grid, dielectric_xx)
    return _diagonal(crystal, coulomb, radius, screened, lattice.sphere(radius), head)


def keldysh_model(crystal: Crystal, radius: float, background: float, length_xx: np.ndarray) -> Interaction:
    """Rytova and Keldysh: W(q) = 2π / (q (κ + r₀ q)) in the plane, whatever the heights of the charges."""
    lattice = crystal.lattice

    def screened(q: np.ndarray) -> np.ndarray:
        cartesian = q @ lattice.reciprocal
        sheet = np.sum(cartesian @ length_xx * cartesian, axis=-1)
        return 2 * np.pi * lattice.height / (background * lattice.length(q) + sheet)

    sphere = lattice.sphere(radius)
    head = sheet_head(lattice, crystal.grid, background, length_xx)
    return _diagonal(crystal, Coulomb(lattice, slab=True), radius, screened, sphere[sphere[:, 2] == 0], head)


def exchange_only(crystal: Crystal, coulomb: Coulomb, radius: float) -> Interaction:
    """V alone, for the kernels that have no W."""
    vectors, origin = crystal.lattice.sphere(radius), np.zeros((1, 3), int)
    return Interaction(
        lattice=crystal.lattice,
        grid=crystal.grid.differences,
        exchange_vectors=vectors,
        exchange_g=coulomb(vectors),
        qpoints=np.zeros((1, 3)),
        stored_vectors=origin,
        read=lambda _: (origin, np.zeros((1, 1))),
        symmetry=crystal.symmetry,
        head=0.0,
        slab=coulomb.slab,
    )


def _diagonal(
    crystal: Crystal,
    coulomb: Coulomb,
    radius: float,
    screened: Callable[[np.ndarray], np.ndarray],
    vectors: np.ndarray,
    head: float,
) -> Interaction:
    symmetry = crystal.symmetry.preserving(crystal.grid.differences)
    qpoints = crystal.lattice.shortest(symmetry.irreducible(crystal.grid.differences))

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        q_gx = qpoints[index] + vectors
        finite = q_gx.any(axis=1)
        w_g = np.zeros(len(vectors))
        w_g[finite] = screened(q_gx[finite])
        return vectors, np.diag(w_g)

    bare = exchange_only(crystal, coulomb, radius)
    return replace(bare, qpoints=qpoints, stored_vectors=vectors, read=read, symmetry=symmetry, head=head)
