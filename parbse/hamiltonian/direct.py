"""The screened terms W_A and W_B, by convolution over k on a crew's tile of point pairs.

Of the valence and conduction bands, the more numerous are called wide (w) and the others narrow (n). Only
the narrow index is carried through the N_μ N_ν N_k work. With X_knw, and * a circular convolution over k:

    W_A X       = Σ_μν conj ψ_w(μ) ψ_n(ν) [ W̃(μ,ν) * Σ_nw conj ψ_n(ν) ψ_w(μ) X ]
    W_B conj(X) = Σ_μν conj ψ_w(μ) ψ_n(ν) [ W̃(μ,ν) * Σ_nw ψ_n(μ) conj(ψ_w(ν) X) ]

With spin, μ and ν each stand for a point and a component, and all pairs of components have the same W̃.
"""

import numpy as np

from parbse.hamiltonian.assembly import assemble
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.embedding import transform_for
from parbse.hamiltonian.fourier import remembered_plans
from parbse.hamiltonian.layout import LANES, Piece, aligned_zeros, fit_sides, layout_of
from parbse.hamiltonian.points import PointValues
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem


class Direct:
    """W_A, or with `coupling` W_B. The caller fills `values` with orbitals, point k of the slab at `row_k[k]`."""

    def __init__(
        self, system: DistributedSystem, fits: dict[str, Fit], coupling: bool, dtype: np.dtype, comm: Communicator
    ) -> None:
        window, ranks, size = system.window, system.local.ranks, len(system.local.slab_k)
        self._swapped, self._coupling, self._comm = window.valence > window.conduction, coupling, comm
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

        hand, way = divmod(ranks.slab, layout.ways)
        self._batches, self._columns = layout.batches[ranks.tile], len(layout.tiles[ranks.tile][1])
        self._mine = [slice(*np.searchsorted(hand_u, [hand, hand + 1])) for hand_u in layout.dealt(ranks.tile)]
        self._shared = ranks.slabs > 1
        zeros = ranks.shared_zeros if self._shared else aligned_zeros
        self._buffer_ukl = zeros((layout.width, system.grid.size, LANES), dtype)
        self._source_knl, self._image_knl = aligned_zeros((2, size, narrow.stop - narrow.start, LANES), dtype)
        self._combine, self._project = compiled("combine", dtype), compiled("project", dtype)
        with remembered_plans():
            self._transform = transform_for(system.grid, dtype, system.orbitals.real, way, layout.ways)
            self._table_uqp = assemble(system, rows.wedge(), columns, layout, self._transform, dtype, comm)
            self._plan()
        # In the order of the buffer, so that memory is walked through once.
        self._point_k = np.argsort(position_k := self._transform.position_k[system.local.slab_k])
        self.row_k, self._position_k, self._same_k = (
            np.argsort(self._point_k),
            position_k[self._point_k],
            np.arange(size),
        )

    def __call__(self, x_kvc: np.ndarray, factor: float) -> np.ndarray:
        """The tile's share of the product, times a factor. With packed columns only its time-even part is right."""
        # Exchanging the roles of v and c conjugates both terms.
        x_knw = (x_kvc.mT.conj() if self._swapped else x_kvc).take(self._point_k, axis=0)
        y_knw = np.zeros_like(x_knw)
        for spins in self._spins:
            self._add([values.psi_abknl[spins[side % 2]] for side, values in enumerate(self.values)], x_knw, y_knw)
        y_knw = y_knw.take(self.row_k, axis=0)
        y_knw *= factor
        return np.ascontiguousarray(y_knw.mT.conj()) if self._swapped else y_knw

    def _add(self, psi: list[np.ndarray], x_knw: np.ndarray, y_knw: np.ndarray) -> None:
        """For one component of each of the `values`."""
        factors, done = list(psi[1]), 0
        if self._coupling:
            factors = [self._contracted(x_knw, psi_kwl, np.empty_like(self._source_knl)) for psi_kwl in psi[3]]
        for batch, mine in zip(self._batches, self._mine, strict=True):
            for piece in batch:
                self._make(piece, psi, x_knw, factors[piece.columns.start // LANES])
            table_uqp = self._table_uqp[done : (done := done + mine.stop - mine.start)]
            for stage in range(self._transform.stages):
                self._meet()
                self._transform.convolve(self._buffer_ukl[mine], table_uqp, stage)
            self._meet()
            for piece in batch:
                self._use(piece, psi, y_knw)
        per_block = 16 * (LANES * x_knw.size + self._columns * self._image_knl.size)
        self._comm.monitor.cost.flops += len(psi[0]) * per_block + done * self._transform.flops

    def _make(self, piece: Piece, psi: list[np.ndarray], x_knw: np.ndarray, factors_knt: np.ndarray) -> None:
        """The units Σ_n conj factors_n(ν) source_n(μ)."""
        source_knl = psi[2][piece.block] if self._coupling else self._source_knl
        if not (self._coupling or piece.columns.start):
            self._contracted(x_knw, psi[0][piece.block], source_knl)
        units_kul, factors_kun = self._buffer_ukl[piece.slots].swapaxes(0, 1), factors_knt[..., _lanes(piece)].mT
        self._combine(units_kul, self._position_k, factors_kun, source_knl, self._same_k, True, False)

    def _use(self, piece: Piece, psi: list[np.ndarray], y_knw: np.ndarray) -> None:
        """image_n(μ) = Σ_ν ψ_n(ν) units(μ, ν), and with the block's last column its part of Y."""
        psi_knu = psi[1][piece.columns.start // LANES][..., _lanes(piece)]
        units_kul, keep = self._buffer_ukl[piece.slots].swapaxes(0, 1), piece.columns.start > 0
        self._combine(self._image_knl, self._same_k, psi_knu, units_kul, self._position_k, False, keep)
        if piece.columns.stop == self._columns:
            self._project(y_knw, psi[0][piece.block], self._image_knl)

    def _contracted(self, x_knw: np.ndarray, psi_kwl: np.ndarray, out_knl: np.ndarray) -> np.ndarray:
        self._combine(out_knl, self._same_k, x_knw, psi_kwl, self._same_k, False, False)
        return out_knl

    def _meet(self) -> None:
        if self._shared:
            self._comm.check_errors()

    def _plan(self) -> None:
        """A first convolution of zeros, whose plans are then remembered."""
        mine = self._mine[0]
        for stage in range(self._transform.stages):
            self._transform.convolve(self._buffer_ukl[mine], self._table_uqp[: mine.stop - mine.start], stage)
            self._meet()


def _lanes(piece: Piece) -> slice:
    return slice(first := piece.columns.start % LANES, first + len(piece.columns))
