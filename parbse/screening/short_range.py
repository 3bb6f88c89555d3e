"""An interpolated W in a form that can be contracted at the table's points, so that a fine q costs no N_G².

Over the first zone, v(q + G) varies fast only at the *near* G: the long-ranged ones, and those within a few of the
table's steps. Scale χ̄ by v at all other G, and add v to their diagonal:

    S = [ χ̄_nn     χ̄_nf v_f         ]
        [ v_f χ̄_fn  v_f + v_f χ̄_ff v_f ]

Each corner of the table adds its share of χ̄ to S. Around the corner, what it adds is nearly a quadratic polynomial
in q. The rest of W has low rank. For a function Θ(G), let a = (Θ_n, S_nf Θ_f). Then

    Θ† W Θ' = Θ_f† S_ff Θ'_f + a† K a'

where the small matrix K has the exact v at the near G, and restores the long-ranged screening.

If there are few G, it is quicker to take all of them as near. Then a = Θ, and K is W itself.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from parbse.screening.interpolation import DielectricInterpolation, set_head

NEAR_STEPS = 4  # a G is near if q + G can be shorter than so many of the table's longest steps
# The polynomial is fitted this many steps from the corner, where its errors cancel in the mean over the corner's cells.
SAMPLED_AT = 0.4**0.5

Corner = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class ShortRange:
    """The short-ranged part S of an interpolated W, and the matrix K that completes it."""

    interpolation: DielectricInterpolation
    vectors_gx: np.ndarray
    qpoints: np.ndarray  # all at which it will be used
    all_near: bool = False

    @cached_property
    def near_n(self) -> np.ndarray:
        """Return the places of the near G."""
        if self.all_near:
            return np.arange(len(self.vectors_gx))
        coulomb = self.interpolation.coarse.coulomb
        lattice = coulomb.lattice
        radius = NEAR_STEPS * lattice.length(self._steps_ix).max(initial=0)
        near_g = coulomb.long_ranged(self.vectors_gx)
        within_reach = lattice.length(self.vectors_gx) < radius + lattice.length(self.qpoints).max()
        for g in np.flatnonzero(within_reach & ~near_g):
            near_g[g] = lattice.length(self.qpoints + self.vectors_gx[g]).min() < radius
        return np.flatnonzero(near_g)

    @property
    def terms(self) -> int:
        """Return the number of matrices at a corner: the coefficients of the polynomial."""
        if not self.all_near:
            return len(self._dual_jp)
        return 1 + len(self._sampled_i) * self.interpolation.curved

    @property
    def corners(self) -> int:
        """Return about how many corners a few neighbouring q have together."""
        return 3 ** len(self._sampled_i)

    @property
    def stored_points(self) -> int:
        """Return the number of the table's irreducible points."""
        return len(self.interpolation.coarse.grid.stored)

    def weights(self, q_qx: np.ndarray) -> tuple[list[Corner], np.ndarray]:
        """Return the corners around some q, and the weights of their matrices as [q, corner, term]."""
        grid = self.interpolation.coarse.grid
        q_t, corner_tx, share_t = grid.stencil.terms(q_qx)
        corners: dict[Corner, int] = {}
        corner_t = [corners.setdefault(corner, len(corners)) for corner in map(tuple, corner_tx.tolist())]
        share_qc = np.zeros((len(q_qx), len(corners)))
        np.add.at(share_qc, (q_t, np.array(corner_t)), share_t)
        share_qc /= share_qc.sum(axis=1, keepdims=True)
        offset_qci = ((q_qx[:, None] - list(corners)) @ np.linalg.inv(grid.steps))[..., self._sampled_i]
        return list(corners), share_qc[..., None] * _monomials(offset_qci)[..., : self.terms]

    def at_corner(self, corner: Corner) -> tuple[np.ndarray, float]:
        """Return the coefficients of the corner's S as [term, G, G'], and the slope of the small-q form."""
        chi_gg, differences_igg, slope = self.interpolation.at_corner(corner)
        if self.all_near:
            s_jgg = np.zeros((self.terms, *chi_gg.shape), np.complex64)
            s_jgg[0] = chi_gg
            if differences_igg is not None:
                s_jgg[1:] = differences_igg[self._sampled_i] / 2
            return s_jgg, slope
        coulomb_pg = self.interpolation.coarse.coulomb(
            (corner + self._offsets_pi @ self._steps_ix)[:, None] + self.vectors_gx
        )
        scale_pg = np.where(self._far_g, coulomb_pg, 1).astype(np.float32)
        factors = [(chi_gg.astype(np.complex64), self._dual_jp)]
        if differences_igg is not None:
            for i, offset_p in zip(self._sampled_i, self._offsets_pi.T, strict=True):
                factors.append((differences_igg[i], self._dual_jp * offset_p / 2))
        s_jgg = np.zeros((self.terms, *chi_gg.shape), np.complex64)
        s_jgg.reshape(self.terms, -1)[:, :: len(chi_gg) + 1] = self._dual_jp @ coulomb_pg * self._far_g
        for factor_gg, dual_jp in factors:
            for s_gg, dual_p in zip(s_jgg, dual_jp.astype(np.float32), strict=True):
                s_gg += factor_gg * (scale_pg.T * dual_p @ scale_pg)
        return s_jgg, slope

    def kernels(self, q_qx: np.ndarray, chi_qnn: np.ndarray, slope_q: np.ndarray) -> np.ndarray:
        """Return K at some q ≠ 0, from the interpolated slope and χ̄ between the near G, which it overwrites."""
        coulomb = self.interpolation.coarse.coulomb
        near_nx = self.vectors_gx[self.near_n]
        long_l = np.flatnonzero(coulomb.long_ranged(near_nx))
        zero = int(np.flatnonzero(~near_nx.any(axis=1))[0])
        set_head(chi_qnn, long_l, zero, self.interpolation.small_q.susceptibility(q_qx, slope_q))
        coulomb_qn = coulomb(q_qx[:, None] + near_nx).astype(np.float32)
        size = len(near_nx)
        diagonal = np.arange(size)
        # χ = χ̄ + χ̄ M χ̄, where M = (1 - v χ̄)⁻¹ v between the long-ranged G.
        bare_qll = coulomb_qn[:, long_l, None] * np.eye(len(long_l))
        m_qll = np.linalg.solve(np.eye(len(long_l)) - bare_qll @ chi_qnn[:, long_l[:, None], long_l], bare_qll)
        rows_qln = chi_qnn[:, long_l] * coulomb_qn[:, None]
        restored_qln = (m_qll @ rows_qln).astype(np.complex64)
        w_qnn = rows_qln.conj().mT @ restored_qln
        w_qnn += chi_qnn * (coulomb_qn[..., None] * coulomb_qn[:, None])
        w_qnn[:, diagonal, diagonal] += coulomb_qn
        if self.all_near:
            return w_qnn
        mixed_qnn, far_qnn = np.zeros((2, *w_qnn.shape), np.complex64)
        mixed_qnn[:, long_l] = restored_qln
        mixed_qnn[:, diagonal, diagonal] += coulomb_qn
        far_qnn[:, long_l[:, None], long_l] = m_qll
        return np.block([[w_qnn, mixed_qnn.conj().mT], [mixed_qnn, far_qnn]])

    @cached_property
    def _sampled_i(self) -> np.ndarray:
        """Return the table's steps along which the q-points vary."""
        offset_qi = self.qpoints @ np.linalg.inv(self.interpolation.coarse.grid.steps)
        return np.flatnonzero(np.abs(offset_qi).max(axis=0) > 1e-8)

    @property
    def _steps_ix(self) -> np.ndarray:
        return self.interpolation.coarse.grid.steps[self._sampled_i]

    @cached_property
    def _far_g(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.vectors_gx)), self.near_n)

    @cached_property
    def _offsets_pi(self) -> np.ndarray:
        """Return the points at which the polynomial is fitted, in steps from the corner. The corner comes first."""
        return np.array(list(product((0, -SAMPLED_AT, SAMPLED_AT), repeat=len(self._sampled_i))))

    @cached_property
    def _dual_jp(self) -> np.ndarray:
        """Return the map from values at those points to the coefficients. It is exact at the corner itself."""
        corner_p = np.eye(1, len(self._offsets_pi))
        dual_jp = np.linalg.pinv(_monomials(self._offsets_pi)[:, 1:])
        return np.vstack([corner_p, dual_jp - dual_jp.sum(axis=1, keepdims=True) * corner_p])


def _monomials(offset_i: np.ndarray) -> np.ndarray:
    """Return all products of up to two of the coordinates along the last axis, starting with 1."""
    extended_i = np.insert(offset_i, 0, 1, axis=-1)
    first, second = np.triu_indices(extended_i.shape[-1])
    return extended_i[..., first] * extended_i[..., second]
