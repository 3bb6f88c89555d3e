"""Checks for what DFT files do not mark: bands that were never converged, and the spinors of a magnet."""

import numpy as np

from parbse.crystal.gvectors import locate, on_list
from parbse.errors import InputError
from parbse.states.crystal import Crystal
from parbse.states.products import overlaps
from parbse.states.window import Window
from parbse.units import HARTREE

TESTED_POINTS = 4  # k-points
TESTED_IF_UNCONVERGED = 24  # k-points, if the source gives a reason to distrust its bands
PARTNERS = 5  # bands on each side of the window, which complete a level that it cuts
LARGEST_SPLITTING = 0.005 / HARTREE
UNPAIRED = 0.01  # electrons


def check_states(crystal: Crystal, windows: list[Window]) -> list[str]:
    """Refuse unconverged bands in the windows and spinors without time reversal, and return any warnings."""
    _check_time_reversal(crystal)
    return [text for pair in zip(crystal.channels, windows, strict=True) for text in _check_eigenstates(*pair)]


def _check_eigenstates(crystal: Crystal, window: Window) -> list[str]:
    """Refuse bands of the window that lack the symmetry of eigenstates.

    An operation S that leaves k in place mixes true eigenstates only within a level, so |<m|S|n>|² |e_m - e_n| measures
    how far the bands are from converged. The most symmetric points are tested. A warning is returned if the bands may
    be unconverged and no point allows the test.
    """
    states = crystal.states
    symmetry = crystal.symmetry
    offset_ksx = np.einsum("sab,kb->ksa", symmetry.reciprocal, states.kpoints) - states.kpoints[:, None]
    fixes_ks = np.abs(offset_ksx - np.rint(offset_ksx)).max(axis=-1) < 1e-6
    first = max(window.bands.start - PARTNERS, 0)
    trusted = slice(first, min(states.trusted, window.bands.stop + PARTNERS))
    count = TESTED_IF_UNCONVERGED if states.convergence_warning else TESTED_POINTS
    order = np.argsort(-fixes_ks.sum(axis=1), kind="stable")[:count]
    tested = order[fixes_ks[order].sum(axis=1) > 1]
    for k in tested:
        vectors_gx, coefficients_nag = states.plane_waves(int(k), trusted)
        energies_n = states.energies_kn[k, trusted]
        if not np.all(np.abs(coefficients_nag) < 2):
            continue  # the file is damaged, which is reported when the orbitals are read
        for s in np.flatnonzero(fixes_ks[k]):
            images_gx = vectors_gx @ symmetry.reciprocal[s].T + np.rint(offset_ksx[k, s]).astype(int)
            position_g = locate(images_gx, vectors_gx)
            phase_g = np.exp(-2j * np.pi * (images_gx @ symmetry.translations[s])) * (position_g >= 0)
            overlap_nn = overlaps(
                symmetry.turned(int(s), coefficients_nag) * phase_g, coefficients_nag[..., position_g]
            )
            splitting_n = np.sum(np.abs(overlap_nn) ** 2 * np.abs(energies_n[:, None] - energies_n), axis=1)
            if states.convergence_warning:  # what is missing from these bands lies above them
                splitting_n += (1 - np.sum(np.abs(overlap_nn) ** 2, axis=1)) * (energies_n[-1] - energies_n)
            if np.any(faulty := splitting_n[window.bands.start - first :][: window.size] > LARGEST_SPLITTING):
                band = states.first_band + window.bands.start + np.argmax(faulty)
                raise InputError(
                    f"band {band} of {states.name} lacks the crystal's symmetry at k = "
                    f"{states.kpoints[k].round(4).tolist()}, so it or those above it were not converged. Use fewer "
                    "bands and set source.buffer_bands to the run's nbdbuf, or converge more bands."
                )
    if states.convergence_warning and not len(tested):
        return [
            f"some bands of {states.name} may be unconverged: {states.convergence_warning}. Usually those are the "
            "top ones, but no k-point has a symmetry by which to test the window's. Converge them in a band-structure "
            "run."
        ]
    return []


def _check_time_reversal(crystal: Crystal) -> None:
    """Refuse spinors whose time reverses are not the spinors at -k, where -k is stored or is the image of a point."""
    states = crystal.states
    symmetry = crystal.symmetry
    tested = 0
    if symmetry.spin_saa is None:
        return
    stored_k = crystal.grid.index(states.kpoints)
    occupied = slice(0, states.occupied)
    image_sk = crystal.grid.index(-states.kpoints @ symmetry.reciprocal.mT)
    for s, k in np.argwhere(np.isin(image_sk, stored_k[stored_k >= 0])).tolist():
        other = int(np.argmax(stored_k == image_sk[s, k]))
        if min(crystal.gap_k[[k, other]]) < LARGEST_SPLITTING:
            continue
        point, vectors_gx, u_nag = symmetry.apply(s, states.kpoints[k], *states.plane_waves(k, occupied))
        among_gx, own_nag = states.plane_waves(other, occupied)
        image_nag = on_list(
            -vectors_gx - np.rint(point + states.kpoints[other]).astype(int), symmetry.reversed(u_nag), among_gx
        )
        # The lowest stored bands may have lost their partners below.
        missing_n = 1 - np.sum(np.abs(overlaps(image_nag, own_nag)) ** 2, axis=1)
        splitting_n = np.abs(states.energies_kn[k] - states.energies_kn[other])[occupied]
        if missing_n[-1] > UNPAIRED or splitting_n.max() > LARGEST_SPLITTING:
            raise non_collinear(
                states.name, f"its spinors lack time reversal at k = {states.kpoints[k].round(4).tolist()}"
            )
        tested += 1
        if tested == TESTED_POINTS:
            return


def non_collinear(name: str, evidence: str) -> InputError:
    """Return the error that refuses a non-collinear magnet, with the evidence for it."""
    return InputError(
        f"{name} describes a non-collinear magnet, or a magnet with spin-orbit coupling: {evidence}. parbse supports "
        "spinors only without magnetisation, and magnets only as collinear runs."
    )
