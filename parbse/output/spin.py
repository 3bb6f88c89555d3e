"""The spin of excitons whose orbitals have two components."""

import numpy as np

from parbse.parallel.partition import chunks
from parbse.system.distributed import DistributedSystem

AT_ONCE = 1024  # k-points


def spin_shares(system: DistributedSystem, x_skvc: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each exciton's singlet fraction, and the fraction in which its electron has spin up along z.

    All ranks call it, with X at their local k-points. With Ψ_aa'(r, r') = Σ X ψ_ca(r) conj ψ_va'(r'), the singlet is
    (Ψ_↑↑ + Ψ_↓↓) / √2.
    """
    window = system.window
    orbitals = system.orbitals
    ks = system.local.ks
    sums_s = np.zeros((3, len(x_skvc)))
    order = orbitals.reading_order(ks)
    for part in chunks(len(ks), AT_ONCE):
        own_skvc = x_skvc[:, order[part]]
        overlap_knana = orbitals.spin_overlaps(ks[order[part]])
        electrons_kcaca = overlap_knana[:, window.c, :, window.c]
        holes_kvava = overlap_knana[:, window.v, :, window.v]
        for a, b in np.ndindex(2, 2):
            moved_skvc = own_skvc @ electrons_kcaca[:, :, a, :, b].mT
            sums_s[0] += np.sum(own_skvc.conj() * (holes_kvava[:, :, a, :, b].conj() @ moved_skvc), (1, 2, 3)).real / 2
            if a == b:
                sums_s[1 + a] += np.sum(own_skvc.conj() * moved_skvc, (1, 2, 3)).real
    singlet_s, up_s, down_s = system.local.ranks.comm.allreduce(sums_s)
    return singlet_s / (up_s + down_s), up_s / (up_s + down_s)
