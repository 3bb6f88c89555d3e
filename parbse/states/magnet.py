"""The two spins of a collinear magnet as one set of spinors, each purely up or down.

The joined states hold the window alone: valence up, valence down, conduction up, conduction down. Pairs that would flip
the spin keep their places in an exciton's vector, and stay zero.
"""

from dataclasses import replace

import numpy as np

from parbse.crystal.gvectors import on_list
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.states.crystal import Crystal
from parbse.states.states import InterpolatedStates, States, across_gap
from parbse.states.window import ZERO_GAP, Window


def joined(channels: list[Crystal], windows: list[Window]) -> tuple[States, Window]:
    """Return the states and the window of both spins as one set of spinors. A single channel is returned as it is."""
    if len(channels) == 1:
        return channels[0].states, windows[0]
    spins = [channel.states for channel in channels]
    up, down = windows
    if min(channel.gap_k.min() for channel in channels) < ZERO_GAP:
        raise InputError(f"{spins[0].name} describes a magnet whose bands touch. parbse needs a gap for both spins.")
    valence = up.valence + down.valence
    order_n = band_order(windows)
    labels = tuple((up.labels + down.labels)[n] for n in order_n)
    window = Window(valence, valence, up.conduction + down.conduction, (up.valence, up.conduction), labels)

    def plane_waves(k: int, bands: slice) -> tuple[np.ndarray, np.ndarray]:
        own = [states.plane_waves(k, each.bands) for states, each in zip(spins, windows, strict=True)]
        return own[0][0], _spinors(own)[order_n[bands]]

    def velocities(k: int, bands: slice) -> np.ndarray:
        assert spins[0].velocities and spins[1].velocities
        result_xvc = np.zeros((3, window.valence, window.conduction), complex)
        result_xvc[:, : up.valence, : up.conduction] = spins[0].velocities(k, up.bands)
        result_xvc[:, up.valence :, up.conduction :] = spins[1].velocities(k, down.bands)
        return result_xvc[:, *across_gap(valence, bands)]

    energies_kn = np.hstack([states.energies_kn[:, each.bands] for states, each in zip(spins, windows, strict=True)])
    spinors = replace(
        spins[0],
        energies_kn=energies_kn[:, order_n],
        occupied=valence,
        plane_waves=plane_waves,
        velocities=spins[0].velocities and velocities,
        unconverged=0,
        energy_error=max(states.energy_error for states in spins),
        components=2,
    )
    return _with_joined_basis(spinors, spins, windows) if isinstance(spinors, InterpolatedStates) else spinors, window


def other_sublattice(up: States, flipping: Symmetry, lattice: Lattice, grid: KGrid) -> States:
    """Return spin down of an antiferromagnet, from spin up and the operations that exchange the two."""
    whole = Crystal(lattice, grid, flipping, up, 0)
    unfolding = whole.unfolding
    point_k = grid.index(up.kpoints)

    def plane_waves(k: int, bands: slice) -> tuple[np.ndarray, np.ndarray]:
        point, vectors_gx, u_nag = whole.unfolded(point_k[k], lambda parent: up.plane_waves(parent, bands))
        return vectors_gx + np.rint(point - up.kpoints[k]).astype(int), u_nag

    def velocities(k: int, bands: slice) -> np.ndarray:
        assert up.velocities
        rotation = flipping.cartesian(lattice)[unfolding.operation[point_k[k]]]
        parent = unfolding.parent[point_k[k]]
        turned_xvc = np.tensordot(rotation, up.velocities(int(parent), bands), 1)
        return turned_xvc if unfolding.sign[point_k[k]] > 0 else -turned_xvc.conj()

    return replace(
        up,
        energies_kn=up.energies_kn[unfolding.parent[point_k]],
        plane_waves=plane_waves,
        velocities=up.velocities and velocities,
        channel=-1,
    )


def band_order(windows: list[Window]) -> np.ndarray:
    """Return the position of each joined band in the list of spin up's window followed by spin down's."""
    return np.argsort(np.concatenate([np.arange(each.size) >= each.valence for each in windows]), kind="stable")


def _spinors(spins: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return spinors on the plane waves of spin up, from each spin's plane waves and coefficients."""
    (vectors_gx, up_nag), down = spins
    result_nag = np.zeros((len(up_nag) + len(down[1]), 2, len(vectors_gx)), complex)
    result_nag[: len(up_nag), :1] = up_nag
    result_nag[len(up_nag) :, 1:] = on_list(*down, vectors_gx)
    return result_nag


def _with_joined_basis(spinors: InterpolatedStates, spins: list[States], windows: list[Window]) -> States:
    """Return the joined states in one basis, which holds the functions of spin up and then those of spin down."""
    from scipy.linalg import block_diag

    own = [states for states in spins if isinstance(states, InterpolatedStates)]
    order_n = band_order(windows)

    def weights(k: int, bands: slice) -> np.ndarray:
        parts = (each.weights(k, window.bands) for each, window in zip(own, windows, strict=True))
        return block_diag(*parts)[order_n[bands]]

    functions_mag = _spinors([(each.vectors_gx, each.functions_mag) for each in own])
    error_n = np.concatenate([each.error_n[window.bands] for each, window in zip(own, windows, strict=True)])[order_n]
    return replace(spinors, functions_mag=functions_mag, weights=weights, error_n=error_n)
