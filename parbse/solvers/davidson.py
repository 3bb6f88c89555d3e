"""The lowest excitons by block Davidson, preconditioned with the diagonal.

A block finds degenerate and dark states, which a Krylov method started from one vector misses. With
coupling, X and conj(Y) share one basis, so that the projected problem keeps the structure of the full one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parbse.solvers.operator import Operator, not_positive_definite

GUARD = 2  # extra states, so that the last wanted one is not taken for its neighbour
BASIS_BLOCKS = 5  # the basis is restarted when it would exceed this many blocks
NOISE = 0.1  # in the first guesses, so that states of every symmetry are present
SMALLEST_DENOMINATOR = 1e-3  # Ha


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """Approximate excitons, one to a row, with X†X - Y†Y = 1. Each rank holds its own entries of them."""

    energies: np.ndarray
    x_sn: np.ndarray
    y_sn: np.ndarray | None
    residuals: np.ndarray


def basis_size(count: int, coupled: bool) -> int:
    """Return the most vectors that the search space holds while it looks for `count` states."""
    return BASIS_BLOCKS * (count + GUARD) * (2 if coupled else 1)


def iterate(operator: Operator, count: int, tolerance: float, start_sn: np.ndarray | None) -> Iterator[Eigenstates]:
    """Yield ever better approximations to the `count` lowest states, until their residuals are below `tolerance`."""
    size = min(count + GUARD, operator.rows.length)
    space = _Subspace(operator, basis_size(count, operator.coupling is not None))
    if start_sn is not None:
        space.extend(start_sn[:size])
    for seed in range(3):  # more than once only if guesses depend on each other
        if space.size < size:
            space.extend(_guesses(operator, size, seed)[space.size :])
    while True:
        energies, x_sb, z_sb = operator.comm.from_root(space.solve)
        x_sn, z_sn, residual_hsn = space.states(energies[:size], x_sb[:size], z_sb[:size])
        norms = np.sqrt(operator.total(np.sum(np.abs(residual_hsn) ** 2, axis=(0, 2))))
        yield Eigenstates(energies[:count], x_sn[:count], None if z_sn is None else z_sn[:count].conj(), norms[:count])
        del x_sn, z_sn

        # A guard state matters only as long as it might still drop among the wanted ones.
        unsettled = (norms > tolerance) & (energies[:size] - norms < energies[:count][-1])
        active = np.flatnonzero(operator.comm.from_root(unsettled.copy))
        if not len(active):
            return
        corrections_hsn = residual_hsn[:, active]
        del residual_hsn
        for corrections_sn, sign in zip(corrections_hsn, (1, -1), strict=False):
            for correction, state in zip(corrections_sn, active, strict=True):
                floor = max(SMALLEST_DENOMINATOR, norms[state] / 2)
                correction /= np.maximum(np.abs(operator.diagonal - sign * energies[state]), floor)
        if space.size + len(corrections_hsn) * len(active) > space.capacity:
            space.restart(np.vstack([x_sb[: 2 * size], z_sb[: size * (len(corrections_hsn) - 1)]]))
        if not space.extend(np.concatenate(corrections_hsn)):
            return


def _guesses(operator: Operator, count: int, seed: int) -> np.ndarray:
    """Return start vectors: the lowest transitions, each with noise that favours low energies."""
    diagonal = operator.diagonal
    index_n = operator.rows.index
    low = np.flatnonzero(diagonal <= (np.partition(diagonal, count)[count] if count < len(diagonal) else np.inf))
    low = low[np.lexsort((index_n[low], diagonal[low]))[:count]]
    values, indices = map(np.concatenate, zip(*operator.comm.allgather((diagonal[low], index_n[low])), strict=True))
    lowest = np.lexsort((indices, values))[:count]
    envelope = 1 / (diagonal - 2 * values[lowest[0]] + values[lowest[-1]] + 10 * SMALLEST_DENOMINATOR) ** 2
    guesses_sn = np.empty((count, len(diagonal)), operator.dtype)
    for number, guess in enumerate(guesses_sn):
        guess[:] = envelope * (_uniform(index_n + operator.rows.length * (number + count * seed)) - 0.5)
    guesses_sn *= NOISE / np.sqrt(operator.total(np.sum(np.abs(guesses_sn) ** 2, axis=1)))[:, None]
    guesses_sn[:, low] += indices[lowest, None] == index_n[low]
    return guesses_sn


def _uniform(counter: np.ndarray) -> np.ndarray:
    """Return a random number in [0, 1) for each integer, the same on every rank. It is the hash of SplitMix64."""
    bits = (counter.astype(np.uint64) + 1) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> shift) * factor
    return (bits >> 11) / 2.0**53


class _Subspace:
    """An orthonormal basis V, with A V, B conj(V) and their projections."""

    def __init__(self, operator: Operator, capacity: int) -> None:
        self._operator = operator
        self.capacity = capacity
        self.size = 0
        self._products = [operator.resonant] + ([operator.coupling] if operator.coupling else [])
        self._basis_bn = np.empty((capacity, len(operator.diagonal)), operator.dtype)
        self._images_pbn = np.empty((len(self._products), *self._basis_bn.shape), operator.dtype)
        self._projected_pbb = np.zeros((len(self._products), capacity, capacity), operator.dtype)

    def extend(self, new_sn: np.ndarray) -> int:
        """Add the part of these vectors that is not yet spanned, and return the number of new basis vectors."""
        operator = self._operator
        old_bn = self._basis_bn[: self.size]
        norms = np.sqrt(operator.total(np.sum(np.abs(new_sn) ** 2, axis=1)))
        new_sn = new_sn / np.where(norms > 0, norms, 1)[:, None]
        for _ in range(2):
            new_sn -= operator.total(new_sn.conj() @ old_bn.T).conj() @ old_bn
            gram = operator.total(new_sn @ new_sn.conj().T)
            new_sn = operator.comm.from_root(lambda gram=gram: _orthonormaliser(gram)) @ new_sn  # type: ignore[misc]
        new = slice(self.size, self.size + len(new_sn))
        self._basis_bn[new] = new_sn
        self.size = new.stop
        for index, product in enumerate(self._products):
            for row in range(new.start, new.stop):
                self._images_pbn[index, row] = product(self._basis_bn[row])
            columns = operator.total(self._basis_bn[: new.stop] @ self._images_pbn[index, new].conj().T).conj()
            self._projected_pbb[index, new, : new.stop] = columns.T if index else columns.conj().T
            self._projected_pbb[index, : new.stop, new] = columns
        return len(new_sn)

    def solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Ritz energies, and the coefficients of X and of conj(Y) as rows."""
        a, *coupling = self._projected_pbb[:, : self.size, : self.size]
        if not coupling:
            energies, vectors = np.linalg.eigh(a)
            return energies, vectors.T, vectors.T[:0]
        try:
            inverse = np.linalg.inv(np.linalg.cholesky(np.block([[a, coupling[0]], [coupling[0].conj(), a.conj()]])))
        except np.linalg.LinAlgError:
            raise not_positive_definite() from None
        reciprocals, vectors = np.linalg.eigh((inverse * np.repeat([1, -1], self.size)) @ inverse.conj().T)
        energies = 1 / reciprocals[: self.size - 1 : -1]
        vectors = (inverse.conj().T @ vectors[:, : self.size - 1 : -1] * np.sqrt(energies)).T
        return energies, vectors[:, : self.size], vectors[:, self.size :].conj()

    def states(
        self, energies: np.ndarray, x_sb: np.ndarray, z_sb: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return X, Z = conj(Y), and the residuals A X + B conj(Z) - E X and A Z + B conj(X) + E Z."""
        basis_bn = self._basis_bn[: self.size]
        a_bn, *coupling = self._images_pbn[:, : self.size]
        x_sn = x_sb @ basis_bn
        residual_sn = x_sb @ a_bn - energies[:, None] * x_sn
        if not coupling:
            return x_sn, None, residual_sn[None]
        z_sn = z_sb @ basis_bn
        second_sn = z_sb @ a_bn + x_sb.conj() @ coupling[0] + energies[:, None] * z_sn
        return x_sn, z_sn, np.stack([residual_sn + z_sb.conj() @ coupling[0], second_sn])

    def restart(self, keep_sb: np.ndarray) -> None:
        """Shrink the basis to the span of the combinations `keep_sb`, without any new product."""
        old = self.size
        keep_sb = self._operator.comm.from_root(lambda: np.linalg.qr(keep_sb.T)[0].T)
        self.size = len(keep_sb)
        self._basis_bn[: self.size] = keep_sb @ self._basis_bn[:old]
        for index, (images_bn, projected) in enumerate(zip(self._images_pbn, self._projected_pbb, strict=True)):
            right_sb = keep_sb.conj() if index else keep_sb
            images_bn[: self.size] = right_sb @ images_bn[:old]
            projected[: self.size, : self.size] = keep_sb.conj() @ projected[:old, :old] @ right_sb.T


def _orthonormaliser(gram: np.ndarray) -> np.ndarray:
    """Return rows that combine vectors of norm up to 1 into orthonormal ones, dropping dependent directions."""
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-10
    return (vectors[:, keep] / np.sqrt(values[keep])).conj().T
