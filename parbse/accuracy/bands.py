"""The warnings about an interpolated grid or a patch, before anything is solved on it."""

from collections.abc import Sequence

import numpy as np

from parbse.input.settings import Settings
from parbse.kpoints.patch import Patch
from parbse.states.crystal import Crystal
from parbse.units import HARTREE

SAME_GAP = 0.02 / HARTREE


def grid_warnings(settings: Settings, crystal: Crystal, channels: Sequence[Crystal]) -> list[str]:
    warnings = []
    error = crystal.states.energy_error
    tolerance = settings.kpoints.band_tolerance
    if error > 1.1 * tolerance:  # the projections' fit may add a little
        warnings.append(
            f"the bands on the new k-points are good to {1000 * error * HARTREE:.2g} meV only, not to the "
            f"{1000 * tolerance * HARTREE:.2g} meV of kpoints.tolerance. Usually the DFT run's ecutwfc is so low that "
            "its own bands are not smooth in k. Raise that, or the tolerance."
        )
    if isinstance(crystal.grid, Patch):
        stored = crystal.as_stored.states
        gap_k = crystal.as_stored.gap_k
        own = min(channel.gap_k[channel.unfolding.parent].min() for channel in channels)
        if gap_k.min() < own - SAME_GAP:
            warnings.append(
                f"the patch misses the smallest direct gap, which is {(own - gap_k.min()) * HARTREE:.2f} eV lower, at "
                f"k = {stored.kpoints[np.argmin(gap_k)].round(4).tolist()}. The lowest exciton may lie there."
            )
    return warnings
