"""The screened terms W_A and W_B, by convolution over k on one shared-memory group's tile of point pairs.

Of the valence and conduction bands, the more numerous are called wide (w) and the others narrow (n). Only
the narrow index is carried through the N_μ N_ν N_k work. With X_knw, and * a circular convolution over k:

    W_A X       = Σ_μν conj ψ_w(μ) ψ_n(ν) [ W̃(μ,ν) * Σ_nw conj ψ_n(ν) ψ_w(μ) X ]
    W_B conj(X) = Σ_μν conj ψ_w(μ) ψ_n(ν) [ W̃(μ,ν) * Σ_nw ψ_n(μ) conj(ψ_w(ν) X) ]

With spin, μ and ν each stand for a point and a component, and all pairs of components have the same W̃.
"""

from collections.abc import Callable

import numpy as np

from parbse.hamiltonian.assembly import assemble
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.embedding import transform_for
from parbse.hamiltonian.fourier import remembered_plans
from parbse.hamiltonian.interpolated_pairs import SINGLE, InterpolatedPairs, quickest_form
from parbse.hamiltonian.layout import LANES, Piece, aligned_zeros, fit_sides, layout_of
from parbse.hamiltonian.pairs import ScreenedPairs
from parbse.hamiltonian.points import PointValues
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem


