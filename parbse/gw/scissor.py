"""The scissor and the stretches, which stand in for a GW calculation or add to one."""

import numpy as np

from parbse.states.window import Window


def corrected(energies_kn: np.ndarray, window: Window, scissor: float, stretch: tuple[float, float]) -> np.ndarray:
    """Stretch the valence and conduction bands away from their edges, then open the gap by `scissor`."""
    valence, conduction = energies_kn[:, window.v], energies_kn[:, window.c]
    top, bottom = valence.max(), conduction.min()
    return np.hstack([top + stretch[0] * (valence - top), scissor + bottom + stretch[1] * (conduction - bottom)])
