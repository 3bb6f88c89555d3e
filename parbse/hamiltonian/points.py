"""Orbitals at the interpolation points: evaluated by k-point, then sent to the owners of the points."""

import numpy as np

from parbse.hamiltonian.layout import LANES, Layout, aligned_zeros, padded
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator

SERIES = (1.0, -1 / 2, 3 / 8, -5 / 16, 35 / 128, -63 / 256)  # of (1 + x)^(-1/2)


class PointValues:
    """ψ_abknl for some bands, on this rank's slab and at its tile's rows or columns, in blocks of LANES.

    A column of two points holds ψ(r_ν) - i ψ(r_ν').
    """

    def __init__(
        self, fit: Fit, bands: slice, layout: Layout, columns: bool, shape: tuple[int, int], dtype: np.dtype, tile: int
    ) -> None:
        """Allocate the values. `shape` gives the numbers of spin components and of k-points."""
        self.fit = fit
        self.bands = bands
        self._layout = layout
        self._columns = columns
        my_blocks, my_columns = map(len, layout.tiles[tile])
        blocks = -(-my_columns // LANES) if columns else my_blocks
        self.psi_abknl = aligned_zeros((shape[0], blocks, shape[1], bands.stop - bands.start, LANES), dtype)

    def distribute(self, psi_knam: np.ndarray, rows: np.ndarray, across: Communicator) -> None:
        """Send the values at some local k-points to the tiles that need them, and store those that arrive.

        `rows` says where the k-points of all ranks `across` are stored, one rank after another.
        """
        psi_knam = psi_knam.astype(self.psi_abknl.dtype, copy=False)
        if not self._columns:
            # An idle lane may hold any point, since its W̃ is zero.
            lanes = (self._layout.row_points(tile).ravel() for tile in range(across.size))
            pieces = [psi_knam.take(self.fit.wedge_m.take(row_l, mode="clip"), axis=3) for row_l in lanes]
        else:
            if self._layout.packing == 2:
                psi_knam = padded(psi_knam, 2)
                psi_knam = psi_knam[..., 0::2] - 1j * psi_knam[..., 1::2]
            pieces = [psi_knam[..., columns.start : columns.stop] for _, columns in self._layout.tiles]
        self.psi_abknl[:, :, rows] = in_blocks(np.concatenate(across.alltoallv(pieces)))


def in_blocks(psi_knam: np.ndarray) -> np.ndarray:
    """Return the values with the points padded and cut into blocks of lanes, as [a, b, k, n, l]."""
    psi_knam = padded(psi_knam, LANES)
    return psi_knam.reshape(*psi_knam.shape[:3], psi_knam.shape[3] // LANES, LANES).transpose(2, 3, 0, 1, 4)


def with_exact_overlaps(psi_knam: np.ndarray, fit: Fit) -> np.ndarray:
    """Mix the bands at each k slightly, so that the fit gives <nk|n'k> = δ.

    At small q, W's large head multiplies the error of these overlaps. This removes its leading part.
    """
    count, bands, components, points = psi_knam.shape
    psi_knm = psi_knam.reshape(count, bands, components * points)
    weight_m = fit.theta(np.zeros(3, int)).real
    overlap_knn = (psi_knm * np.tile(weight_m, components).astype(psi_knm.real.dtype)) @ psi_knm.conj().mT
    return (_inverse_root(overlap_knn) @ psi_knm).reshape(psi_knam.shape)


def _inverse_root(overlap_knn: np.ndarray) -> np.ndarray:
    """Return S^(-1/2) for each overlap matrix: by its series if that is good to rounding, as it is for a good fit."""
    unit_nn = np.eye(overlap_knn.shape[1], dtype=overlap_knn.dtype)
    error_knn = overlap_knn - unit_nn
    if np.linalg.norm(error_knn, axis=(1, 2)).max(initial=0) ** len(SERIES) < np.finfo(overlap_knn.dtype).eps:
        root_knn = SERIES[-1] * error_knn + SERIES[-2] * unit_nn
        for coefficient in SERIES[-3::-1]:
            root_knn = root_knn @ error_knn + coefficient * unit_nn
        return root_knn
    values_kn, basis_knn = np.linalg.eigh(overlap_knn)
    # A fit with hardly any points has overlaps far from 1, which no small mixing repairs.
    return (basis_knn / np.sqrt(np.clip(values_kn, 0.5, 2))[:, None]) @ basis_knn.conj().mT