class Direct:
    """The term W_A, or with `coupling` W_B. The caller fills `values`, with point k of the slab in row `row_k[k]`."""

    def __init__(
        self, system: DistributedSystem, fits: dict[str, Fit], coupling: bool, dtype: np.dtype, comm: Communicator
    ) -> None:
        window = system.window
        ranks = system.local.ranks
        size = len(system.local.slab_k)
        self._swapped = window.valence > window.conduction
        self._coupling = coupling
        self._comm = comm
        wide, narrow = (window.v, window.c) if self._swapped else (window.c, window.v)
        rows, columns = (fits[kind] for kind in fit_sides(window, coupling))
        layout = layout_of(system, len(rows.wedge_m), len(columns), ranks.tiles, ranks.slabs)
        wanted = [(rows, wide, False), (columns, narrow, True)]
        if coupling:
            wanted += [(rows, narrow, False), (columns, wide, True)]
        components = range(system.components)
        self.values = [
            PointValues(fit, bands, layout, side, (len(components), size), dtype, ranks.tile)
            for fit, bands, side in wanted
        ]
        self._spins = [(a, b) for a in components for b in components if a == b or window.up is None]

        fft_group, fft_rank = divmod(ranks.slab, layout.fft_group_size)
        self._batches = layout.batches[ranks.tile]
        self._columns = len(layout.tiles[ranks.tile][1])
        self._own_slots = [
            slice(*np.searchsorted(fft_group_u, [fft_group, fft_group + 1]))
            for fft_group_u in layout.fft_group_of_columns(ranks.tile)
        ]
        self._group = ranks.shared
        zeros = ranks.shared_zeros if ranks.slabs > 1 else aligned_zeros
        self._source_knl, self._image_knl = aligned_zeros((2, size, narrow.stop - narrow.start, LANES), dtype)
        self._combine = compiled("combine", dtype)
        self._project = compiled("project", dtype)
        if dtype == SINGLE and (short := quickest_form(system.interaction, layout.rows, layout.columns)):
            pairs: ScreenedPairs = InterpolatedPairs(system, rows.wedge(), columns, layout.packing, short)
        else:
            pairs = ScreenedPairs(system, rows.wedge(), columns, layout.packing, dtype)
        with remembered_plans():
            self._transform = transform_for(system.grid, dtype, system.orbitals.real, fft_rank, layout.fft_group_size)
            self._buffer_ukl = zeros((layout.width, self._transform.rows, LANES), dtype)
            self._table_uqp = assemble(system, pairs, layout, self._transform, dtype, comm)
            self._plan()
        # The k-points are kept in the order of the buffer, so that memory is walked through once.
        position_k = self._transform.position_k[system.local.slab_k]
        self._point_k = np.argsort(position_k)
        self.row_k = np.argsort(self._point_k)
        self._position_k = position_k[self._point_k]
        self._same_k = np.arange(size)

    def __call__(self, x_kvc: np.ndarray, factor: float) -> np.ndarray:
        """Return Y, `factor` times the tile's product.

        If a column holds two points ν, only the part with Y_-k = conj(Y_k) is right.
        """
        # Exchanging the roles of v and c conjugates both terms.
        x_knw = (x_kvc.mT.conj() if self._swapped else x_kvc).take(self._point_k, axis=0)
        y_knw = np.zeros_like(x_knw)
        with self._group.among_themselves() as barrier:
            for spins in self._spins:
                psi = [values.psi_abknl[spins[side % 2]] for side, values in enumerate(self.values)]
                self._add(psi, x_knw, y_knw, barrier)
        y_knw = y_knw.take(self.row_k, axis=0)
        y_knw *= factor
        return np.ascontiguousarray(y_knw.mT.conj()) if self._swapped else y_knw

    def _add(self, psi: list[np.ndarray], x_knw: np.ndarray, y_knw: np.ndarray, barrier: Callable[[], None]) -> None:
        """Add the tile's product to Y, for one spin component of each of the `values`.

        At the `barrier` a rank waits until the others of its group are done with the shared buffer.
        """
        factors = list(psi[1])
        done = 0
        if self._coupling:
            factors = [self._contracted(x_knw, psi_kwl, np.empty_like(self._source_knl)) for psi_kwl in psi[3]]
        for batch, mine in zip(self._batches, self._own_slots, strict=True):
            for piece in batch:
                self._fill_columns(piece, psi, x_knw, factors[piece.columns.start // LANES])
            table_uqp = self._table_uqp[done : done + mine.stop - mine.start]
            done += len(table_uqp)
            for stage in range(self._transform.stages):
                barrier()
                self._transform.convolve(self._buffer_ukl[mine], table_uqp, stage)
            barrier()
            for piece in batch:
                self._contract_columns(piece, psi, y_knw)
        fft_columns = sum(batch[-1].slots.stop for batch in self._batches if batch)
        contractions = 16 * (len(psi[0]) * LANES * x_knw.size + fft_columns * self._image_knl.size)
        self._comm.monitor.cost.flops += contractions + done * self._transform.flops

    def _fill_columns(self, piece: Piece, psi: list[np.ndarray], x_knw: np.ndarray, factors_knt: np.ndarray) -> None:
        """Write the piece's FFT columns, Σ_n conj factors_n(ν) source_n(μ), to the buffer."""
        source_knl = psi[2][piece.block] if self._coupling else self._source_knl
        if not (self._coupling or piece.columns.start):
            self._contracted(x_knw, psi[0][piece.block], source_knl)
        columns_kul = self._buffer_ukl[piece.slots].swapaxes(0, 1)
        combine, factors_knu = self._kernel_for(piece, factors_knt)
        combine(columns_kul, self._position_k, factors_knu.swapaxes(1, 2), source_knl, self._same_k, True, False)

    def _contract_columns(self, piece: Piece, psi: list[np.ndarray], y_knw: np.ndarray) -> None:
        """Add Σ_ν ψ_n(ν) column(μ, ν) to image_n(μ), and after the block's last column add its part to Y."""
        combine, psi_knu = self._kernel_for(piece, psi[1][piece.columns.start // LANES])
        columns_kul = self._buffer_ukl[piece.slots].swapaxes(0, 1)
        keep = piece.columns.start > 0
        combine(self._image_knl, self._same_k, psi_knu, columns_kul, self._position_k, False, keep)
        if piece.columns.stop >= self._columns:
            self._project(y_knw, psi[0][piece.block], self._image_knl)

    def _kernel_for(self, piece: Piece, values_knt: np.ndarray) -> tuple[Callable[..., None], np.ndarray]:
        """Return the kernel that combines a piece's FFT columns, and the values of a set of columns that it takes."""
        first = piece.columns.start % LANES
        values_knu = values_knt[..., first : first + len(piece.columns)]
        if piece.sharing == 1:
            return self._combine, values_knu
        shape = (*values_knu.shape[:2], len(piece.columns) // piece.sharing, piece.sharing)
        return compiled("combine_repeated", values_knt.dtype), values_knu.reshape(shape)

    def _contracted(self, x_knw: np.ndarray, psi_kwl: np.ndarray, out_knl: np.ndarray) -> np.ndarray:
        """Write Σ_w X_nw ψ_w to `out_knl`, and return it."""
        self._combine(out_knl, self._same_k, x_knw, psi_kwl, self._same_k, False, False)
        return out_knl

    def _plan(self) -> None:
        """Convolve zeros once, so that the FFT plans are made and can be remembered."""
        mine = self._own_slots[0]
        for stage in range(self._transform.stages):
            self._transform.convolve(self._buffer_ukl[mine], self._table_uqp[: mine.stop - mine.start], stage)
            self._comm.check_errors()
