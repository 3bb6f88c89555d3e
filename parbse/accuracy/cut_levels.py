"""What an exciton loses when symmetry leaves out the transitions of levels that the window cuts."""

import numpy as np

from parbse.accuracy.probes import Probes
from parbse.hamiltonian.operator import Hamiltonian
from parbse.system import System
from parbse.units import HARTREE

ALLOWED = 0.1  # of isdf.tolerance, since the estimate is good to an order of magnitude only


class CutLevelsMatter(Exception):
    """Raised on all ranks. The run must do without symmetry."""


def check_cut_levels(hamiltonian: Hamiltonian, probes: list[Probes], tolerance: float) -> None:
    """`tolerance` is in Ha. A compact exciton spreads over the whole zone, and misses even a few high transitions."""
    system, team, loss = hamiltonian.system, hamiltonian.team, 0.0
    if not system.direct or not (left_kvc := system.cut()).any():
        return
    for each in probes:
        for low_n, energy in zip(each.low_sn, each.energies, strict=False):
            (x,) = hamiltonian.on(each.space).gather(low_n[None])
            if team.is_root:
                loss = max(loss, _loss(system, left_kvc, np.abs(each.space.expand(x)) ** 2, energy))
    if (loss := team.share(loss)) > ALLOWED * tolerance:
        raise CutLevelsMatter(
            f"leaving out the window's cut levels would cost an exciton {1000 * HARTREE * loss:.2g} meV"
        )


def _loss(system: System, left_kvc: np.ndarray, weight_kvc: np.ndarray, energy: float) -> float:
    """To second order Σ |X|² (D - E) over the missing transitions, with X from the k-points next to them."""
    grid, (k, v, c) = system.grid, np.nonzero(left_kvc)
    steps_sx = system.lattice.nearest_steps(grid)
    near_si = np.array([grid.index(grid.points[k] + step) for step in (*steps_sx, *-steps_sx)], int).reshape(-1, len(k))
    known_si = (near_si >= 0) & ~left_kvc[near_si, v, c]
    weight_i = np.sum(weight_kvc[near_si, v, c] * known_si, axis=0) / known_si.sum(axis=0).clip(1)
    return float(weight_i @ np.abs(system.transitions().reshape(system.shape)[k, v, c] - system.head_shift - energy))
