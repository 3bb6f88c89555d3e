"""The scissor and the stretches, which stand in for a GW calculation or add to one."""

import numpy as np

from parbse.errors import InputError
from parbse.input.settings import Bands
from parbse.states.window import ZERO_GAP, Window
from parbse.units import HARTREE


def band_edges(window: Window, energies_kn: np.ndarray) -> tuple[float, float]:
    """Return the top of the valence bands and the bottom of the conduction bands."""
    return float(energies_kn[:, window.v].max()), float(energies_kn[:, window.c].min())


def corrected(chosen: Bands, window: Window, energies_kn: np.ndarray, edges: tuple[float, float]) -> np.ndarray:
    """Stretch the valence and conduction bands away from the crystal's `edges`, then open the gap by the scissor."""
    valence_kv = energies_kn[:, window.v]
    conduction_kc = energies_kn[:, window.c]
    top, bottom = edges
    valence_kv = top + chosen.valence_stretch * (valence_kv - top)
    conduction_kc = chosen.scissor / HARTREE + bottom + chosen.conduction_stretch * (conduction_kc - bottom)
    energies_kn = np.hstack([valence_kv, conduction_kc])
    if np.abs(energies_kn).max() > 1e6:
        raise InputError("the quasiparticle energies exceed a million Hartree. Check the keys of [bands].")
    if (gap := window.gap_k(energies_kn).min()) < -ZERO_GAP:
        raise InputError(
            f"the quasiparticle energies put an empty band {-gap * HARTREE:.3f} eV below an occupied one. "
            "Check bands.scissor and bands.energies."
        )
    return energies_kn
