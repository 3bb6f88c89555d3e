"""Choosing V and W from the source and the keys of [screening], and refusing choices that disagree."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from parbse.crystal.polarisability import dipole_polarisability
from parbse.crystal.states import Crystal
from parbse.crystal.symmetry import symmetrise
from parbse.errors import InputError
from parbse.input.settings import Screening, Settings
from parbse.parallel.team import Team
from parbse.screening import models
from parbse.screening.coulomb import MATERIALS, Coulomb
from parbse.screening.interaction import Interaction, Limit
from parbse.screening.table import DielectricTable
from parbse.screening.table_grid import TableGrid
from parbse.screening.tabulated import tabulated_interaction
from parbse.screening.truncation import AS_IT_IS, choose_coulomb
from parbse.units import HARTREE

Stored = DielectricTable | Interaction | None


def default_model(keys: Mapping[str, Any], stored: Stored) -> str:
    """The file's screening, or else the model whose constant was given."""
    if stored is None and "screening.length" in keys:
        return "keldysh"
    return "bulk" if stored is None and "screening.dielectric_constant" in keys else "file"


def wanted_coulomb(keys: Mapping[str, Any], crystal: Crystal, stored: Stored) -> tuple[Coulomb, list[str]]:
    """The cutoff, and warnings. A given head shift belongs to the file's interaction, and so keeps that."""
    truncation = keys.get("kernel.truncation")
    if isinstance(stored, Interaction):
        if truncation not in (None, "none"):
            raise InputError("the 1D model brings its own interactions. Remove kernel.truncation.")
        return stored.coulomb, []
    if truncation is None:
        if keys.get("screening.model", default_model(keys, stored)) == "keldysh":
            truncation = "slab"
        elif stored is not None and stored.coulomb.dimension < 3:
            truncation = stored.coulomb.truncation
        elif "kernel.head_shift" in keys:
            truncation = "none"
    return choose_coulomb(crystal, truncation, None if stored is None else stored.coulomb)


def choose_interaction(
    settings: Settings, crystal: Crystal, stored: Stored, coulomb: Coulomb, direct: bool, team: Team
) -> Interaction:
    screening = settings.screening
    if isinstance(stored, Interaction):
        if screening != Screening():
            raise InputError("the 1D model brings its own interactions. Remove [screening].")
        return stored
    radius = math.sqrt(2 * screening.cutoff / HARTREE)
    _check_constants(screening, crystal, coulomb)
    if screening.model != "file":
        return _model(screening, crystal, coulomb, radius)
    if stored is None:
        if direct:
            raise InputError(
                "the electron-hole attraction needs screening. Give source.screening, or for a model "
                "screening.dielectric_constant (bulk) or screening.length (sheet)."
            )
        return models.exchange_only(crystal, coulomb, crystal.lattice.sphere(radius))
    if stored.coulomb.dimension < 3 and not coulomb.same_as(stored.coulomb):
        raise InputError(
            f'kernel.truncation is "{coulomb.truncation}", but {stored.name} was made with the '
            f"{stored.coulomb.truncation} cutoff, which has lost part of the response. Remove the key, or compute "
            "the screening again with no cutoff."
        )
    coarse = TableGrid(stored, coulomb)
    if not direct:
        return models.exchange_only(crystal, coulomb, coarse.at_zero[0])
    dipoles = partial(team.from_root, partial(dipole_polarisability, crystal))
    return tabulated_interaction(coarse, crystal.grid, _given_limit(screening, coarse), dipoles)


def _tensor(values: tuple[Any, ...]) -> np.ndarray:
    return np.array(values) if np.ndim(values) == 2 else np.diag(values)


def _check_constants(screening: Screening, crystal: Crystal, coulomb: Coulomb) -> None:
    constant, length = screening.dielectric_constant, screening.length
    if length is not None and coulomb.dimension != 2:
        raise InputError(
            "screening.length is for a sheet with slab truncation. For a bulk crystal, use "
            "screening.dielectric_constant."
        )
    if constant is not None and coulomb.dimension == 0:
        raise InputError(f"a molecule has no dielectric constant. Remove it and give a screening file, {AS_IT_IS}")
    if constant is not None and screening.model != "keldysh" and _least(coulomb, _tensor(constant)) <= 1:
        raise InputError(f"screening.dielectric_constant must be above 1 for a {MATERIALS[coulomb.dimension]}.")
    rotations = crystal.symmetry.cartesian(crystal.lattice)
    for name, values in (("dielectric_constant", constant), ("length", length)):
        tensor = np.minimum(_tensor(values or (1, 1, 1)), 1e9)  # a length may be infinite
        tensor = coulomb.projector @ tensor @ coulomb.projector
        if not np.allclose(symmetrise(tensor, rotations), tensor, atol=1e-3 * tensor.max()):
            raise InputError(
                f"screening.{name} differs along directions that the crystal's symmetry makes equal. "
                "Give equal values for them."
            )


def _model(screening: Screening, crystal: Crystal, coulomb: Coulomb, radius: float) -> Interaction:
    constant, length = screening.dielectric_constant, screening.length
    if screening.model == "bulk":
        if coulomb.dimension < 3:
            needed = "screening.length" if coulomb.dimension == 2 else "a screening file"
            raise InputError(
                f"the cell holds a {MATERIALS[coulomb.dimension]}, which the bulk model of "
                f"screening.dielectric_constant does not describe. Give {needed} instead, {AS_IT_IS}"
            )
        if constant is None:
            raise InputError('screening.model = "bulk" needs screening.dielectric_constant. Add it.')
        return models.bulk_model(crystal, radius, _tensor(constant))
    medium_xx = _tensor(constant or (1, 1, 1))
    if length is None or math.inf in length or not np.array_equal(medium_xx, medium_xx[0, 0] * np.eye(3)):
        raise InputError(
            'screening.model = "keldysh" needs a finite screening.length. It takes one '
            "screening.dielectric_constant, the mean of the media above and below the sheet."
        )
    return models.keldysh_model(crystal, coulomb, radius, medium_xx[0, 0], _along(coulomb, np.diag(length)))


def _given_limit(screening: Screening, coarse: TableGrid) -> Limit | None:
    """A dielectric constant is that of the cell with its vacuum, as a code with no cutoff prints it."""
    constant, length, coulomb = screening.dielectric_constant, screening.length, coarse.coulomb
    if constant is not None and coulomb.dimension == 2 and (length is not None or not coarse.rescreened):
        raise InputError(
            "a sheet's file takes no dielectric constant. Set its small-q screening with a screening.length above 0."
        )
    if constant is not None:
        return Limit(_along(coulomb, _tensor(constant) - np.eye(3)) / (4 * np.pi), "screening.dielectric_constant")
    if length is None:
        return None
    if math.inf in length:
        return Limit(None, "screening.length is infinite")
    if _least(coulomb, np.diag(length)) <= 0:
        raise InputError("with a screening file, screening.length must be above 0 in the plane of the sheet.")
    return Limit(_along(coulomb, np.diag(length)) / (2 * np.pi * coulomb.section), "screening.length")


def _along(coulomb: Coulomb, tensor_xx: np.ndarray) -> np.ndarray:
    return coulomb.projector @ tensor_xx @ coulomb.projector


def _least(coulomb: Coulomb, tensor_xx: np.ndarray) -> float:
    """The tensor's smallest value along the material."""
    return float(np.linalg.eigvalsh(coulomb.axes @ tensor_xx @ coulomb.axes.T)[0])
