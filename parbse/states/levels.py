"""Degenerate levels that an edge of the window, or the gap, cuts in two.

Which members of such a level lie on either side is the DFT code's arbitrary choice, so a cut breaks the symmetry.
"""

from dataclasses import dataclass

import numpy as np

from parbse.errors import InputError
from parbse.states.crystal import Crystal
from parbse.states.window import DEGENERATE, ZERO_GAP, Window, of_spin
from parbse.units import HARTREE

HARMLESS_SHARE = 0.01  # of all transitions, at most
HARMLESS_HEIGHT = 0.5 / HARTREE  # above the transitions that make the excitons, at least
SIDES = ("valence", "conduction")


@dataclass(frozen=True)
class Cut:
    """The transitions from or to the levels that one edge of a window cuts."""

    points: int  # irreducible k-points
    share: float  # of all transitions
    height: float  # of the lowest above the direct gap, in Ha

    @property
    def breaks_symmetry(self) -> bool:
        """Say whether they are so many, or so low, that the crystal's symmetry is not relied on."""
        return self.share > HARMLESS_SHARE or self.height < HARMLESS_HEIGHT

    @property
    def matters(self) -> bool:
        """Say whether they may split the lowest excitons. To second order that goes as share over height."""
        return self.height < HARMLESS_HEIGHT or self.share > HARMLESS_SHARE * max(self.height * HARTREE, 1)


def cut_by(crystal: Crystal, side: str, count: int) -> Cut | None:
    """Return what a window with so many bands on one side of the gap cuts in one channel, or None."""
    states = crystal.states
    used_k, weight_k = np.unique(crystal.unfolding.parent, return_counts=True)
    valence_kv, conduction_kc = np.hsplit(states.energies_kn[used_k], [states.occupied])
    # The transitions between each band of this side and the nearest band of the other, outwards from the gap.
    if side == "valence":
        transition_kn = conduction_kc[:, :1] - valence_kv[:, ::-1]
    else:
        transition_kn = conduction_kc - valence_kv[:, -1:]
    if count >= transition_kn.shape[1]:
        return None
    cut_kn = transition_kn[:, [count]] - transition_kn[:, :count] < DEGENERATE
    if not cut_kn.any():
        return None
    share = weight_k @ cut_kn.mean(axis=1) / weight_k.sum()
    height = transition_kn[:, :count][cut_kn].min() - transition_kn[:, 0].min()
    return Cut(int(cut_kn[:, -1].sum()), float(share), float(height))


def harmless_count(crystal: Crystal, side: str, count: int) -> int | None:
    """Return the number of bands that is nearest to `count` and cuts no level that matters, or None.

    Up to twice as many bands are preferred to fewer, as they lose no transition.
    """
    states = crystal.states
    usable = states.occupied if side == "valence" else states.trusted - states.occupied
    if side == "conduction" and count < states.empty:
        usable = min(usable, states.empty - 1)  # the last stored band may cut a level too, which nothing would show
    candidates = [*range(count, min(2 * count, usable) + 1), *range(min(count - 1, usable), 0, -1)]
    candidates += range(2 * count + 1, usable + 1)
    return next((n for n in candidates if (cut := cut_by(crystal, side, n)) is None or not cut.matters), None)


def cut_warning(crystal: Crystal, side: str, count: int, cut: Cut) -> str:
    """Return the warning about a cut, with its size, and with a remedy if it matters."""
    states = crystal.states
    text = (
        f"bands.{side} = {count} cuts a degenerate level{of_spin(states)} at {cut.points} of the irreducible k-points. "
        f"That concerns {cut.share:.1%} of the transitions, from {cut.height * HARTREE:.2f} eV above the gap on"
    )
    if not cut.matters:
        return f"{text}, which hardly affects the lowest excitons."
    better = harmless_count(crystal.as_stored, side, count + 1)
    remedy = f"Use bands.{side} = {better}." if better not in (None, count) else "Compute more bands, and use them."
    return f"{text}, and splits excitons that should be degenerate. {remedy}"


def cuts_of(crystal: Crystal, window: Window) -> dict[tuple[str, int], Cut]:
    """Return the cuts of one channel's window, by the side and its number of bands."""
    edges = zip(SIDES, (window.valence, window.conduction), strict=True)
    return {edge: cut for edge in edges if (cut := cut_by(crystal, *edge))}


def check_gap(crystal: Crystal, dimension: int) -> None:
    """Refuse a level that is only partly filled, except where the bands of a semimetal cross in a Dirac point.

    `dimension` is the number of directions in which the material is periodic.
    """
    states = crystal.states
    for k in np.intersect1d(np.flatnonzero(crystal.gap_k < ZERO_GAP), crystal.unfolding.parent):
        level_n = np.abs(states.energies_kn[k] - states.energies_kn[k, states.occupied]) < ZERO_GAP
        full = np.count_nonzero(level_n[: states.occupied])
        point = states.kpoints[k]
        at_gamma = np.allclose(point, np.rint(point), rtol=0, atol=1e-6)
        if 2 * full == level_n.sum() and not (at_gamma and dimension in (0, 3)):
            continue
        where = "Γ" if at_gamma else f"k = {point.round(4).tolist()}"
        fault = (
            f"{states.name} has no gap: of a level of {level_n.sum()} bands at {where}, {full} are filled. Which ones "
            "is arbitrary, so the spectrum would lack the crystal's symmetry."
        )
        if not dimension:
            raise InputError(f"{fault} The molecule has an open shell: compute it with spin polarisation.")
        raise InputError(
            f"{fault} This is a band inversion, as LDA and GGA give for Ge or InAs: a conduction band has fallen "
            "below the top of the valence bands. No scissor or table of energies puts the orbitals back in order. "
            "Use a ground state with a gap, from another lattice constant, pseudopotential or functional."
        )
