"""The bare exchange terms V_A and V_B, with the k-points divided among ranks."""

import numpy as np

from parbse.isdf.fit import Fit
from parbse.parallel.team import Team
from parbse.system import System


class Exchange:
    """2 V_A = F† F and 2 V_B = F† conj(F), for F = Ṽ^½ C with C_μ,kvc = ψ_ck(r_μ) conj ψ_vk(r_μ).

    Ṽ = 2 Θ† v Θ / (Ω N_k) is real, and its rank is at most the number of G-vectors.
    """

    def __init__(self, system: System, fit: Fit, ks: np.ndarray, dtype: np.dtype, team: Team) -> None:
        self._window, self._ks, self._team = system.window, ks, team
        theta_gm = fit.theta(system.interaction.exchange_vectors)
        scaled_gm = np.sqrt(2 * system.interaction.exchange_g / system.volume)[:, None] * theta_gm

        def square_root() -> np.ndarray:
            _, values, basis = np.linalg.svd(np.vstack([scaled_gm.real, scaled_gm.imag]), full_matrices=False)
            return (values[:, None] * basis)[values > 1e-10 * values[0]]

        self._root_rm = team.from_root(square_root)  # one basis for all ranks
        self._factor_kvcr = np.empty((len(ks), *system.shape[1:], len(self._root_rm)), dtype)
        self._filled = 0

    def append(self, psi_knm: np.ndarray) -> None:
        """Take the orbitals of this rank's next k-points."""
        psi_knm = psi_knm.astype(self._factor_kvcr.dtype)
        target = self._factor_kvcr[self._filled : self._filled + len(psi_knm)]
        root_mr = self._root_rm.T.astype(target.dtype)
        for v in range(self._window.valence):
            target[:, v] = np.tensordot(psi_knm[:, v, None].conj() * psi_knm[:, self._window.c], root_mr, 1)
        self._filled += len(psi_knm)
        self._team.monitor.cost.flops += 8 * target.size * len(root_mr)

    def add(self, x_kvc: np.ndarray, y_kvc: np.ndarray, coupling: bool) -> None:
        """Add this rank's share of 2 V_A X, or of 2 V_B conj(X), to Y."""
        mine_kvc = x_kvc[self._ks]
        factor_nr = self._factor_kvcr.reshape(mine_kvc.size, len(self._root_rm))
        density_r = self._team.sum(mine_kvc.ravel() @ factor_nr)
        y_kvc[self._ks] += (factor_nr @ (density_r if coupling else density_r.conj())).conj().reshape(mine_kvc.shape)
        self._team.monitor.cost.flops += 16 * factor_nr.size
