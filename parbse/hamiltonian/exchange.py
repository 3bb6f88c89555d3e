"""The bare exchange terms V_A and V_B, with the k-points divided among ranks."""

import numpy as np

from parbse.isdf.fit import Fit
from parbse.parallel.partition import chunks
from parbse.parallel.team import Team
from parbse.system import System

CHUNK = 2**15  # values at the points that are worked on at once, so that they stay in cache


class Exchange:
    """2 V_A = C† Ṽ C and 2 V_B = C† Ṽ conj(C), with C_μ,kvc = ψ_ck(r_μ) conj ψ_vk(r_μ) and Ṽ = 2 Θ† v Θ / (Ω N_k).

    C is applied from its factors and never made, so the memory does not grow with the number of G-vectors.
    """

    def __init__(self, system: System, fit: Fit, ks: np.ndarray, dtype: np.dtype, team: Team) -> None:
        self._window, self._ks, self._team = system.window, ks, team
        theta_gm = fit.theta(system.interaction.exchange_vectors)
        self._kernel_mm = ((theta_gm.conj().T * (2 * system.interaction.exchange_g / system.volume)) @ theta_gm).real
        self._holes_kvm = np.empty((len(ks), self._window.valence, len(fit)), dtype)  # conjugated
        self._electrons_kcm = np.empty((len(ks), self._window.conduction, len(fit)), dtype)
        self._parts = list(chunks(len(ks), 1 + CHUNK // (self._window.size * len(fit))))
        self._filled = 0

    def append(self, psi_knm: np.ndarray) -> None:
        """Take the orbitals of this rank's next k-points."""
        rows = slice(self._filled, self._filled + len(psi_knm))
        self._holes_kvm[rows], self._electrons_kcm[rows] = psi_knm[:, self._window.v].conj(), psi_knm[:, self._window.c]
        self._filled = rows.stop

    def add(self, x_kvc: np.ndarray, y_kvc: np.ndarray, coupling: bool) -> None:
        """Add this rank's share of 2 V_A X, or of 2 V_B conj(X), to Y."""
        holes_kvm, electrons_kcm, mine_kvc = self._holes_kvm, self._electrons_kcm, x_kvc[self._ks]
        density_m = np.zeros(len(self._kernel_mm), complex)
        for part in self._parts:
            density_m += np.sum(holes_kvm[part] * (mine_kvc[part] @ electrons_kcm[part]), axis=(0, 1))
        potential_m = (self._kernel_mm @ self._team.sum(density_m)).astype(holes_kvm.dtype)
        potential_m = potential_m if coupling else potential_m.conj()
        for part in self._parts:
            np.matmul(holes_kvm[part] * potential_m, electrons_kcm[part].mT, out=mine_kvc[part])
        y_kvc[self._ks] += mine_kvc.conj()
        self._team.monitor.cost.flops += 16 * mine_kvc.size * len(potential_m)
