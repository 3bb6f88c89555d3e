"""The solvers on explicit matrices, against LAPACK."""

import numpy as np
import pytest
from helpers import random_vector
from support.harness import distance

from parbse import InputError
from parbse.parallel.communicator import Communicator
from parbse.parallel.rows import Rows
from parbse.solvers import davidson
from parbse.solvers.lanczos import Chain
from parbse.solvers.operator import Operator

SIZE = 120
Z = np.linspace(0, 2, 200) + 0.03j


def blocks(coupled):
    a, b = (0.006 * random_vector(SIZE**2, seed).reshape(SIZE, SIZE) for seed in (1, 2))
    return np.diag(np.linspace(0.5, 1.5, SIZE)) + a + a.conj().T, (b + b.T) * coupled


def operator(a, b):
    coupling = (lambda x: b @ x.conj()) if b.any() else None
    return Operator(
        a.__matmul__, coupling, np.diagonal(a).real, a.dtype, Rows(np.arange(len(a)), len(a)), Communicator()
    )


def positive_states(a, b):
    energies, vectors = np.linalg.eig(np.block([[a, b], [-b.conj(), -a.conj()]]))
    order = np.argsort(energies.real)[len(a) :]
    x, y = np.split(vectors[:, order], 2)
    norm = np.sqrt(np.sum(abs(x) ** 2 - abs(y) ** 2, axis=0))
    return energies.real[order], x / norm, y / norm


def run_chain(matrix, start, steps):
    chain = Chain.start(matrix, start)
    while chain.steps < steps and not chain.exhausted:
        chain = chain.advanced(matrix)
    return chain


@pytest.mark.parametrize("coupled", [False, True])
def test_lanczos_gives_the_sum_over_states(coupled):
    a, b = blocks(coupled)
    dipole = random_vector(SIZE)
    energies, x, y = positive_states(a, b)
    strengths = abs(x.conj().T @ dipole + y.conj().T @ dipole.conj()) ** 2
    expected = strengths @ (1 / (energies[:, None] - Z) + 1 / (energies[:, None] + Z))
    chain = run_chain(operator(a, b), dipole, 150)
    assert distance(chain.response(Z), expected) < 1e-6
    assert distance(chain.response(Z, 40).imag, expected.imag) < 2 * chain.change(Z, 40) < 0.5


def test_the_averaged_rule_is_exact_for_two_more_moments_than_gauss():
    a, b = blocks(False)
    dipole = random_vector(SIZE)
    z = np.array([2.5 + 0j])
    chain = run_chain(operator(a, b), dipole, 3)
    tridiagonal = np.diag(chain.alpha) + np.diag(chain.beta[:2], 1) + np.diag(chain.beta[:2], -1)
    exact = sum(np.vdot(dipole, np.linalg.solve(a - s * z * np.eye(SIZE), dipole)) for s in (1, -1))
    gauss = chain.weight * sum(np.linalg.inv(tridiagonal - s * z * np.eye(3))[0, 0] for s in (1, -1))
    assert abs(chain.response(z)[0] - exact) < 0.3 * abs(gauss - exact)


def test_an_invariant_subspace_or_a_zero_dipole_ends_the_chain():
    matrix = operator(np.diag([1.0, 2.0, 3.0]), np.zeros((3, 3)))
    chain = run_chain(matrix, np.array([1.0, 1.0, 0.0]), 10)
    assert chain.steps == 2
    assert chain.response(Z) == pytest.approx(sum(1 / (e - Z) + 1 / (e + Z) for e in (1, 2)))
    assert not run_chain(matrix, np.zeros(3), 10).response(Z).any()


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("count", [1, 7, SIZE])
def test_davidson_finds_the_lowest_states(coupled, count):
    a, b = blocks(coupled)
    *_, found = davidson.iterate(operator(a, b), count, 1e-7, None)
    energies, x, _ = positive_states(a, b)
    assert found.energies == pytest.approx(energies[:count], abs=1e-10)
    assert abs(found.x_sn) == pytest.approx(abs(x.T[:count]), abs=1e-4)


def test_davidson_finds_degenerate_states_that_the_diagonal_hides():
    """Three copies of a block whose bound state lies below everything that the lowest transitions reach."""
    bound = np.diag(np.linspace(0.6, 0.8, 20)) - 0.02
    a = np.diag(np.linspace(0.45, 1.5, SIZE))
    a[60:, 60:] = np.kron(np.eye(3), bound)
    *_, found = davidson.iterate(operator(a, 0 * a), 5, 1e-6, None)
    assert found.energies == pytest.approx(np.linalg.eigvalsh(a)[:5], abs=1e-9)


def test_an_indefinite_coupled_problem_is_refused():
    a, b = blocks(True)
    matrix = operator(a, 12 * b)
    with pytest.raises(InputError, match="not positive definite"):
        list(davidson.iterate(matrix, 1, 1e-6, None))
    with pytest.raises(InputError, match="not positive definite"):
        run_chain(matrix, random_vector(SIZE), 100).check_positive()
