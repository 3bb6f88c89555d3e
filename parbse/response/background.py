"""What the transitions beyond the BSE's window add to ε₁, as independent ones on the source's own k-grid."""

import numpy as np

from parbse.crystal.symmetry import symmetrise
from parbse.parallel.communicator import Communicator
from parbse.response.polarisability import sampled_points
from parbse.response.transitions import Transitions
from parbse.states.crystal import Crystal
from parbse.states.window import ZERO_GAP, Window
from parbse.units import HARTREE

MOST_POINTS = 64  # stored k-points that are read
SMOOTHING = 0.5 / HARTREE  # the least broadening, since a coarse grid has few transitions


def has_background(crystal: Crystal) -> bool:
    """Say whether the source has what the sum needs: the velocities, and all occupied bands."""
    states = crystal.states
    return states.velocities is not None and states.absolute_energies and states.first_band == 1


def background(
    crystal: Crystal,
    windows: list[Window],
    shift: float,
    z: np.ndarray,
    static_xx: np.ndarray | None,
    comm: Communicator,
) -> np.ndarray:
    """Return the real addition to ε as [a, b, z], with the transitions raised by `shift`. Energies are in Ha.

    `static_xx` is the polarisability of more bands than the crystal has. What those add is taken to be constant.
    It is left out if only a sample of the k-points is read.
    """
    z = z.real + 1j * np.maximum(z.imag, SMOOTHING)
    sum_xxz = np.zeros((3, 3, len(z)))
    summed_xx = np.zeros((3, 3))
    for channel, window in zip(crystal.channels, windows, strict=True):
        gap_n, dipoles_xn, weight_n, outside_n = _transitions(channel, window, comm)
        summed_xx += comm.allreduce(2 * ((dipoles_xn * weight_n / gap_n) @ dipoles_xn.conj().T).real)
        outside = Transitions.binned(gap_n + shift, dipoles_xn, comm, weight_n * outside_n)
        sum_xxz += outside.response(z).real
    scale = crystal.states.filling / crystal.lattice.volume
    alpha_zxx = scale * np.moveaxis(sum_xxz, -1, 0)
    if static_xx is not None and len(crystal.states.kpoints) <= MOST_POINTS:
        alpha_zxx += static_xx - scale * summed_xx
    return 4 * np.pi * np.moveaxis(symmetrise(alpha_zxx, crystal.symmetry.cartesian(crystal.lattice)), 0, -1)


def _transitions(channel: Crystal, window: Window, comm: Communicator) -> tuple[np.ndarray, ...]:
    """Return this rank's transitions: their energies, dipoles and weights, and whether they are outside the window."""
    states = channel.states
    outside_vc = np.ones((states.occupied, states.trusted - states.occupied), bool)
    outside_vc[window.bands.start :, : window.conduction] = False
    points_k, weight_k = (values[comm.rank :: comm.size] for values in sampled_points(channel, MOST_POINTS))
    full_kv, empty_kc = np.hsplit(states.energies_kn[points_k, : states.trusted], [states.occupied])
    gap_kvc = empty_kc[:, None] - full_kv[:, :, None]
    weight_kvc = weight_k[:, None, None] * (gap_kvc >= ZERO_GAP)
    gap_kvc = np.maximum(gap_kvc, ZERO_GAP)
    dipoles_xkvc = np.zeros((3, *gap_kvc.shape), complex)
    for place, k in enumerate(points_k.tolist()):
        dipoles_xkvc[:, place] = channel.stored_velocities(k, states.trusted) / gap_kvc[place]
    outside_n = np.tile(outside_vc.ravel(), len(points_k))
    return gap_kvc.ravel(), dipoles_xkvc.reshape(3, gap_kvc.size), weight_kvc.ravel(), outside_n
