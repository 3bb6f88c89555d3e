"""The excitons' radii, from the overlap of each with itself one step b further in the zone.

    S(b) = <exp(ib·(r_e - r_h))> = Σ_k conj X_k conj M(ck, c'k-b; b) M(vk, v'k-b; b) X_k-b

Its logarithm is i b·<r> - ½ Var(b·r) to second order (Resta and Sorella, Phys. Rev. Lett. 82, 370). It does not
depend on the orbitals' phases. Across a vacuum, b is a reciprocal lattice vector.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parbse.crystal.bases import neighbours, orthogonal
from parbse.crystal.gvectors import locate
from parbse.hamiltonian.points import with_exact_overlaps
from parbse.isdf.fit import Fit
from parbse.parallel.partition import block, chunks
from parbse.parallel.rows import Rows
from parbse.system.distributed import DistributedSystem

LEFT_OUT = 1e-4  # of the excitons' mean weight, at the lightest k-points
LEAST_OVERLAP = 0.5  # below it, the exciton is too wide for the k-grid's supercell to tell its radius
CHUNK_ENTRIES = 2**21  # of the orbitals that are evaluated at once


class Radii(NamedTuple):
    """Root mean squares of the distance between electron and hole, in bohr. NaN is not known."""

    total_s: np.ndarray  # along the material; in a molecule, in all directions
    along_sx: np.ndarray


def exciton_radii(system: DistributedSystem, fits: Mapping[str, Fit], x_skvc: np.ndarray) -> Radii:
    """Return the radii. All ranks call it, with X at their local k-points. Without `fits`, the whole mesh is summed."""
    lattice = system.lattice
    coulomb = system.interaction.coulomb
    along_ix = system.grid.nearest_steps(lattice)
    if len(along_ix) != coulomb.dimension:  # one k-point along an axis tells nothing of that axis
        return Radii(np.full(len(x_skvc), np.nan), np.full((len(x_skvc), 3), np.nan))
    across_ix = lattice.reduced(orthogonal(coulomb.periodic))
    (first_bx, first_xb), (second_bx, second_xb) = (_rule(each, lattice.reciprocal) for each in (along_ix, across_ix))
    overlap_bs = _overlaps(system, fits, x_skvc, np.vstack([first_bx, second_bx]))
    logarithm_bs = np.log(np.where(np.abs(overlap_bs) > LEAST_OVERLAP, overlap_bs, 1))
    moment_bs = np.where(np.abs(overlap_bs) > LEAST_OVERLAP, logarithm_bs.imag**2 - 2 * logarithm_bs.real, np.nan)
    along_sx, across_sx = (
        np.where(np.abs(weight_xb) > 1e-9, weight_xb * own_bs.T[:, None], 0).sum(axis=2)
        for weight_xb, own_bs in zip((first_xb, second_xb), np.split(moment_bs, [len(first_bx)]), strict=True)
    )
    total_s = (along_sx if coulomb.dimension else across_sx).sum(axis=1)
    return Radii(np.sqrt(total_s.clip(0)), np.sqrt((along_sx + across_sx).clip(0)))


def _rule(steps_ix: np.ndarray, reciprocal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shells of the shortest steps b, and weights whose sum over (b·r)² is x², y² or z² in their span."""
    if not len(steps_ix):
        return np.zeros((0, 3)), np.zeros((3, 0))
    candidates_bx = neighbours(len(steps_ix))[: 3 ** len(steps_ix) // 2] @ steps_ix  # one of each pair ±b
    cartesian_bx = candidates_bx @ reciprocal
    length_b = np.linalg.norm(cartesian_bx, axis=1)
    unit_bx = cartesian_bx / length_b[:, None]
    rows_bp = np.einsum("ba,bc->bac", unit_bx, unit_bx).reshape(-1, 9)
    projector_xx = np.linalg.pinv(unit_bx, 1e-9) @ unit_bx
    wanted_xp = np.einsum("xa,xc->xac", projector_xx, projector_xx).reshape(3, 9)
    used_b = np.zeros(len(length_b), bool)
    rank = 0
    for length in np.sort(length_b):
        more_b = used_b | np.isclose(length_b, length, rtol=1e-3)
        if (new_rank := np.linalg.matrix_rank(rows_bp[more_b], 1e-3)) > rank:
            used_b = more_b
            rank = new_rank
            weight_xb = wanted_xp @ np.linalg.pinv(rows_bp[used_b], 1e-3)
            if np.allclose(weight_xb @ rows_bp[used_b], wanted_xp, atol=1e-3):
                break
    return candidates_bx[used_b], np.where(np.abs(weight_xb) > 1e-3, weight_xb, 0) / length_b[used_b] ** 2


def _overlaps(
    system: DistributedSystem, fits: Mapping[str, Fit], x_skvc: np.ndarray, steps_bx: np.ndarray
) -> np.ndarray:
    """Return S as [b, s]. It is 0 for a step whose G-vector the fits lack."""
    comm = system.local.ranks.comm
    grid = system.grid
    q_bx = system.lattice.shortest(steps_bx)
    vectors_bx = np.rint(steps_bx - q_bx).astype(int)
    heavy_k = _heavy_points(system, x_skvc)
    own = block(len(heavy_k), comm.size, comm.rank)
    own_k = heavy_k[own.start : own.stop]
    other_bk = grid.index(grid.points[own_k] - q_bx[:, None])
    needed = Rows(np.union1d(own_k, other_bk[other_bk >= 0]), grid.size)
    x_ksvc = needed.taken_from(system.local.rows, x_skvc.swapaxes(0, 1), comm)
    sides = [_Side(system, fits.get(kind), kind == "vv", q_bx, vectors_bx) for kind in ("vv", "cc")]
    sums_bs = np.zeros((2, len(steps_bx), len(x_skvc)), complex)
    for part in chunks(len(own_k), max(1, CHUNK_ENTRIES // sum(side.entries for side in sides))):
        ks = np.union1d(own_k[part], other_bk[:, part][other_bk[:, part] >= 0])
        psi_knm = [side.orbitals(ks) for side in sides]
        for b, other_k in enumerate(other_bk[:, part]):
            pair_k = own_k[part][other_k >= 0], other_k[other_k >= 0]  # a patch lacks some neighbours
            here, there = (np.searchsorted(ks, each) for each in pair_k)
            holes_kvv, electrons_kcc = (
                (each_knm[here] * side.weight_bm[b]) @ each_knm[there].conj().mT
                for side, each_knm in zip(sides, psi_knm, strict=True)
            )
            here_ksvc, there_ksvc = (x_ksvc[np.searchsorted(needed.index, each)] for each in pair_k)
            moved_ksvc = np.einsum("kvw,kswd,kcd->ksvc", holes_kvv, there_ksvc, electrons_kcc.conj(), optimize=True)
            sums_bs[0, b] += np.sum(here_ksvc.conj() * moved_ksvc, axis=(0, 2, 3), dtype=complex)
            sums_bs[1, b] += np.sum(np.abs(here_ksvc) ** 2 + np.abs(there_ksvc) ** 2, axis=(0, 2, 3), dtype=float) / 2
        comm.monitor.progress(part.stop / len(own_k))
    overlap_bs, norm_bs = comm.allreduce(sums_bs)
    return overlap_bs / np.maximum(norm_bs.real, 1e-30)


def _heavy_points(system: DistributedSystem, x_skvc: np.ndarray) -> np.ndarray:
    """Return the k-points that hold nearly all of the excitons' weight, ascending."""
    weight_k = np.zeros(system.grid.size)
    weight_k[system.local.ks] = sum(np.sum(np.abs(x_kvc) ** 2, axis=(1, 2)) for x_kvc in x_skvc)
    ordered_k = np.sort(system.local.ranks.comm.allreduce(weight_k))
    least = ordered_k[np.searchsorted(np.cumsum(ordered_k), LEFT_OUT * ordered_k.sum())]
    return np.flatnonzero(weight_k >= 0.99 * least)  # whole stars, whatever the rounding


class _Side:
    """The holes' or the electrons' orbitals at the points of a fit, with the weights that give M at each step."""

    def __init__(
        self, system: DistributedSystem, fit: Fit | None, holes: bool, q_bx: np.ndarray, vectors_bx: np.ndarray
    ) -> None:
        mesh = system.orbitals.mesh
        self._fit = fit
        self._bands = system.window.v if holes else system.window.c
        self._index_k = system.hole_k if holes else np.arange(system.grid.size)
        points_m = np.arange(mesh.size) if fit is None else fit.points_m
        self._at_points = system.orbitals.at_points(points_m, np.dtype(np.complex64))
        self.entries = system.window.size * system.components * len(points_m)
        if fit is None:
            theta_bm = np.exp(-2j * np.pi * vectors_bx @ mesh.points.T) / mesh.size
        else:
            theta_bm = fit.theta(vectors_bx) * (locate(vectors_bx, fit.vectors_gx) >= 0)[:, None]
        weight_bm = theta_bm * np.exp(-2j * np.pi * q_bx @ mesh.points[points_m].T)
        self.weight_bm = np.tile(weight_bm, system.components).astype(np.complex64)

    def orbitals(self, ks: np.ndarray) -> np.ndarray:
        """Return ψ as [k, n, (a, m)]."""
        psi_knam = self._at_points(self._index_k[ks])[:, self._bands]
        if self._fit is not None:
            psi_knam = with_exact_overlaps(psi_knam, self._fit)
        return psi_knam.reshape(*psi_knam.shape[:2], -1)
