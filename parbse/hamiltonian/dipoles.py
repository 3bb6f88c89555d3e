"""What couples the transitions to light, or to a longitudinal field of wave vector Q."""

import numpy as np

from parbse.hamiltonian.basis import Basis
from parbse.parallel.communicator import Communicator
from parbse.states.transfers import Transfers
from parbse.system.distributed import DistributedSystem


def dipoles(system: DistributedSystem, comm: Communicator, transfers: Transfers | None = None) -> np.ndarray:
    """Return the dipoles at this rank's k-points, as three vectors of the whole space.

    At a finite Q they point along it, and are <c|exp(iQ·r)|v> √(v(Q)/4π) / i, which tends to <c|r|v> in the bulk.
    """
    ks = system.local.ks
    momentum = system.momentum
    orbitals = system.orbitals
    if not momentum.any():
        return np.array(list(map(Basis(system).reduce, orbitals.dipoles(comm, ks))))
    transfers = transfers or Transfers(system.problem, orbitals)
    along_kvc = np.empty((len(ks), *system.shape[1:]), complex)
    for place in comm.monitor.track(orbitals.reading_order(ks).tolist()):
        along_kvc[place] = transfers.at(ks[place], momentum)
    along_n = -1j * np.sqrt(system.interaction.coulomb(momentum) / (4 * np.pi)) * along_kvc.ravel()
    along_n[system.absent(ks)] = 0
    return np.outer(direction_of(momentum, system), along_n)


def direction_of(momentum: np.ndarray, system: DistributedSystem) -> np.ndarray:
    return momentum @ system.lattice.reciprocal / system.lattice.length(momentum)
