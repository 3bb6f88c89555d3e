"""The shape of the polarisability tensor α₀, which a table gives along one direction only.

The dipoles give the shape, but without local fields and high bands. The table's points near q = 0 include both, but
must be extrapolated, and say nothing of directions that its grid does not sample. So the shape is fitted to the dipoles
and to the form 1/α(q) = 1/(q̂·α₀·q̂) + y(q̂) q^p together.
"""

from collections.abc import Callable

import numpy as np

from parbse.crystal.symmetry import symmetrise
from parbse.screening.table_grid import TableGrid

# The relative errors that weight the fit. docs/validation.md says on which crystals they were chosen.
DIPOLE_ERROR = 0.15  # the dipoles' shape
SLOPE_ERROR = 0.5  # y from isotropy
FORM_ERROR = 0.25  # the term in y at each point
ROUNDS = 4


def anisotropies(coarse: TableGrid) -> np.ndarray:
    """Return an orthonormal basis of the traceless tensors along the material that symmetry allows."""
    coulomb = coarse.coulomb
    units = np.eye(9).reshape(9, 3, 3)
    projector = coulomb.projector
    rotations = coarse.table.symmetry.cartesian(coulomb.lattice)
    allowed = projector @ symmetrise(units + units.mT, rotations) @ projector
    allowed -= np.trace(allowed, axis1=1, axis2=2)[:, None, None] * projector / coulomb.dimension
    _, weight, basis = np.linalg.svd(allowed.reshape(9, 9))
    return basis[weight > 1e-3].reshape(-1, 3, 3)


def tensor_shape(coarse: TableGrid, power: int, dipoles: Callable[[], np.ndarray]) -> np.ndarray:
    """Return α₀ up to a factor. `dipoles` is called only if symmetry leaves the shape open."""
    coulomb = coarse.coulomb
    basis_bxx = anisotropies(coarse)
    if not len(basis_bxx):
        return coulomb.projector
    values, axes = np.linalg.eigh(coulomb.axes @ dipoles() @ coulomb.axes.T)
    axes = coulomb.axes.T @ axes
    expected_b = np.tensordot(basis_bxx, (axes * np.log(values)) @ axes.T)

    def shape(parameters_b: np.ndarray) -> np.ndarray:
        values, axes = np.linalg.eigh(np.tensordot(parameters_b, basis_bxx, 1))
        return coulomb.projector @ (axes * np.exp(values)) @ axes.T

    q_px, alpha_p, weight_p = coarse.near
    if not len(q_px):
        return shape(expected_b)

    from scipy.optimize import least_squares  # slow to import, and cubic crystals never need it

    length_p = coulomb.lattice.length(q_px)
    direction_px = q_px @ coulomb.lattice.reciprocal / length_p[:, None]
    rise_p = length_p**power
    harmonics_pb = np.einsum("pa,bac,pc->pb", direction_px, basis_bxx, direction_px)
    ceiling = float(np.nanmax([coarse.limit[1], alpha_p.max()]))
    slope = max(np.average((1 / alpha_p - 1 / ceiling) / rise_p, weights=weight_p), 0.02 / (ceiling * rise_p.max()))

    def misfit(parameters: np.ndarray) -> np.ndarray:
        size, steepness = parameters[:2]
        shape_b, slope_b = np.split(parameters[2:], 2)
        limit_p = ceiling * np.exp(size) * np.sum(direction_px @ shape(shape_b) * direction_px, axis=1)
        excess_p = (1 / alpha_p - 1 / limit_p) / (slope * rise_p) - steepness - harmonics_pb @ slope_b
        # The last term only keeps the size finite where all points are equally far from q = 0.
        priors = [(shape_b - expected_b) / DIPOLE_ERROR, slope_b / SLOPE_ERROR, [size]]
        return np.concatenate([np.sqrt(weight_p / 2) * excess_p / FORM_ERROR, *priors])

    parameters = np.concatenate([[0, 1], expected_b, 0 * expected_b])
    for _ in range(ROUNDS):
        parameters = least_squares(misfit, parameters, xtol=1e-10, ftol=1e-12).x
        slope *= max(parameters[1], 0.3)  # the errors are relative to y, which the first guess overstates
    return shape(parameters[2 : 2 + len(basis_bxx)])
