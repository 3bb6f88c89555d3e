"""The number of occupied bands, and the refusal of metals."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from parbse.errors import InputError
from parbse.sources.problem import Problem
from parbse.states.levels import SIDES, harmless_count
from parbse.states.states import States
from parbse.states.window import ZERO_GAP

DEFAULT_BANDS = 4  # on each side of the gap, and twice as many spinors
CHANNELS = {1: (0,), 2: (1, -1)}  # the labels of the spin channels, by the number of channels
SMEARED = 0.05  # electrons that smearing may move between the spins of an insulator
EXCITED = 1e-6  # the filling above which a conduction band is not empty


def occupied_bands(
    name: str,
    electrons: float,
    energies_kn: np.ndarray,
    filling_kn: np.ndarray,
    weights_k: np.ndarray,
    keys: tuple[str, str],
    per_band: int,
    any_bands: bool = False,
) -> int:
    """Return the number of bands that hold the electrons, and refuse a metal.

    Smearing does no harm as long as the bands stay full or empty. `filling_kn` runs from 0 to 1. `keys` are the DFT
    code's names for the number of bands and for the smearing. If `any_bands` can be computed, none need be empty.
    """
    occupied = round(electrons / per_band)
    if abs(electrons - per_band * occupied) > 1e-3 or occupied < 1:
        raise InputError(
            f"{name} describes a metal: {electrons:g} electrons leave a band partly filled. "
            "parbse needs an insulator, or a semimetal whose bands only touch."
        )
    if occupied == energies_kn.shape[1] and any_bands:
        return occupied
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


def check_ground_state(name: str, energies_kn: np.ndarray, filling_kn: np.ndarray, occupied: int, switch: str) -> None:
    """Refuse occupations that the user set with `switch`, if they put electrons above the gap.

    Bands that touch the valence bands may hold electrons, as in a semimetal.
    """
    if not 0 < occupied < energies_kn.shape[1]:
        return  # no gap lies within the stored bands; `occupied_bands` judges such a run
    above_gap_kn = energies_kn - energies_kn[:, occupied - 1, None] > ZERO_GAP
    if np.any(filling_kn[above_gap_kn] > EXCITED):
        raise excited_state(name, switch)


def excited_state(name: str, switch: str) -> InputError:
    """Return the error that refuses a run with excited electrons, which `switch` asked for."""
    return InputError(
        f"{name} describes an excited state: {switch} puts electrons into the conduction bands. parbse starts from "
        "the ground state, with full valence bands. Run the DFT code without that setting."
    )


def electrons_by_spin(
    electrons: float, energies_skn: np.ndarray, filling_skn: np.ndarray, weights_k: np.ndarray
) -> list[float]:
    """Return the number of electrons of each spin channel.

    It comes from the occupations, or from the order of the bands if a band-structure run has left no occupations.
    """
    if len(energies_skn) == 1:
        return [electrons]
    counts_s = filling_skn.sum(axis=2) @ weights_k / weights_k.sum()
    if not abs(counts_s.sum() - electrons) < SMEARED:
        top_k = np.sort(np.hstack(list(energies_skn)), axis=1)[:, : round(electrons)][:, -1]
        counts_s = np.sum(energies_skn <= top_k[:, None], axis=2) @ weights_k / weights_k.sum()
    return np.where(np.abs(counts_s - np.rint(counts_s)) < SMEARED, np.rint(counts_s), counts_s).tolist()


def default_window(*spins: States, any_bands: bool = False) -> dict[str, object]:
    """Return the keys of the usual window, cut down to the converged bands that the states have.

    If they have no empty bands but `any_bands` can be computed, the number of conduction bands is not cut.
    """
    most = DEFAULT_BANDS * spins[0].components
    valence = tuple(min(states.occupied, most) for states in spins)
    empty = [states.trusted - states.occupied for states in spins]
    conduction = tuple(most if any_bands and min(empty) < 1 else max(1, min(count, most)) for count in empty)
    return window_keys(valence, conduction)


def with_whole_levels(problem: Problem) -> Problem:
    """Return the problem with its default window moved to where it cuts no level that matters, if there is such."""
    if problem.lacks_empty_bands:
        return problem
    counts: dict[str, tuple[int, ...]] = {}
    with suppress(InputError):  # a file that does not fill its grid is refused later, or serves a patch
        for side in SIDES:
            usual = np.broadcast_to(problem.defaults[f"bands.{side}"], len(problem.channels)).tolist()  # type: ignore[call-overload]
            pairs = zip(problem.channels, usual, strict=True)
            counts[side] = tuple(harmless_count(channel, side, count) or count for channel, count in pairs)
        return replace(problem, defaults=problem.defaults | window_keys(**counts))
    return problem


def window_keys(valence: tuple[int, ...], conduction: tuple[int, ...]) -> dict[str, object]:
    """Return the keys of a window that has one count for each channel."""
    counts = {"bands.valence": valence, "bands.conduction": conduction}
    return {key: each if len(each) > 1 else each[0] for key, each in counts.items()}
