"""Finding bands that were never converged, which DFT files do not mark."""

import numpy as np

from parbse.crystal.bands import Window
from parbse.crystal.gvectors import locate
from parbse.crystal.products import overlaps
from parbse.crystal.states import Crystal
from parbse.errors import InputError
from parbse.units import HARTREE

TESTED_POINTS, TESTED_IN_DOUBT = 4, 24
PARTNERS = 5  # bands on each side of the window, which complete a level that it cuts
LARGEST_SPLITTING = 0.005 / HARTREE


def check_eigenstates(crystal: Crystal, window: Window) -> list[str]:
    """An operation that leaves k in place mixes true eigenstates only within a level.

    So |<m|S|n>|² |e_m - e_n| measures how far the bands are from converged. The most symmetric points are tested.
    Refuses bands of the window that fail, and returns a warning if bands are in doubt and cannot be tested.
    """
    states, symmetry = crystal.states, crystal.symmetry
    offset_ksx = np.einsum("sab,kb->ksa", symmetry.reciprocal, states.kpoints) - states.kpoints[:, None]
    fixes_ks = np.abs(offset_ksx - np.rint(offset_ksx)).max(axis=-1) < 1e-6
    first = max(window.bands.start - PARTNERS, 0)
    trusted = slice(first, min(states.trusted, window.bands.stop + PARTNERS))
    order = np.argsort(-fixes_ks.sum(axis=1), kind="stable")[: TESTED_IN_DOUBT if states.doubt else TESTED_POINTS]
    tested = order[fixes_ks[order].sum(axis=1) > 1]
    for k in tested:
        vectors_gx, coefficients_nag = states.plane_waves(int(k), trusted)
        energies_n = states.energies_kn[k, trusted]
        if not np.all(np.abs(coefficients_nag) < 2):
            continue  # damage, which reading the orbitals reports
        for s in np.flatnonzero(fixes_ks[k]):
            images_gx = vectors_gx @ symmetry.reciprocal[s].T + np.rint(offset_ksx[k, s]).astype(int)
            position_g = locate(images_gx, vectors_gx)
            phase_g = np.exp(-2j * np.pi * (images_gx @ symmetry.translations[s])) * (position_g >= 0)
            overlap_nn = overlaps(coefficients_nag * phase_g, coefficients_nag[..., position_g])
            splitting_n = np.sum(np.abs(overlap_nn) ** 2 * np.abs(energies_n[:, None] - energies_n), axis=1)
            if states.doubt:  # what is missing from these bands lies above them
                splitting_n += (1 - np.sum(np.abs(overlap_nn) ** 2, axis=1)) * (energies_n[-1] - energies_n)
            if np.any(faulty := splitting_n[window.bands.start - first :][: window.size] > LARGEST_SPLITTING):
                band = states.first_band + window.bands.start + np.argmax(faulty)
                raise InputError(
                    f"band {band} of {states.name} lacks the crystal's symmetry at k = "
                    f"{states.kpoints[k].round(4).tolist()}, so it or those above it were not converged. Use fewer "
                    "bands and set source.buffer_bands to the run's nbdbuf, or converge more bands."
                )
    if states.doubt and not len(tested):
        return [
            f"some bands of {states.name} may be unconverged: {states.doubt}. Usually those are the top ones, but no "
            "k-point has a symmetry by which to test the window's. Converge them in a band-structure run."
        ]
    return []
