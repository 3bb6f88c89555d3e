"""The kernels as explicit matrices, straight from their definitions, with no fit. For small problems."""

from collections.abc import Callable

import numpy as np

from parbse.crystal.gvectors import locate
from parbse.hamiltonian.spaces import Space
from parbse.parallel.communicator import Communicator
from parbse.states.products import pair_densities
from parbse.system.distributed import DistributedSystem
from parbse.system.system import System


def dense_kernels(system: System, coupling: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices f V_A - W_A without the head and f V_B - W_B, as far as the system has these terms.

    A band holds f electrons. With M(nk, n'k'; Q) the cell mean of ψ_nk conj(ψ_n'k') exp(-iQ·r), and Q = q + G:

        Ω N_k V_A = Σ conj(M(ck, vk; G)) v(G) M(c'k', v'k'; G)
        Ω N_k W_A = Σ conj(M(ck, c'k'; Q)) W(Q, Q') M(vk, v'k'; Q')

    V_B has M(v'k', c'k'; G) on the right. W_B has M(ck, v'k'; Q) and M(vk, c'k'; Q').
    Without `coupling`, W_B is left out. At a finite momentum Q₀, the holes are at k - Q₀, and V has Q₀ + G for G.
    """
    psi_knar = np.array([system.on_mesh(k) for k in range(system.grid.size)])
    a, b = np.zeros((2, system.dimension, system.dimension), complex)
    if system.exchange:
        _add_exchange(system, psi_knar, a, b)
    if system.direct:
        _add_direct(system, psi_knar, a.reshape(system.shape * 2), b.reshape(system.shape * 2) if coupling else None)
    return a / system.volume, b / system.volume


def _overlaps_at(system: System, q: np.ndarray, vectors: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return the function that gives M(nk, n'k'; q + G) as [n, n', G], from the orbitals at k and k'."""
    mesh = system.orbitals.mesh
    wave_r = mesh.wave(-q)
    analyse = mesh.analysis(vectors)

    def overlaps(left_nar: np.ndarray, right_nar: np.ndarray) -> np.ndarray:
        return analyse(pair_densities(left_nar * wave_r, right_nar)).reshape(len(left_nar), len(right_nar), -1)

    return overlaps


def _add_exchange(system: System, psi_knar: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    v = system.window.v
    c = system.window.c
    interaction = system.interaction
    q, coulomb_g = system.exchange_at(system.momentum)
    overlaps = _overlaps_at(system, q, interaction.exchange_vectors)
    forward = np.array([overlaps(psi[c], psi[v]).swapaxes(0, 1) for psi in psi_knar])
    backward = np.array([overlaps(psi[v], psi[c]) for psi in psi_knar])
    forward = forward.reshape(len(a), -1)
    backward = backward.reshape(len(a), -1)
    a += system.filling * (forward.conj() * coulomb_g) @ forward.T
    b += system.filling * (forward.conj() * coulomb_g) @ backward.T


def _add_direct(system: System, psi_knar: np.ndarray, a: np.ndarray, b: np.ndarray | None) -> None:
    v = system.window.v
    c = system.window.c
    grid = system.grid
    interaction = system.interaction
    everything = [interaction.terms(stored) for stored in range(len(interaction.qpoints))]
    q_tx = np.concatenate([terms.q_tx for terms in everything])
    # All terms at one q-point are summed over one list of vectors.
    for q in np.unique(q_tx.round(10) + 0.0, axis=0):
        w_gg = np.zeros((len(interaction.vectors),) * 2, complex)
        for terms in everything:
            for t in np.flatnonzero(np.abs(terms.q_tx - q).max(axis=1) < 1e-8):
                position = locate(terms.vectors_tgx[t], interaction.vectors)
                w_gg[np.ix_(position, position)] += terms.w_tgg[t] / 2
        if not (used := w_gg.any(axis=0)).any():
            continue
        overlaps = _overlaps_at(system, q, interaction.vectors[used])
        w_gg = w_gg[np.ix_(used, used)]
        for k, other in enumerate(grid.index(grid.points - q)):
            if other < 0:  # outside a patch
                continue
            left, right = psi_knar[k], psi_knar[other]
            w_a = np.tensordot(overlaps(left[c], right[c]).conj() @ w_gg, overlaps(left[v], right[v]), (2, 2))
            a[k, :, :, other] -= w_a.transpose(2, 0, 3, 1)
            # The term's time reverse gives the blocks across the diagonal.
            a[other, :, :, k] -= w_a.transpose(3, 1, 2, 0).conj()
            if b is not None:
                w_b = np.tensordot(overlaps(left[c], right[v]).conj() @ w_gg, overlaps(left[v], right[c]), (2, 2))
                b[k, :, :, other] -= w_b.transpose(2, 0, 1, 3)
                b[other, :, :, k] -= w_b.transpose(1, 3, 2, 0)


class DenseKernels:
    """The dense matrices behind the interface of the fitted ones. Rank 0 holds them."""

    def __init__(self, system: DistributedSystem, comm: Communicator) -> None:
        self._comm = comm
        self.move_to(system)

    def move_to(self, system: DistributedSystem) -> None:
        """Build the matrices of the same system at another momentum."""
        self._system = system
        self._matrices = dense_kernels(system, system.coupling) if self._comm.is_root else None

    def tile_product(self, space: Space, coupling: bool, x: np.ndarray) -> np.ndarray:
        """Return the product on this rank's slab if its tile holds the matrices, and zeros otherwise."""
        local = self._system.local
        x_kvc, y_kvc = np.zeros((2, *self._system.shape), complex)
        x_kvc[local.slab_k] = space.slab.expand(x)
        local.ranks.shared.allreduce(x_kvc)
        if self._matrices is not None:
            y_kvc.flat[:] = self._matrices[coupling] @ (x_kvc.conj() if coupling else x_kvc).ravel()
        return space.slab.reduce(local.ranks.shared.allreduce(y_kvc)[local.slab_k]).astype(x.dtype)
