"""The paper's product with W_A as it is written there: zero-padded FFTs in double precision.

k and k' both lie in one zone, so W̃ depends on k - k' itself, not on its class, and is not periodic.
"""

import time

import numpy as np
import pyfftw

from parbse.crystal.lattice import as_shape, cells
from parbse.hamiltonian.points import with_exact_overlaps
from parbse.isdf.fit import Fit
from parbse.system.distributed import DistributedSystem


class PaddedTransforms:
    """One pair's forward and backward FFT, planned as well as FFTW can."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.buffer = pyfftw.zeros_aligned([2 * length for length in shape], complex)
        self.forward, self.backward = (
            pyfftw.FFTW(self.buffer, self.buffer, (0, 1, 2), direction, ("FFTW_PATIENT",))
            for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
        )

    def seconds(self, pairs: int) -> float:
        """Measure T: the time that the FFTs of one matvec take, with nothing else and all data in cache."""
        self.buffer[:] = 0
        began = time.perf_counter()
        for _ in range(pairs):
            self.forward.execute()
            self.backward.execute()
        return time.perf_counter() - began


def direct_term(system: DistributedSystem, valence: Fit, conduction: Fit, x_kvc: np.ndarray) -> np.ndarray:
    """Return W_A X for a small problem, with the padded W̃ of all pairs held at once."""
    grid = system.grid
    mesh = system.orbitals.mesh
    window = system.window
    transforms = PaddedTransforms(grid.shape)
    inside = tuple(map(slice, grid.shape))

    def periodic_parts(fit: Fit, bands: slice) -> np.ndarray:
        psi_knm = with_exact_overlaps(system.orbitals.at_points(fit.points_m)(np.arange(grid.size))[:, bands], fit)[
            :, :, 0
        ]
        return psi_knm * np.exp(-2j * np.pi * grid.points @ mesh.points[fit.points_m].T)[:, None]

    u_kvn = periodic_parts(valence, window.v)
    u_kcm = periodic_parts(conduction, window.c)
    w_dmn = _screened_by_difference(system, valence, conduction)
    y_kvc = np.zeros_like(x_kvc)
    half_kcn = np.einsum("kvn,kvc->kcn", u_kvn.conj(), x_kvc)
    for mu in range(len(conduction)):
        pairs_kn = np.einsum("kc,kcn->kn", u_kcm[:, :, mu], half_kcn)
        for nu in range(len(valence)):
            transforms.buffer[:] = 0
            transforms.buffer[inside] = pairs_kn[:, nu].reshape(grid.shape)
            transforms.forward.execute()
            transforms.buffer *= np.fft.fftn(w_dmn[..., mu, nu], norm="forward")
            transforms.backward.execute()
            pairs_kn[:, nu] = transforms.buffer[inside].ravel()
        y_kvc += np.einsum("kvn,kn->kv", u_kvn, pairs_kn)[:, :, None] * u_kcm[:, None, :, mu].conj()
    return y_kvc


def _screened_by_difference(system: DistributedSystem, valence: Fit, conduction: Fit) -> np.ndarray:
    """Return W̃_{k-k'}(μ, ν) on the padded grid of differences."""
    grid = system.interaction.grid
    interaction = system.interaction
    padded = as_shape([2 * length for length in grid.shape])
    differences = ((cells(padded) + grid.shape) % padded - grid.shape) / grid.shape
    w_dmn = np.zeros((len(differences), len(conduction), len(valence)), complex)
    positions = [system.orbitals.mesh.points[fit.points_m] for fit in (conduction, valence)]
    for terms in map(interaction.terms, range(len(interaction.qpoints))):
        for q, vectors_gx, w_gg in zip(terms.q_tx, terms.vectors_tgx, terms.w_tgg, strict=True):
            w_mn = conduction.theta(vectors_gx).conj().T @ w_gg @ valence.theta(vectors_gx) / (2 * system.volume)
            for point, matrix in ((q, w_mn), (-q, w_mn.conj())):
                for d in np.flatnonzero(grid.index(differences) == grid.index(point)):
                    left, right = (np.exp(2j * np.pi * r @ (differences[d] - point)) for r in positions)
                    w_dmn[d] += left.conj()[:, None] * matrix * right
    return w_dmn.reshape(*padded, len(conduction), len(valence))
