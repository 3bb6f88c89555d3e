"""The screened terms W_A and W_B, by convolution over k on this rank's block of point pairs.

Of the valence and conduction bands, the more numerous are called wide (w) and the others narrow (n). Only
the narrow index is carried through the N_μ N_ν N_k work. With X_knw, and * a circular convolution over k:

    W_A X       = Σ_μν conj ψ_w(μ) ψ_n(ν) [ W̃(μ,ν) * Σ_nw conj ψ_n(ν) ψ_w(μ) X ]
    W_B conj(X) = Σ_μν conj ψ_w(μ) ψ_n(ν) [ W̃(μ,ν) * Σ_nw ψ_n(μ) conj(ψ_w(ν) X) ]
"""

from collections.abc import Callable

import numpy as np

from parbse.hamiltonian.assembly import assemble
from parbse.hamiltonian.compiled import compiled
from parbse.hamiltonian.embedding import Convolution
from parbse.hamiltonian.layout import LANES, Layout, aligned_zeros, fit_sides
from parbse.hamiltonian.points import PointValues
from parbse.isdf.fit import Fit
from parbse.parallel.team import Team
from parbse.system import System


class Direct:
    """W_A, or with `coupling` W_B. The caller fills `values` with orbitals."""

    def __init__(
        self, system: System, fits: dict[str, Fit], coupling: bool, transform: Convolution, team: Team
    ) -> None:
        window, size, dtype = system.window, system.grid.size, transform.buffer_tkl.dtype
        self._swapped = window.valence > window.conduction
        wide, narrow = (window.v, window.c) if self._swapped else (window.c, window.v)
        rows, columns = (fits[kind] for kind in fit_sides(window, coupling))
        layout = Layout(len(rows.wedge_m), len(columns), 2 if system.orbitals.real else 1, team.size)
        wanted = [(rows, wide, False), (columns, narrow, True)]
        if coupling:
            wanted += [(rows, narrow, False), (columns, wide, True)]
        self.values = [PointValues(fit, bands, layout, side, size, dtype, team.rank) for fit, bands, side in wanted]
        self._coupling, self._transform, self._team = coupling, transform, team
        self._table_btp = assemble(system, rows.wedge(), columns, layout, transform, team)
        self._source_knl, self._image_knl = aligned_zeros((2, size, narrow.stop - narrow.start, LANES), dtype)
        self._combine, self._project = compiled("combine", dtype), compiled("project", dtype)
        self._point_k = np.argsort(transform.position_k)

    def __call__(self, x_kvc: np.ndarray, factor: float) -> np.ndarray:
        """This rank's share of the product, times a factor. With packed columns only its time-even part is right."""
        # Exchanging the roles of v and c conjugates both terms.
        x_knw = (x_kvc.mT.conj() if self._swapped else x_kvc).take(self._point_k, axis=0)
        y_knw = np.zeros_like(x_knw)
        wide_rows, narrow_columns = (values.psi_bknl for values in self.values[:2])
        if self._coupling:
            narrow_rows, wide_columns = (values.psi_bknl for values in self.values[2:])
            factors = [self._contracted(x_knw, psi, np.empty_like(self._source_knl)) for psi in wide_columns]
        for block, psi_kwl in enumerate(wide_rows):
            if self._coupling:
                self._convolve(block, narrow_rows[block], factors.__getitem__)
            else:
                self._convolve(block, self._contracted(x_knw, psi_kwl, self._source_knl), narrow_columns.__getitem__)
            self._project(y_knw, psi_kwl, self._image_knl)
        blocks, columns, _ = self._table_btp.shape
        per_block = 16 * LANES * x_knw.size + columns * (16 * self._image_knl.size + self._transform.flops)
        self._team.monitor.cost.flops += blocks * per_block
        y_knw = y_knw.take(self._transform.position_k, axis=0)
        y_knw *= factor
        return np.ascontiguousarray(y_knw.mT.conj()) if self._swapped else y_knw

    def _contracted(self, x_knw: np.ndarray, psi_kwl: np.ndarray, out_knl: np.ndarray) -> np.ndarray:
        self._combine(out_knl, x_knw, psi_kwl, False, False)
        return out_knl

    def _convolve(self, block: int, source_knl: np.ndarray, factors: Callable[[int], np.ndarray]) -> None:
        """image_n(μ) = Σ_ν ψ_n(ν) [ W̃(μ,ν) * Σ_n conj factors_n(ν) source_n(μ) ], LANES columns at a time."""
        for group, psi_knt in enumerate(self.values[1].psi_bknl):
            table_tp = self._table_btp[block, LANES * group : LANES * (group + 1)]
            count = len(table_tp)
            pairs_ktl = self._transform.buffer_tkl[:count].swapaxes(0, 1)
            self._combine(pairs_ktl, factors(group)[..., :count].mT, source_knl, True, False)
            self._transform.convolve(table_tp)
            self._combine(self._image_knl, psi_knt[..., :count], pairs_ktl, False, group > 0)
