"""χ₀ at several imaginary frequencies, by the plain sum or by the fit, whichever the plan has."""

from typing import NamedTuple

import numpy as np

from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block
from parbse.response.bands import band_shares
from parbse.response.chi0 import completed
from parbse.response.fitted import fitted_response
from parbse.response.optical import velocities_at
from parbse.response.pairs import PairDensities, partner_of, shared_pairs
from parbse.response.plan import Plan
from parbse.states.crystal import Crystal


class DynamicResponse(NamedTuple):
    """This rank's matrices of χ₀, bordered with the dipoles. In the order of the ranks they run over [star, w]."""

    star_i: np.ndarray
    frequency_i: np.ndarray  # the index w
    chi_igg: np.ndarray


def dynamic_response(plan: Plan, frequency_w: np.ndarray, comm: Communicator) -> DynamicResponse:
    """Return χ₀ at these frequencies in Ha. The plain sum stands in for a fit that misses its tolerance."""
    count = len(frequency_w)
    if plan.tolerance is not None:
        fitted = fitted_response(plan, frequency_w, plan.tolerance, comm)
        if fitted.error <= plan.tolerance:
            own_i = np.arange(count * fitted.stars.start, count * fitted.stars.stop)
            return DynamicResponse(*np.divmod(own_i, count), fitted.chi_swgg.reshape(-1, *fitted.chi_swgg.shape[2:]))
        comm.monitor.warn("the fit of GW's screening misses its tolerance, so the slower plain sum is used.")
    size = len(plan.vectors_gx) + 3
    sums_swgg = np.zeros((len(plan.stars.qpoints), count, size, size), np.complex64)
    for channel in plan.crystal.channels:
        _add(plan, channel, frequency_w, sums_swgg, comm)
    blocks = [block(count * len(sums_swgg), comm.size, rank) for rank in range(comm.size)]
    chi_igg = comm.reduce_scatter(sums_swgg.reshape(-1, size, size), list(map(len, blocks)))
    star_i, frequency_i = np.divmod(np.array(blocks[comm.rank], int), count)
    for star, chi_gg in zip(star_i, chi_igg, strict=True):
        chi_gg[:] = completed(plan.crystal, plan.stars, star, chi_gg)
    return DynamicResponse(star_i, frequency_i, chi_igg)


def _add(plan: Plan, crystal: Crystal, frequency_w: np.ndarray, sums_swgg: np.ndarray, comm: Communicator) -> None:
    """Add this rank's terms Σ ρ conj ρ Δ / (Δ² + ω²) of one channel to the upper triangles of the sums."""
    from scipy.linalg.blas import cherk

    stars = plan.stars
    states = crystal.states
    shares = [band_shares(states, parent, plan.bands) for parent in range(len(states.kpoints))]
    empty_p = [slice(states.occupied, states.occupied + len(share_c)) for share_c in shares]
    densities = PairDensities(crystal, stars, plan.vectors_gx, empty_p)
    for pair in shared_pairs(stars, states.occupied, comm):
        parent = int(crystal.unfolding.parent[pair.k])
        full = pair.share_of(slice(0, states.occupied))
        energies_v = states.energies_kn[partner_of(crystal, stars, pair), full]
        gap_vc = states.energies_kn[parent, empty_p[parent]] - energies_v[:, None]
        rho_vcg = np.array(list(densities(pair, full)))
        if not stars.q_ix[pair.vector].any():
            rho_vcg[..., 0] = 0
            rho_vcg[..., -3:] = velocities_at(crystal, pair.k, empty_p[parent].stop)[full] / gap_vc[..., None]
        rho_vcg = stars.turned(rho_vcg, stars.back_i[pair.vector])
        for frequency, sum_gg in zip(frequency_w, sums_swgg[stars.star_i[pair.vector]], strict=True):
            root_vc = np.sqrt(pair.weight * shares[parent] * gap_vc / (gap_vc**2 + frequency**2)).astype(np.float32)
            sum_gg += cherk(1.0, (rho_vcg * root_vc[..., None]).reshape(root_vc.size, -1).T)
