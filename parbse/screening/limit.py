"""The polarisability tensor α₀ at q -> 0: what a table determines of it, and the refusal where it does not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from parbse.coulomb.bare import MATERIALS
from parbse.crystal.symmetry import symmetrise
from parbse.errors import InputError
from parbse.screening.anisotropy import anisotropies, tensor_shape
from parbse.screening.interaction import Limit
from parbse.screening.table_grid import TableGrid

POWERS = {1: 2, 2: 1, 3: 2}  # p in 1/α(q) = 1/α₀ + y q^p, by the number of periodic directions
LEAST_SHARE = 0.1  # of the squared field, that must lie along the material or the table's grid
SETTLED = 1.25  # a limit within this factor of the table's nearest value needs no extrapolation
SUSPECT_RATIO = 1.25  # ε∞ this far from the better estimate gets a warning
LARGEST_REMOVED = 0.5  # of α. About 3% of what is removed from a tilted field's response remains as an error
LARGEST_COUPLING = 0.03  # the share of α that may be coupled to the response across the vacuum
FIELD_KEYS = "LongDrXs in Yambo, gw_qlwl in ABINIT"


@dataclass(frozen=True)
class _Sizes:
    """Estimates of the factor that turns the tensor's shape into α₀. Each is NaN if the table does not give it."""

    own: float  # from its entry at q = 0
    nearest: float  # the largest at finite q, which bounds the true one from below
    extrapolated: float


def table_limit(coarse: TableGrid, native: bool, dipoles: Callable[[], np.ndarray]) -> Limit:
    """Return the limit at q -> 0 that a table determines.

    `native` says that the calculation is on the table's own grid. The table's entry at q = 0 is then used as it is, as
    the code that wrote it would do.
    """
    if coarse.tensor is not None:
        return _whole_limit(coarse, coarse.tensor)
    dipoles = cache(dipoles)
    limit = _estimated(coarse, native, tensor_shape(coarse, POWERS[coarse.coulomb.dimension], dipoles))
    limit = replace(limit, warnings=(*limit.warnings, *_tilt_warnings(coarse, dipoles)))
    if limit.tensor is None or limit.warnings or not len(anisotropies(coarse)):
        return limit
    # Local fields lower the dipoles' polarisability, but seldom by half.
    ours, theirs = (coarse.coulomb.axes @ tensor @ coarse.coulomb.axes.T for tensor in (limit.tensor, dipoles()))
    ratios = np.linalg.eigvals(np.linalg.solve(ours, theirs)).real
    if ratios.min() > 1 and ratios.max() < 2:
        return limit
    key = "length" if coarse.coulomb.dimension == 2 else "dielectric_constant"
    warning = (
        f"the tensor at q -> 0 is uncertain, and the binding energies with it: by direction, the dipoles give "
        f"{ratios.min():.2g} to {ratios.max():.2g} times the polarisability of {coarse.table.name}, where local fields "
        f"explain 1 to 2. Set screening.{key}, or compute the screening on a finer grid."
    )
    return replace(limit, warnings=(warning,))


