"""How many bands are full, and the refusal of metals."""

import numpy as np

from parbse.crystal.bands import ZERO_GAP
from parbse.errors import InputError

DEFAULT_BANDS = 4  # on each side of the gap


def occupied_bands(
    name: str,
    electrons: float,
    energies_kn: np.ndarray,
    filling_kn: np.ndarray,
    weights_k: np.ndarray,
    keys: tuple[str, str],
) -> int:
    """Half the number of electrons. Smearing does no harm as long as the bands stay full or empty.

    `filling_kn` runs from 0 to 1. `keys` are the DFT code's names for the number of bands and for the smearing.
    """
    occupied = round(electrons / 2)
    if abs(electrons - 2 * occupied) > 1e-3 or occupied < 1:
        raise InputError(
            f"{name} describes a metal: {electrons:g} electrons leave a band partly filled. "
            "parbse needs an insulator, or a semimetal whose bands only touch."
        )
    if occupied >= energies_kn.shape[1]:
        raise InputError(
            f"{name} has no empty bands. Run a band structure to its end, with {keys[0]} above {occupied + 2}."
        )
    apart_k = energies_kn[:, occupied] - energies_kn[:, occupied - 1] > ZERO_GAP
    holes_k = (1 - filling_kn[:, occupied - 1]) * apart_k
    # A band-structure run may leave all occupations at zero.
    if holes_k.min() < 0.995 and weights_k @ holes_k > 0.1 * weights_k.sum():
        raise InputError(
            f"{name} describes a metal, or its smearing is as wide as the gap: the top valence band is "
            f"partly empty. parbse needs an insulator or a semimetal; for those, lower {keys[1]}."
        )
    return occupied


def default_window(occupied: int, trusted: int) -> dict[str, object]:
    return {
        "bands.valence": min(occupied, DEFAULT_BANDS),
        "bands.conduction": max(1, min(trusted - occupied, DEFAULT_BANDS)),
    }
