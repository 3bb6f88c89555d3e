"""What an exciton loses when symmetry leaves out the transitions of levels that the window cuts."""

import numpy as np

from parbse.accuracy.vectors import TestVectors
from parbse.hamiltonian.operator import Hamiltonian
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE

ALLOWED = 0.1  # of isdf.tolerance, since the estimate is good to an order of magnitude only


class CutLevelsMatter(Exception):
    """The run must do without symmetry. All ranks raise this together."""


def check_cut_levels(
    whole: DistributedSystem, hamiltonian: Hamiltonian, test_vectors: list[TestVectors], tolerance: float
) -> None:
    """Raise `CutLevelsMatter` if an exciton is so compact that it misses even a few high transitions.

    `tolerance` is in Ha. The Hamiltonian may be on a subgrid of the `whole` system, of which more is cut.
    """
    system = hamiltonian.system
    comm = hamiltonian.comm
    if not (system.direct and len(system.cut)):
        return
    entries, shares, missing = _neighbours(system)
    above_i = system.energies_of(system.cut) - system.head_shift
    # To second order Σ |X|² (D - E) over the missing transitions, with X from the k-points next to them.
    losses = [
        (np.abs(each.space.expand(low_n).ravel()[entries]) ** 2 * shares) @ np.abs(above_i[missing] - energy)
        for each in test_vectors
        for low_n, energy in zip(each.low_sn, each.energies, strict=False)
    ]
    thinning = len(whole.cut) / whole.dimension * system.dimension / len(system.cut)
    if (loss := thinning * comm.bcast(comm.allreduce(np.array(losses)).max(initial=0))) > ALLOWED * tolerance:
        raise CutLevelsMatter(
            f"leaving out the window's cut levels would cost an exciton {1000 * HARTREE * loss:.2g} meV"
        )


def _neighbours(system: DistributedSystem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return this rank's entries next to missing transitions, their shares in the mean, and which each is next to."""
    grid = system.grid
    own_k = system.local.ks
    k, pair = np.divmod(system.cut, system.pairs)
    steps_sx = grid.nearest_steps(system.lattice)
    near_si = grid.index(grid.points[k] + np.vstack([steps_sx, -steps_sx])[:, None])
    known_si = (near_si >= 0) & ~np.isin(near_si * system.pairs + pair, system.cut)
    s, i = np.nonzero(known_si & np.isin(near_si, own_k))
    return np.searchsorted(own_k, near_si[s, i]) * system.pairs + pair[i], 1 / known_si.sum(axis=0)[i], i