def _estimated(coarse: TableGrid, native: bool, shape: np.ndarray) -> Limit:
    """Return the limit with this shape and the size that the table suggests, or refuse a table that gives none."""
    name = coarse.table.name
    dimension = coarse.coulomb.dimension
    sizes = _sizes(coarse, shape)
    source = "; anisotropy from its finite q and the dipoles" * bool(len(anisotropies(coarse)))
    if dimension == 2 and coarse.tilted and np.isnan(sizes.own):
        raise InputError(
            f"the q = 0 entry of {name} gives no screening length: its field is tilted out of the sheet, too steeply "
            "or with too few G-vectors to remove the part across. Set screening.length, or compute the screening with "
            f"the field along the sheet ({FIELD_KEYS})."
        )
    if dimension == 2 and not sizes.own > np.nan_to_num(sizes.nearest) / 2:  # α falls with q
        raise InputError(
            f"the q = 0 entry of {name} gives no screening length: it is missing, or "
            "screens far less than its neighbours. Set screening.length, or compute the screening with the field "
            f"along the sheet ({FIELD_KEYS})."
        )
    if not sizes.own > np.nan_to_num(sizes.nearest) / 2:
        if not sizes.extrapolated < SETTLED * sizes.nearest:
            raise _undetermined(coarse, "its q = 0 entry does not fit its neighbours, and those are far from q = 0")
        return Limit(sizes.extrapolated * shape, f"extrapolated from the finite q of {name}{source}")
    if dimension < 3:
        return Limit(sizes.own * shape, f"the q = 0 entry of {name}{source}")

    def constant(size: float) -> float:
        return float(1 + 4 * np.pi * size * np.trace(shape) / 3)

    # A k-grid through Γ overweights the smallest gap at q = 0, and extrapolating from finite q misses it. The mean
    # of the two values of 1/ε is an empirical rule; docs/validation.md shows how well it holds.
    own = constant(sizes.own)
    mean = 2 / (1 / own + 1 / constant(min(sizes.extrapolated, sizes.own)))
    unsettled = np.isnan(mean) and own > SETTLED * constant(sizes.nearest)
    warnings = _unsampled(coarse)
    if not native and unsettled:
        bounds = f"{constant(sizes.nearest):.3g} to {own:.3g}"
        raise _undetermined(coarse, f"its {coarse.grid} grid is too coarse, and allows anything from {bounds}")
    if unsettled or own > SUSPECT_RATIO * mean:
        found = f"allow anything down to {constant(sizes.nearest):.3g}" if unsettled else f"suggest {mean:.3g}"
        warnings.append(
            f"ε∞ is uncertain, and the binding energies with it: the q = 0 entry of {name} gives {own:.3g}, which a "
            f"coarse k-grid overestimates, and its finite q {found}. {'The first' if native else 'The second'} is "
            "used. Set screening.dielectric_constant, or compute the screening on a finer grid."
        )
    if native or np.isnan(mean):
        return Limit(sizes.own * shape, f"the q = 0 entry of {name}{source}", tuple(warnings))
    origin = f"between the q = 0 entry of {name} and its finite q{source}"
    return Limit(sizes.own * (mean - 1) / (own - 1) * shape, origin, tuple(warnings))


def _tilt_warnings(coarse: TableGrid, dipoles: Callable[[], np.ndarray]) -> list[str]:
    """Return a warning if the response to a tilted field cannot be split well into its parts along and across."""
    coulomb = coarse.coulomb
    along, alpha = coarse.limit
    if not coarse.tilted or np.isnan(alpha) or along @ along <= LEAST_SHARE:
        return []
    if coarse.removed_share > LARGEST_REMOVED:
        reason = "so steeply that the response across it cannot be removed well"
    elif _coupled_share(coarse, dipoles) > LARGEST_COUPLING:
        reason = "and its low symmetry mixes the responses along it and across it"
    else:
        return []
    material = MATERIALS[coulomb.dimension]
    return [
        f"the polarisability at q -> 0 is uncertain, and the binding energies with it: the field of "
        f"{coarse.table.name} is tilted out of the {material}, {reason}. Compute the screening with the field along "
        f"the {material} ({FIELD_KEYS})."
    ]


def _coupled_share(coarse: TableGrid, dipoles: Callable[[], np.ndarray]) -> float:
    """Return the largest share of the dipoles' α along the material that a field across the vacuum can cancel."""
    coulomb = coarse.coulomb
    units = np.eye(9).reshape(9, 3, 3)
    allowed = symmetrise(units, coarse.table.symmetry.cartesian(coulomb.lattice))
    if np.abs(coulomb.axes @ allowed @ coulomb.across.T).max() < 1e-2:
        return 0.0
    alpha_xx = dipoles()
    mixed = coulomb.axes @ alpha_xx @ coulomb.across.T
    cancelled = mixed @ np.linalg.pinv(coulomb.across @ alpha_xx @ coulomb.across.T) @ mixed.T
    return float(np.linalg.eigvals(np.linalg.solve(coulomb.axes @ alpha_xx @ coulomb.axes.T, cancelled)).real.max())


