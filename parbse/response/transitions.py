"""The spectrum of independent transitions, kept as a histogram."""

from dataclasses import dataclass

import numpy as np

from parbse.parallel.communicator import Communicator

BINS = 4096


@dataclass(frozen=True, eq=False)
class Transitions:
    """Σ Re(r_a conj r_b) over transitions, shared linearly between the two nearest of BINS energies."""

    energy_b: np.ndarray
    weight_xxb: np.ndarray

    @classmethod
    def binned(
        cls, energies_n: np.ndarray, dipoles_xn: np.ndarray, comm: Communicator, factor_n: np.ndarray | float = 1
    ) -> "Transitions":
        """Bin the transitions of all ranks."""
        lows, highs = zip(
            *comm.allgather((energies_n.min(initial=np.inf), energies_n.max(initial=-np.inf))), strict=True
        )
        energy_b, step = np.linspace(min(lows), max(highs) + 1e-6, BINS, retstep=True)
        lower_n, fraction_n = np.divmod((energies_n - energy_b[0]) / step, 1)
        lower_n = lower_n.astype(int)
        weight_xxb = np.empty((3, 3, BINS))
        for a, b in zip(*np.triu_indices(3), strict=True):
            weight_n = factor_n * (dipoles_xn[a] * dipoles_xn[b].conj()).real
            shares = (
                np.bincount(lower_n, weight_n * (1 - fraction_n), BINS),
                np.bincount(lower_n + 1, weight_n * fraction_n, BINS),
            )
            weight_xxb[a, b] = weight_xxb[b, a] = shares[0] + shares[1]
        used = comm.allreduce(weight_xxb).any(axis=(0, 1))
        return cls(energy_b[used], weight_xxb[..., used])

    def response(self, z: np.ndarray) -> np.ndarray:
        """Return Σ r_a conj r_b [1/(E - z) + 1/(E + z)] as [a, b, z]."""
        weight = 2 * self.energy_b * self.weight_xxb.reshape(9, -1)
        squared = self.energy_b[:, None] ** 2
        parts = [weight @ (1 / (squared - part**2)) for part in np.array_split(z, 1 + len(z) // 128)]
        return np.hstack(parts).reshape(3, 3, -1)
