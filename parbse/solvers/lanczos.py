"""The response Σ |t|² [1/(E - z) + 1/(E + z)] by the Lanczos recurrence.

In the Tamm-Dancoff approximation the recurrence is on A. With coupling it is on P M, whose eigenvalues
are E², in the inner product Re <u, M v>, where P u = A u + B conj(u) and M u = A u - B conj(u)
(Shao, da Jornada, Lin, Yang, Deslippe and Louie, SIAM J. Matrix Anal. Appl. 39, 683 (2018)).
"""

from dataclasses import dataclass, replace

import numpy as np

from parbse.solvers.operator import Operator, not_positive_definite

BREAKDOWN = 1e-12
MAIN_MAXIMA = 0.25  # a maximum of the absorption is a main one above this share of the highest


@dataclass(frozen=True, eq=False)
class Chain:
    """The recurrence after some steps. A step makes a new chain, so an interruption leaves a whole one.

    Each rank has its entries of the vectors.
    """

    coupled: bool
    weight: float  # the squared norm of the start vector
    alpha: np.ndarray
    beta: np.ndarray  # beta[j] joins steps j and j + 1
    previous: np.ndarray
    current: np.ndarray
    metric: np.ndarray  # M applied to `current`, if coupled

    @classmethod
    def start(cls, operator: Operator, vector: np.ndarray) -> "Chain":
        """Return the chain of no steps that starts from `vector`."""
        norm, current, metric = _normalised(operator, vector)
        return cls(operator.coupling is not None, norm**2, np.zeros(0), np.zeros(0), 0 * current, current, metric)

    @property
    def steps(self) -> int:
        return len(self.alpha)

    @property
    def exhausted(self) -> bool:
        """Say whether the vectors span an invariant subspace, so that the response is exact."""
        return self.weight == 0 or (self.steps > 0 and self.beta[-1] <= BREAKDOWN * abs(self.alpha[-1]))

    def advanced(self, operator: Operator) -> "Chain":
        """Return the chain after one more Lanczos step."""
        dual = self.metric if self.coupled else self.current
        image = operator.resonant(dual)
        if operator.coupling is not None:
            image += operator.coupling(dual)
        if self.steps:
            image -= self.beta[-1] * self.previous
        alpha = operator.dot(dual, image)
        image -= alpha * self.current
        beta, current, metric = _normalised(operator, image)
        alphas = np.append(self.alpha, alpha)
        betas = np.append(self.beta, beta)
        return replace(self, alpha=alphas, beta=betas, previous=self.current, current=current, metric=metric)

    def response(self, z: np.ndarray, steps: int | None = None) -> np.ndarray:
        """Return the response at the complex energies `z`, from the first `steps` steps or by default from all."""
        if self.weight == 0:
            return np.zeros_like(z)
        if self.coupled:
            return 2 * self.weight * self._resolvent(z**2, steps)
        return self.weight * self._resolvent(np.stack([z, -z]), steps).sum(axis=0)

    def change(self, z: np.ndarray, steps: int) -> float:
        """Return how much the last fifth of the steps changed the absorption, in relative L2 norm."""
        if self.exhausted and steps >= self.steps:
            return 0.0
        if steps < 2:
            return 1.0
        before, now = self._last_fifth(z, steps)
        return float(np.linalg.norm(now - before) / np.linalg.norm(now))

    def move_of_maxima(self, z: np.ndarray, steps: int) -> float:
        """Return how far the last fifth of the steps moved the main maxima of the absorption, on evenly spaced `z`."""
        before, now = self._last_fifth(z, steps)
        top = 1 + np.flatnonzero((now[1:-1] > np.maximum(now[:-2], now[2:])) & (now[1:-1] > MAIN_MAXIMA * now.max()))
        added = now - before
        slope = (added[top + 1] - added[top - 1]) / 2
        curvature = now[top + 1] - 2 * now[top] + now[top - 1]
        return float(np.abs(slope / curvature).max(initial=0) * abs(z[1] - z[0]))

    def check_positive(self) -> None:
        """Refuse the Hamiltonian unless all pivots of the tridiagonal's Cholesky factorisation are positive."""
        pivot = np.inf
        for alpha, beta in zip(self.alpha, np.append(0, self.beta), strict=False):
            pivot = alpha - beta**2 / pivot
            if not pivot > 0:
                raise not_positive_definite()

    def _last_fifth(self, z: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the absorption without and with the last fifth of the steps."""
        return self.response(z, min(steps - 1, 4 * steps // 5)).imag, self.response(z, steps).imag

    def _resolvent(self, z: np.ndarray, steps: int | None) -> np.ndarray:
        """Return [(T - z)⁻¹]₀₀ by the averaged Gauss rule, with T the tridiagonal mirrored about its last row."""
        alpha = self.alpha[:steps]
        beta = self.beta[:steps]
        diagonal = np.concatenate([alpha, alpha[-2::-1]])
        joins = np.concatenate([beta, beta[-3::-1], [0.0]])[: len(diagonal)]
        fraction = np.zeros_like(z)
        for entry, join in zip(diagonal[::-1], joins[::-1], strict=True):
            fraction = 1 / (entry - z - join**2 * fraction)
        return fraction


def _normalised(operator: Operator, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the vector's norm in the chain's inner product, the unit vector, and with coupling M times that."""
    dual = vector if operator.coupling is None else operator.resonant(vector) - operator.coupling(vector)
    squared = operator.dot(vector, dual)
    if squared < 0:
        raise not_positive_definite()
    if not np.isfinite(squared):
        raise FloatingPointError("the Lanczos vector is not finite")
    norm = float(np.sqrt(squared))
    scale = 1 / norm if norm else 0.0
    return norm, scale * vector, vector[:0].copy() if operator.coupling is None else scale * dual