def _whole_limit(coarse: TableGrid, tensor_xx: np.ndarray) -> Limit:
    """Return the limit of a table that holds the whole tensor, with a warning if its k-grid was too coarse."""
    table = coarse.table
    warnings = []
    assert table.optical is not None
    if coarse.coulomb.dimension == 3 and len(coarse.near[0]):
        sizes = _sizes(coarse, tensor_xx)
        mean = 4 * np.pi * np.trace(tensor_xx) / 3
        bound = 1 + mean * (sizes.nearest if np.isnan(sizes.extrapolated) else sizes.extrapolated)
        if 1 + mean > (2 * SUSPECT_RATIO - 1) * bound:
            warnings.append(
                f"ε∞ = {1 + mean:.3g} from {table.name} is far above the {bound:.3g} that its finite q point to, so "
                "its k-grid is too coarse, and the binding energies too small. Use a finer one, or set "
                "screening.dielectric_constant."
            )
    return Limit(tensor_xx, f"{table.name}, in all directions", tuple(warnings), -table.optical.head_xx)


def _sizes(coarse: TableGrid, shape_xx: np.ndarray) -> _Sizes:
    """Return the factors on a tensor of this shape that the table's entry at q = 0 and its finite q give."""
    along, alpha = coarse.limit
    q_px, alpha_p, weight_p = coarse.near
    lattice = coarse.coulomb.lattice
    own = alpha * (along @ along) / (along @ shape_xx @ along) if along @ along > LEAST_SHARE else np.nan
    if not len(q_px):
        return _Sizes(own, np.nan, np.nan)
    cartesian_px = q_px @ lattice.reciprocal
    squared_p = lattice.length(q_px) ** 2
    shape_p = np.sum(cartesian_px @ shape_xx * cartesian_px, axis=1) / squared_p
    if np.linalg.norm(np.linalg.pinv(cartesian_px, 1e-3) @ cartesian_px @ along) ** 2 < LEAST_SHARE:
        own = np.nan  # it would set the sampled directions by way of the dipoles' guess for the others
    extrapolated = np.nan
    # With only two points along each reciprocal vector, extrapolation errs on the same side as the entry at q = 0.
    in_steps = np.rint(lattice.reduced(np.eye(3)) @ np.linalg.inv(coarse.grid.steps)).astype(int)
    if squared_p.max() > 2 * squared_p.min() and np.gcd.reduce(in_steps, axis=1).max() > 2:
        # The form's own error grows as q⁴, so the many points of the outer shells must not outweigh the inner.
        terms_pi = np.column_stack([1 / shape_p, squared_p]) * (np.sqrt(weight_p) / squared_p)[:, None]
        intercept = np.linalg.lstsq(terms_pi, np.sqrt(weight_p) / (squared_p * alpha_p))[0][0]
        extrapolated = 1 / max(intercept, 1e-9)
    return _Sizes(own, float(np.max(alpha_p / shape_p)), extrapolated)


def _unsampled(coarse: TableGrid) -> list[str]:
    """Return a warning if the table's grid leaves the anisotropy to the dipoles alone."""
    q_px = coarse.near[0]
    if not len(anisotropies(coarse)) or (len(q_px) and np.linalg.matrix_rank(q_px, 1e-6) == 3):
        return []
    return [
        f"the {coarse.grid} grid of {coarse.table.name} does not sample every direction, so the anisotropy of ε∞ "
        "rests on dipoles without local fields. Set screening.dielectric_constant if you know the tensor."
    ]


def _undetermined(coarse: TableGrid, reason: str) -> InputError:
    return InputError(
        f"{coarse.table.name} does not determine the dielectric constant: {reason}. Set "
        "screening.dielectric_constant, or compute the screening on a finer grid."
    )
