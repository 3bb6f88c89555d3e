"""The columns of the response at the interpolation points, from one row for each orbit of the mesh.

With s_q(r, μ) = exp(-iq·r) S_q(r, μ) exp(iq·μ), which is periodic in both points, a column holds

    b_q(G, μ) = mean of exp(-iG·r) s_q(r, μ) over the cell,        a_q(ν, μ) = s_q(ν, μ).

An operation r -> S r + t gives s_Rq(S r + t, S μ + t) = s_q(r, μ), so only r in the wedge of the mesh is convolved.
The ranks share the wedge, and the columns of each q are summed on the rank that owns its star.
"""

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block, chunks
from parbse.response.bands import SummedBands
from parbse.response.convolution import GreenConvolution
from parbse.response.imaginary_time import Quadrature
from parbse.response.points import MeshOrbits

CONVOLVED = 2**19  # entries in one block of the convolution, which should stay in the cache
FEWEST_ROWS = 16  # of such a block, so that its matrix products are efficient
CHUNK_POINTS = 96
CHUNK_BYTES = 2**27


class Columns:
    """Computes columns for the vectors `q_px`. Each rank in turn owns the next `owned_r[rank]` of them."""

    def __init__(
        self,
        channels: list[SummedBands],
        orbits: MeshOrbits,
        quadrature: Quadrature,
        vectors_gx: np.ndarray,
        q_px: np.ndarray,
        owned_r: list[int],
        comm: Communicator,
    ) -> None:
        self._channels = channels
        self._orbits = orbits
        self._owned_r = owned_r
        self._comm = comm
        self._frequencies = len(quadrature.weight_wt)
        self._grid = grid = channels[0].crystal.grid
        self._convolution = GreenConvolution(grid, channels, quadrature)
        mesh = orbits.mesh
        symmetry = orbits.symmetry
        blocks = [block(len(orbits.wedge_o), comm.size, rank) for rank in range(comm.size)]
        self._own = blocks[comm.rank]
        points_r = [orbits.wedge_o[each] for each in blocks]
        self._rows = [np.ascontiguousarray(bands.at(mesh, points_r).swapaxes(1, 3)) for bands in channels]

        # Term s of vector p comes from the vector R⁻¹q = Sᵀq, or with time reversal from its opposite.
        steps_psx = np.rint(np.einsum("pa,sab->psb", q_px, symmetry.rotations) * grid.shape).astype(int)
        leading_ps = np.take_along_axis(steps_psx, np.argmax(steps_psx != 0, axis=-1)[..., None], -1)[..., 0]
        self._reversed_ps = grid.reversible & (leading_ps < 0)
        steps_psx[self._reversed_ps] *= -1
        steps_ix, source = np.unique(steps_psx.reshape(-1, 3), axis=0, return_inverse=True)
        self._source_ps = source.reshape(steps_psx.shape[:2])
        self._q_ix = steps_ix / grid.shape
        self._index_i = grid.differences.index(self._q_ix)
        turned_sgx = vectors_gx @ symmetry.rotations
        self._origin_usg = locate(np.stack([turned_sgx, -turned_sgx]), vectors_gx)
        self._phase_sg = np.exp(-2j * np.pi * symmetry.translations @ vectors_gx.T).astype(np.complex64)
        wedge_rx = mesh.points[points_r[comm.rank]]
        self._waves_gr = (orbits.share_o[self._own] * _waves(-vectors_gx, wedge_rx)).astype(np.complex64)
        self._row_phase_ir = _waves(-self._q_ix, wedge_rx)
        self._orbit_m = np.zeros(0, int)  # of each point so far
        self._operation_m = np.zeros(0, int)  # that takes its orbit's wedge point to it

    def add(self, chosen: list[int]) -> list[np.ndarray]:
        """Add the points of some orbits, and return their columns for the own vectors, in chunks [p, w, g + ν, μ].

        A chunk's rows ν end with its own last point, since a_q is Hermitian.
        """
        orbits = self._orbits
        members = [orbits.members(orbit) for orbit in chosen]
        points_m = np.concatenate([points for points, _ in members])
        values = [bands.at(orbits.mesh, [points_m] * self._comm.size) for bands in self._channels]
        result = []
        start = 0
        for group in self._comm.monitor.track(self._groups([len(points) for points, _ in members])):
            operations = [members[index][1] for index in group]
            self._operation_m = np.concatenate([self._operation_m, *operations])
            self._orbit_m = np.append(self._orbit_m, np.repeat(np.take(chosen, group), list(map(len, operations))))
            part = slice(start, start := start + sum(map(len, operations)))
            convolved_wirm = self._convolved([psi_knam[..., part].conj() for psi_knam in values], points_m[part])
            result.append(self._comm.reduce_scatter(self._unfolded(convolved_wirm, points_m[part]), self._owned_r))
        self._comm.monitor.cost.flops += self._convolution.flops
        self._convolution.flops = 0
        return result

    def _groups(self, sizes: list[int]) -> list[range]:
        """Group consecutive orbits into chunks whose arrays stay small."""
        rows = len(self._orbits.wedge_o) / self._comm.size + 2 * len(self._waves_gr)
        most = min(CHUNK_POINTS, CHUNK_BYTES / (8 * self._frequencies * len(self._q_ix) * rows))
        groups = []
        start = 0
        while start < len(sizes):
            stop = start + max(1, int(np.searchsorted(np.cumsum(sizes[start:]), most, side="right")))
            groups.append(range(start, start := stop))
        return groups

    def _convolved(self, columns: list[np.ndarray], points_m: np.ndarray) -> np.ndarray:
        """Return s_q(r, μ) for this rank's part of the wedge, at all vectors that the terms need."""
        result_wirm = np.empty((self._frequencies, len(self._q_ix), len(self._own), len(points_m)), np.complex64)
        height = max(FEWEST_ROWS, CONVOLVED // (self._grid.size * len(points_m)))
        for rows in chunks(len(self._own), height):
            whole_wqrm = self._convolution([psi_kran[:, rows] for psi_kran in self._rows], columns)
            np.multiply(whole_wqrm[:, self._index_i], self._row_phase_ir[:, rows, None], out=result_wirm[:, :, rows])
        result_wirm *= _waves(self._q_ix, self._orbits.mesh.points[points_m])[:, None]
        return result_wirm

    def _unfolded(self, convolved_wirm: np.ndarray, points_m: np.ndarray) -> np.ndarray:
        """Return this rank's terms of b and a for all vectors, as [p, w, g + ν, μ]."""
        orbits = self._orbits
        size = len(self._waves_gr)
        partial_wigm = self._waves_gr @ convolved_wirm
        self._comm.monitor.cost.flops += 8.0 * size * convolved_wirm.size
        shape = (len(self._source_ps), self._frequencies, size + len(self._orbit_m), len(points_m))
        result_pwgm = np.zeros(shape, np.complex64)
        place_r = np.zeros(orbits.mesh.size, int)
        place_r[points_m] = np.arange(len(points_m))
        origin_sm = np.argsort(place_r[orbits.mesh.images(orbits.symmetry, points_m)], axis=1)
        own_m = (self._orbit_m >= self._own.start) & (self._orbit_m < self._own.stop)
        for s, origin_m in enumerate(origin_sm):
            source_p = self._source_ps[:, s, None]
            reversed_p = self._reversed_ps[:, s]
            rows_n = np.flatnonzero(own_m & (self._operation_m == s))
            b_wpgm = partial_wigm[:, source_p, self._origin_usg[reversed_p.astype(int), s]].take(origin_m, axis=-1)
            a_wpnm = convolved_wirm[:, source_p, self._orbit_m[rows_n] - self._own.start].take(origin_m, axis=-1)
            for values_wpgm in (b_wpgm, a_wpnm):
                values_wpgm.imag *= np.where(reversed_p, -1, 1).astype(np.float32)[:, None, None]
            b_wpgm *= self._phase_sg[s, :, None]
            result_pwgm[:, :, :size] += b_wpgm.swapaxes(0, 1)
            result_pwgm[:, :, size + rows_n] = a_wpnm.swapaxes(0, 1)
        return result_pwgm


def _waves(vectors_ix: np.ndarray, points_rx: np.ndarray) -> np.ndarray:
    """Return exp(iq·r) for reduced vectors and points."""
    return np.exp(2j * np.pi * (vectors_ix @ points_rx.T)).astype(np.complex64)
