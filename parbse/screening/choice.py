"""Choosing V and W from the source and the keys of [screening], and refusing choices that disagree."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parbse.crystal.lattice import KGrid
from parbse.crystal.states import Crystal
from parbse.crystal.symmetry import symmetrise
from parbse.errors import InputError
from parbse.input.settings import Screening, Settings
from parbse.screening import models
from parbse.screening.coulomb import Coulomb
from parbse.screening.interaction import Interaction
from parbse.screening.table import DielectricTable
from parbse.screening.tabulated import tabulated_interaction
from parbse.units import HARTREE

Stored = DielectricTable | Interaction | None


def screening_defaults(keys: Mapping[str, Any], stored: Stored) -> dict[str, Any]:
    """The model and the truncation follow from the file, or else from the constants that were given."""
    model = "file"
    if stored is None and "screening.length" in keys:
        model = "keldysh"
    elif stored is None and "screening.dielectric_constant" in keys:
        model = "bulk"
    model = keys.get("screening.model", model)
    slab_file = isinstance(stored, DielectricTable) and stored.coulomb.slab
    truncation = keys.get("kernel.truncation", "slab" if model == "keldysh" or slab_file else "none")
    directions = {"spectrum.directions": ("x", "y")} if truncation == "slab" else {}
    return {"screening.model": model, "kernel.truncation": truncation, **directions}


def choose_interaction(settings: Settings, crystal: Crystal, stored: Stored, direct: bool) -> Interaction:
    screening, slab = settings.screening, settings.kernel.truncation == "slab"
    if isinstance(stored, Interaction):
        if slab or screening != Screening():
            raise InputError("the 1D model brings its own interactions. Remove [screening] and kernel.truncation.")
        return stored
    coulomb, radius = Coulomb(crystal.lattice, slab), math.sqrt(2 * screening.cutoff / HARTREE)
    coulomb.check_geometry(crystal.grid)
    _check_constants(screening, crystal, slab)
    if screening.model != "file":
        return _model(screening, crystal, slab, radius)
    if stored is not None:
        return _tabulated(screening, stored, crystal.grid, slab)
    if direct:
        raise InputError(
            "the electron-hole attraction needs screening. Give source.screening, or for a model "
            "screening.dielectric_constant (bulk) or screening.length (sheet)."
        )
    return models.exchange_only(crystal, coulomb, radius)


def _check_constants(screening: Screening, crystal: Crystal, slab: bool) -> None:
    constant, length = screening.dielectric_constant, screening.length
    if length is not None and not slab:
        raise InputError(
            "screening.length is for a sheet with slab truncation. For a bulk crystal, use "
            "screening.dielectric_constant."
        )
    if constant is not None and not slab and min(constant) == 1:
        raise InputError("screening.dielectric_constant must be above 1 for a bulk crystal.")
    rotations = crystal.symmetry.cartesian(crystal.lattice)
    for name, values in (("dielectric_constant", constant), ("length", length)):
        tensor = np.diag(np.minimum(values or (1, 1, 1), 1e9))  # a length may be infinite
        if not np.allclose(symmetrise(tensor, rotations), tensor, atol=1e-4 * tensor.max()):
            raise InputError(
                f"screening.{name} differs along directions that the crystal's symmetry makes equal. "
                "Give equal values for them."
            )


def _model(screening: Screening, crystal: Crystal, slab: bool, radius: float) -> Interaction:
    constant, length = screening.dielectric_constant, screening.length
    if screening.model == "bulk":
        if constant is None or slab:
            raise InputError('screening.model = "bulk" needs screening.dielectric_constant, and no truncation.')
        return models.bulk_model(crystal, radius, np.diag(constant))
    if length is None or math.inf in length or len(set(constant or [1])) > 1:
        raise InputError(
            'screening.model = "keldysh" needs a finite screening.length. It takes one '
            "screening.dielectric_constant, the mean of the media above and below the sheet."
        )
    return models.keldysh_model(crystal, radius, constant[0] if constant else 1.0, np.diag(length))


def _tabulated(screening: Screening, table: DielectricTable, grid: KGrid, slab: bool) -> Interaction:
    if table.coulomb.slab != slab:
        raise InputError(
            f'kernel.truncation is "{"slab" if slab else "none"}", but {table.name} was made '
            f"{'without' if slab else 'with'} the slab cutoff. Remove the key, or compute the screening again "
            "(ABINIT's slab cutoff is gw_icutcoul 2 with vcutgeo 1 1 0)."
        )
    if slab and (screening.dielectric_constant is not None or 0 in (screening.length or ())[:2]):
        raise InputError(
            "a sheet's file takes no dielectric constant. Set its small-q screening with a screening.length above 0."
        )
    limit = screening.length or screening.dielectric_constant
    return tabulated_interaction(table, grid, None if limit is None else np.diag(limit))
