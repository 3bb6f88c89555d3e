"""The imaginary times at which the Green's functions are multiplied, and their weights.

    Δ / (Δ² + ω²) = ∫ cos(ωτ) exp(-Δτ) dτ ≈ Σ_t w_t(ω) exp(-Δτ_t)

The exponential of a transition energy Δ = e_c - e_v splits into one factor for each band, which frees the sums over v
and c from each other.
"""

from dataclasses import dataclass

import numpy as np

SAMPLES = 200  # transition energies on which the sum is fitted
MOST_TIMES = 24
PENALTY = 3e-5  # on large weights
STEPS = 30  # of the fit of the times


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Times in 1/Ha, with a row of weights for each frequency. `error` is relative to the static 1/Δ."""

    time_t: np.ndarray
    weight_wt: np.ndarray
    error: float

    @classmethod
    def fitted(cls, lowest: float, highest: float, frequency_w: np.ndarray, tolerance: float) -> "Quadrature":
        """Return the shortest sum that meets the tolerance for all Δ between two energies, or else the longest."""
        energy_s = np.geomspace(lowest, max(highest, 2 * lowest), SAMPLES)
        target_sw = energy_s[:, None] ** 2 / (energy_s[:, None] ** 2 + frequency_w**2)
        # The error of the best sum of n terms is about 10 exp(-π² n / ln(8 Δmax/Δmin)), so fewer need no test.
        fewest = max(2, int(np.log(10 / tolerance) * np.log(8 * energy_s[-1] / lowest) / np.pi**2) - 1)
        for count in range(min(fewest, MOST_TIMES), MOST_TIMES + 1):
            time_t = _best_times(energy_s, target_sw, count)
            weight_tw, residual_sw = _weights(energy_s, target_sw, time_t)[:2]
            if (error := float(np.abs(residual_sw[:SAMPLES]).max())) <= tolerance:
                break
        return cls(time_t, weight_tw.T, error)


def _weights(
    energy_s: np.ndarray, target_sw: np.ndarray, time_t: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the least-squares weights for these times, the residual, and the fitted functions Δτ exp(-Δτ).

    The last rows of the latter two hold a penalty on large weights, whose terms would cancel and lose digits.
    """
    basis_st = energy_s[:, None] * time_t * np.exp(-energy_s[:, None] * time_t)
    basis_st = np.vstack([basis_st, PENALTY * np.eye(len(time_t))])
    target_sw = np.pad(target_sw, ((0, len(time_t)), (0, 0)))
    scaled_tw = np.linalg.lstsq(basis_st, target_sw)[0]
    return scaled_tw * time_t[:, None], basis_st @ scaled_tw - target_sw, basis_st


def _best_times(energy_s: np.ndarray, target_sw: np.ndarray, count: int) -> np.ndarray:
    """Move the times to where the residual is least, by damped Gauss-Newton steps in their logarithms."""
    time_t = np.geomspace(0.4 / energy_s[-1], (1 + 0.3 * count) / energy_s[0], count)
    weight_tw, residual_sw, basis_st = _weights(energy_s, target_sw, time_t)
    damping = 1e-2
    for _ in range(STEPS):
        slope_st = basis_st * (1 - np.pad(energy_s, (0, count))[:, None] * time_t) / time_t
        slope_st[SAMPLES:] = 0
        slope_st -= basis_st @ np.linalg.lstsq(basis_st, slope_st)[0]  # the weights follow the times
        normal_tt = (slope_st.T @ slope_st) * (weight_tw @ weight_tw.T)
        gradient_t = np.sum(slope_st.T @ residual_sw * weight_tw, axis=1)
        step_t = np.linalg.solve(normal_tt + np.diag(damping * np.diag(normal_tt) + 1e-30), gradient_t)
        moved_t = time_t * np.exp(-step_t.clip(-1, 1))
        moved = _weights(energy_s, target_sw, moved_t)
        if np.linalg.norm(moved[1]) < np.linalg.norm(residual_sw):
            time_t = moved_t
            weight_tw, residual_sw, basis_st = moved
            damping /= 5
        else:
            damping *= 10
    return time_t
