"""The head and the wings of χ₀ at q -> 0, where ρ(0) = q·d with the dipole d = <v|velocity|c> / (e_c - e_v).

They need no fit. The wings are the Fourier components of one function for each direction, Σ conj d ψ_c conj ψ_v.
"""

from functools import partial

import numpy as np

from parbse.crystal.mesh import Mesh
from parbse.errors import InputError
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block
from parbse.response.bands import SummedBands
from parbse.response.stars import Stars
from parbse.states.crystal import Crystal
from parbse.states.stored import read_checked


def velocities_at(crystal: Crystal, k: int, bands: int) -> np.ndarray:
    """Return <v|velocity|c> as [v, c, x], between the lowest unfolded orbitals at a point of the grid."""
    states = crystal.states
    unfolding = crystal.unfolding
    stored_xvc = crystal.stored_velocities(int(unfolding.parent[k]), bands)
    turned_vcx = np.tensordot(stored_xvc, crystal.symmetry.cartesian(crystal.lattice)[unfolding.operation[k]], (0, 1))
    if not np.all(np.isfinite(turned_vcx)):
        raise InputError(f"the velocities of {states.name} hold NaNs. Compute or copy them again.")
    return turned_vcx.conj() if unfolding.sign[k] > 0 else -turned_vcx


def optical_border(
    channels: list[SummedBands],
    stars: Stars,
    mesh: Mesh,
    vectors_gx: np.ndarray,
    frequency_w: np.ndarray,
    comm: Communicator,
) -> np.ndarray:
    """Return Σ (ρ, d) conj d Δ/(Δ² + ω²) as [w, g + 3, x], summed over the irreducible k and not yet symmetrised."""
    everything = stars.pairs(np.flatnonzero(stars.star_i == 0))
    head_wxx = np.zeros((len(frequency_w), 3, 3), complex)
    wings_wxr = np.zeros((len(frequency_w), 3, mesh.size), complex)
    for bands in channels:
        crystal = bands.crystal
        occupied = bands.occupied
        for pairs in (everything[index] for index in block(len(everything), comm.size, comm.rank)):
            parent = int(crystal.unfolding.parent[pairs.k])
            share_c = pairs.weight_p[0] * bands.stored_shares(parent)
            energies_n = crystal.states.energies_kn[parent, : occupied + len(share_c)]
            gap_vc = energies_n[occupied:] - energies_n[:occupied, None]
            weight_wvc = share_c * gap_vc / (gap_vc**2 + frequency_w[:, None, None] ** 2)
            dipoles_xvc = velocities_at(crystal, pairs.k, len(energies_n)).transpose(2, 0, 1) / gap_vc
            weighted_wxvc = weight_wvc[:, None] * dipoles_xvc.conj()
            head_wxx += np.einsum("avc,wbvc->wab", dipoles_xvc, weighted_wxvc)
            read = partial(read_checked, crystal.states, bands=slice(0, len(energies_n)))
            _, own_jx, coefficients_naj = crystal.unfolded(pairs.k, read)
            full_var = mesh.synthesise(own_jx, coefficients_naj[:occupied]).conj()
            for w, x in np.ndindex(wings_wxr.shape[:2]):
                mixed_vaj = np.tensordot(weighted_wxvc[w, x], coefficients_naj[occupied:], 1)
                wings_wxr[w, x] += np.einsum("var,var->r", mesh.synthesise(own_jx, mixed_vaj), full_var)
    wings_wxg = mesh.analyse(wings_wxr.reshape(-1, mesh.size), vectors_gx).reshape(len(frequency_w), 3, -1)
    return comm.allreduce(np.ascontiguousarray(np.concatenate([wings_wxg.mT, head_wxx], axis=1)))
