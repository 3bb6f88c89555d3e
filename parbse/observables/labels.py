"""The irreducible representation of each exciton's level, in the point group that the run uses."""

import numpy as np

from parbse.crystal.mulliken import mulliken_label
from parbse.states.representation import Representation
from parbse.system.distributed import DistributedSystem

# A level's dimension d, by one over the mean of |χ/d|². That is d², or 2 for two complex representations that time
# reversal joins to a real one.
DIMENSIONS = {1: 1, 2: 2, 4: 2, 9: 3}
WHOLE = 0.15  # by which a character may miss a whole number


def exciton_labels(system: DistributedSystem, x_skvc: np.ndarray) -> np.ndarray | None:
    """Return Mulliken's labels, or None without symmetry. A state that mixes close levels gets an empty one.

    All ranks call it, with X at their local k-points. An operation keeps each star, so the heaviest one is enough.
    """
    if (representation := system.representation) is None:
        return None
    comm = system.local.ranks.comm
    weight_sk = np.array([np.sum(np.abs(x_kvc) ** 2, axis=(1, 2)) for x_kvc in x_skvc])
    owner_s = np.argmax(comm.allgather(weight_sk.max(axis=1, initial=0)), axis=0)
    own = {
        s: _label(system, representation, x_skvc[s], system.local.ks[np.argmax(weight_sk[s])])
        for s in np.flatnonzero(owner_s == comm.rank).tolist()
    }
    labels = {s: label for part in comm.allgather(own) for s, label in part.items()}
    return np.array([labels[s] for s in range(len(x_skvc))])


def _label(system: DistributedSystem, representation: Representation, x_kvc: np.ndarray, k: int) -> str:
    """Return the label from the star of k. The mean of <X|U_g X> over a class is χ/d, for any X of the level."""
    group = representation.group
    window = system.window
    elements = np.arange(len(group))
    star_k = np.unique(representation.images(elements, np.array([k])))
    image_sk = representation.images(elements, star_k)
    d_sknn = representation.matrices(elements, star_k, image_sk)
    own_kvc, there_skvc = (x_kvc[np.searchsorted(system.local.ks, each)] for each in (star_k, image_sk))
    turned_skvc = d_sknn[..., window.v, window.v].conj() @ own_kvc @ d_sknn[..., window.c, window.c].mT
    overlap_s = np.sum(there_skvc.conj() * turned_skvc, axis=(1, 2, 3)).real / np.sum(np.abs(own_kvc) ** 2)
    share_s = np.mean([overlap_s[group.conjugated(tuple(elements), each)] for each in range(len(group))], axis=0)
    character_s = share_s * DIMENSIONS.get(round(1 / np.mean(share_s**2)), 0)
    if not character_s.any() or np.abs(character_s - np.rint(character_s)).max() > WHOLE:
        return ""
    return mulliken_label(representation.symmetry.cartesian(system.lattice), character_s)
