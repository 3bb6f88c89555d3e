"""The number that stands for the divergent W_0(0,0) in a sum over a q-grid.

For f(q), the small-q form of the head, it is chosen so that the sum gives the integral:

    head = Ω N_k ∫ f(q) g(q) dq / (2π)^d  -  Σ_{q≠0} f(q) g(q)

g is flat near 0 and falls off smoothly over a few grid steps. In the bulk this is the Madelung constant
of the supercell. It repairs the cells around q = 0 too, so the error falls as 1/N_k, where a mere average
over the cell at q = 0 leaves N_k^(-1/3).
"""

from collections.abc import Callable

import numpy as np

from parbse.crystal.lattice import KGrid, Lattice, as_shape, cells

WIDTH = 3.0  # of g, in units of the longest grid step
EXTENT = 2.2  # g is below 1e-10 beyond this many widths


def bulk_head(lattice: Lattice, grid: KGrid, dielectric_xx: np.ndarray) -> float:
    """For f = 4π / (q·ε·q). Coordinates are scaled so that f is isotropic."""
    steps = (lattice.reciprocal / np.array(grid.shape)[:, None]) @ np.linalg.cholesky(dielectric_xx)
    radius, weight = _radial_rule(steps)
    integral = 16 * np.pi**2 * weight @ _damping(radius, steps) / abs(np.linalg.det(steps))
    return float(integral - _lattice_sum(steps, lambda q: 4 * np.pi / np.sum(q**2, axis=-1)))


def sheet_head(lattice: Lattice, grid: KGrid, background: float, length_xx: np.ndarray) -> float:
    """For f = 2πL / (κ q + q·r·q), the Rytova-Keldysh form with the screening length r."""
    plane = np.linalg.qr(lattice.vectors[:2].T)[0]
    steps = (lattice.reciprocal / np.array(grid.shape)[:, None])[:2] @ plane
    length = plane.T @ length_xx @ plane

    def head(q: np.ndarray) -> np.ndarray:
        screened = background * np.linalg.norm(q, axis=-1) + np.sum(q @ length * q, axis=-1)
        return 2 * np.pi * lattice.height / screened

    radius, weight = _radial_rule(steps)
    angle = np.linspace(0, np.pi, 64, endpoint=False)
    ring = head(radius[:, None, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1)).mean(axis=1)
    integral = 2 * np.pi * weight @ (radius * ring * _damping(radius, steps)) / abs(np.linalg.det(steps))
    return float(integral - _lattice_sum(steps, head))


def _width(steps: np.ndarray) -> float:
    return WIDTH * float(np.linalg.norm(steps, axis=1).max())


def _damping(radius: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.exp(-((radius / _width(steps)) ** 4))


def _radial_rule(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre in the square root of the radius, which crowds the nodes where f varies fastest."""
    node, weight = np.polynomial.legendre.leggauss(64)
    root, end = (node + 1) / 2, EXTENT * _width(steps)
    return end * root**2, end * root * weight


def _lattice_sum(steps: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> float:
    dimension = len(steps)
    reach = np.ceil(EXTENT * _width(steps) * np.linalg.norm(np.linalg.inv(steps), axis=0)).astype(int)
    # One plane at a time, because very uneven steps make the box large.
    plane = cells(as_shape([1, *(2 * reach[1:] + 1), 1][:3]))[:, :dimension] - reach
    total = 0.0
    for offset in range(2 * reach[0] + 1):
        points = plane + offset * np.eye(dimension, dtype=int)[0]
        q = points[points.any(axis=1)] @ steps
        total += function(q) @ _damping(np.linalg.norm(q, axis=1), steps)
    return total
