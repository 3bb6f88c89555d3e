"""A test that the orbitals of a save folder belong to the energies, atoms and pseudopotentials beside them.

The files of orbitals record only the cell and the k-point, so those of an earlier run can pass for the present one's.
But true eigenstates obey the continuity equation, whatever the local potential V is. With V u = (e - T - V_nl) u,

    <m| exp(iG·r) |V n> - <V m| exp(iG·r) |n> = 0,

because V commutes with exp(iG·r). The cutoff breaks this slightly, through the plane waves that G carries across the
surface of the sphere. Their weight gives the tolerance, which therefore tightens as the cutoff rises.
"""

import numpy as np

from parbse.crystal.gvectors import locate, on_list
from parbse.dft.projectors import Projectors
from parbse.errors import InputError
from parbse.states.products import overlaps
from parbse.states.states import States
from parbse.states.stored import read_checked

TESTED_POINTS = 4  # with the first and the last, since a run that is killed has replaced only its first files
TESTED_BANDS = 12  # the top occupied ones, as empty bands may be unconverged
TESTED_G = 1.0  # 1/bohr: about the length of G, on the scale of a bond
SURFACE_FACTOR = 1.5  # allowed for the estimate of the cutoff's effect; sound runs stay below 0.6
UNCONVERGED = 3e-3  # Ha allowed for the residual of the DFT code's eigensolver


def check_orbitals_belong(states: States, projectors: Projectors) -> None:
    """Refuse orbitals that are not eigenstates of any local potential with these projectors and energies."""
    for k in np.unique(np.linspace(0, len(states.kpoints) - 1, TESTED_POINTS).astype(int)).tolist():
        if continuity_violation(states, projectors, k) > 1:
            raise InputError(
                f"the orbitals at stored k-point {k + 1} of {states.name} do not belong to its energies, atoms and "
                "pseudopotentials. Some of its files are left over from another run, or the occupied bands are far "
                "from converged. Run pw.x again, in an empty outdir and with its default disk_io."
            )


def continuity_violation(states: States, projectors: Projectors, k: int) -> float:
    """Return the largest violation of the continuity equation at stored point k, in units of its tolerance."""
    lattice = projectors.lattice
    bands = slice(max(0, states.occupied - TESTED_BANDS), states.occupied)
    vectors_gx, u_nag = read_checked(states, k, bands)
    cartesian_gx = (states.kpoints[k] + vectors_gx) @ lattice.reciprocal
    bras_jg = projectors.bras(cartesian_gx, projectors.phases(vectors_gx))
    kinetic_g = np.sum(cartesian_gx**2, axis=1) / 2
    nonlocal_nag = (projectors.weighted(u_nag, bras_jg).conj() @ bras_jg).conj()
    local_nag = (states.energies_kn[k, bands, None, None] - kinetic_g) * u_nag - nonlocal_nag

    def norms(values_nag: np.ndarray, chosen_g: np.ndarray) -> np.ndarray:
        return np.linalg.norm(values_nag[..., chosen_g], axis=(1, 2))

    largest = 0.0
    for shift in np.diag(np.maximum(1, np.rint(TESTED_G / lattice.length(np.eye(3))))).astype(int):
        shifted_gx = vectors_gx + shift
        violation_nn = overlaps(on_list(shifted_gx, local_nag, vectors_gx), u_nag)
        violation_nn -= overlaps(on_list(shifted_gx, u_nag, vectors_gx), local_nag)
        # V u just outside the sphere is unknown, and is taken to be as large as just inside.
        front_g = locate(shifted_gx, vectors_gx) < 0
        back_g = locate(vectors_gx - shift, vectors_gx) < 0
        surface_nn = np.outer(norms(u_nag, front_g), norms(local_nag, front_g))
        surface_nn += np.outer(norms(local_nag, back_g), norms(u_nag, back_g))
        largest = max(largest, float(np.max(np.abs(violation_nn) / (SURFACE_FACTOR * surface_nn + UNCONVERGED))))
    return largest
