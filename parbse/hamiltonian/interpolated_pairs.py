"""W̃ on a grid much finer than the table of W, for many q at once, from matrices kept at the table's points."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.hamiltonian.layout import CHUNK_BYTES
from parbse.hamiltonian.pairs import Images, ScreenedPairs
from parbse.isdf.fit import Fit
from parbse.parallel.partition import chunks
from parbse.screening.interaction import Interaction
from parbse.screening.short_range import Corner, ShortRange
from parbse.system.distributed import DistributedSystem

SINGLE = np.dtype(np.complex64)
LEAST_REFINEMENT = 6  # the ratio of irreducible points, on the fine grid and in the table, from which this pays
CORNER_BYTES = 2**20  # of the contracted matrices at one corner, for the operations that are done together
CACHE_BYTES = 2**26  # for all corners
PASSES = 400  # the flops that take as long as the passes over one entry of W


def quickest_form(interaction: Interaction, rows: int, columns: int) -> ShortRange | None:
    """Return the form of an interpolated W that gives so many pairs soonest, or None if W is best taken q by q.

    The choice depends on the sizes alone, so that the result is the same on any number of ranks.
    """
    short = interaction.short_range
    if short is None or len(interaction.qpoints) < LEAST_REFINEMENT * short.stored_points:
        return None
    size = len(short.vectors_gx)
    near = len(short.near_n)
    images = len(interaction.operations.rotations)
    whole = PASSES * size**2 + 8 * images * size * (size * min(rows, columns) + rows * columns)
    entries = short.terms * (rows * columns + near * (rows + columns))
    contracted = 4 * images * (short.corners * entries + 4 * near * (rows * columns + 2 * near * min(rows, columns)))
    at_corners = short.corners / 4 * short.stored_points * short.terms * whole / len(interaction.qpoints)
    if contracted + at_corners < whole and SINGLE.itemsize * entries < 4 * CORNER_BYTES:
        return short
    return replace(short, all_near=True)


class InterpolatedPairs(ScreenedPairs):
    """W̃ in single precision, from a `ShortRange`."""

    def __init__(self, system: DistributedSystem, rows: Fit, columns: Fit, packing: int, short: ShortRange) -> None:
        super().__init__(system, rows, columns, packing, SINGLE)
        self._short = short
        self._images = slice(0, 0)
        self._sides_gtm: list[np.ndarray] = []
        self._corners: dict[Corner, np.ndarray] = {}  # the most recently used is the last

    def tasks(self, sent: int) -> tuple[list[Images], int]:
        """Return the tasks operation by operation, as the contracted matrices are kept for a few operations only."""
        short = self._short
        near = len(short.near_n)
        entries = max(sent, self._rows * self._columns + near * (self._rows + self._columns))
        count = len(self._interaction.operations.rotations)
        room = CHUNK_BYTES if short.all_near else CORNER_BYTES // short.terms
        groups = -(-count // max(1, room // (SINGLE.itemsize * entries)))
        together = -(-count // groups)
        stored_q = range(len(self._interaction.qpoints))
        tasks = [Images(stored, images) for images in chunks(count, together) for stored in stored_q]
        return tasks, max(1, CHUNK_BYTES // (SINGLE.itemsize * (entries * together + 4 * near**2)))

    def __call__(self, tasks: list[Images]) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of the tasks' images on the grid, and W̃ as [image, ν, μ]."""
        interaction = self._interaction
        parts = []
        for images, same in groupby(tasks, lambda task: task.images):
            stored_q = np.array([task.stored for task in same])
            finite_q = interaction.qpoints[stored_q].any(axis=1)
            for origin in stored_q[~finite_q].tolist():  # the table has it, and every operation keeps it
                parts.append(self._whole(origin, images))
            if len(stored_q := stored_q[finite_q]):
                self._turn_to(images)
                w_qtnm = self._without_phases(interaction.qpoints[stored_q])
                weight_qt = interaction.weights[stored_q, images]
                row_qtm, column_qtn = self._waves(interaction.images[stored_q, images])
                scale_qt = (weight_qt / (2 * self._volume)).astype(np.float32)
                w_qtnm *= (row_qtm.conj() * scale_qt[..., None])[:, :, None]
                w_qtnm *= column_qtn[..., None]
                parts.append((interaction.indices[stored_q, images][weight_qt > 0], w_qtnm[weight_qt > 0]))
        return self._joined(parts)

    def _without_phases(self, q_qx: np.ndarray) -> np.ndarray:
        """Return Θ† W Θ as [q, operation, ν, μ]."""
        short = self._short
        corners, weight_qcj = short.weights(q_qx)
        contracted_jp = np.concatenate([self._at_corner(corner) for corner in corners])
        while len(self._corners) > max(len(corners), CACHE_BYTES * len(corners) // contracted_jp.nbytes):
            del self._corners[next(iter(self._corners))]
        parts_qp = weight_qcj.reshape(len(q_qx), -1).astype(np.float32) @ contracted_jp.view(np.float32)
        self.flops += 2.0 * parts_qp.size * len(contracted_jp)
        near = len(short.near_n)
        near_ntm = [side_gtm[short.near_n] for side_gtm in self._sides_gtm]
        ends = np.cumsum([1, near * near, *(side_ntm.size for side_ntm in near_ntm)])
        slope_qp, chi_qp, *coupled_qp, far_qp = np.split(parts_qp.view(SINGLE), ends, axis=1)
        kernel_qaa = short.kernels(q_qx, chi_qp.reshape(-1, near, near), slope_qp[:, 0].real)
        if short.all_near:
            return self._contracted(kernel_qaa, near_ntm)
        sides_qatm = [
            np.concatenate(np.broadcast_arrays(side_ntm, each_qp.reshape(-1, *side_ntm.shape)), axis=1)
            for side_ntm, each_qp in zip(near_ntm, coupled_qp, strict=True)
        ]
        w_qtnm = self._contracted(kernel_qaa, sides_qatm)
        w_qtnm += far_qp.reshape(w_qtnm.shape)
        return w_qtnm

    def _turn_to(self, images: slice) -> None:
        """Rotate Θ by a range of operations, and keep it. It is zero at the G that a lower cutoff has dropped."""
        if images != self._images:
            vectors_tgx, phase_tg = self._interaction.turned(self._short.vectors_gx, images)
            kept_g = locate(self._short.vectors_gx, self._interaction.stored_vectors) >= 0
            self._sides_gtm = self._turned(vectors_tgx, phase_tg * kept_g)
            self._images = images
            if not self._short.all_near:
                self._corners = {}

    def _at_corner(self, corner: Corner) -> np.ndarray:
        """Return a row for each term, with the slope, χ̄_nn, S_nf Θ_f of either side, and Θ_f† S_ff Θ_f."""
        if (contracted_jp := self._corners.pop(corner, None)) is None:
            near_n = self._short.near_n
            s_jgg, slope = self._short.at_corner(corner)
            s_jng = s_jgg[:, near_n]
            parts = [np.eye(len(s_jgg), 1) * slope, s_jng[..., near_n]]
            if not self._short.all_near:
                far_gtm = [side_gtm.copy() for side_gtm in self._sides_gtm]
                for side_gtm in far_gtm:
                    side_gtm[near_n] = 0
                    parts.append(s_jng @ side_gtm.reshape(len(side_gtm), -1))
                parts.append(self._contracted(s_jgg, far_gtm))
            contracted_jp = np.hstack([part.reshape(len(s_jgg), -1) for part in parts], dtype=SINGLE)
        self._corners[corner] = contracted_jp
        return contracted_jp
