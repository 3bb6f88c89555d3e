"""The fitted, matrix-free Hamiltonian against the dense matrix."""

import numpy as np
import pytest
from helpers import dense_matrices, exact, fault, keys, random_vector, solve, system_of
from scipy.sparse.linalg import eigsh
from support.harness import distance, errors
from support.paper_algorithm import direct_term
from support.references import abinit_reference

import parbse
from parbse.accuracy.subgrid import subgrid
from parbse.hamiltonian.layout import aligned_zeros, largest_fft_group
from parbse.hamiltonian.transform import whole_transform
from parbse.isdf.fit import Fitter
from parbse.kpoints.grid import KGrid
from parbse.parallel.communicator import Communicator
from parbse.units import HARTREE


@pytest.fixture
def half_shifted(data, tiny):
    """Real too, but -k is not at minus the index of k."""
    tiny["source"]["wavefunctions"] = data / "runs" / "half_shift_WFK.nc"
    return tiny


def operator(case, **overrides):
    return parbse.linear_operator(case, overrides=keys(overrides), quiet=True)


@pytest.mark.parametrize("bands", [(1, 3), (3, 1)])
@pytest.mark.parametrize("crystal", ["gaas", "tiny", "half_shifted"])
def test_both_blocks_match_the_dense_matrix(request, crystal, bands):
    case = request.getfixturevalue(crystal)
    overrides = {"bands__valence": bands[0], "bands__conduction": bands[1], "kernel__coupling": True}
    a, b = dense_matrices(case, **overrides)
    whole = np.block([[a, b], [-b.conj(), -a.conj()]])
    x = random_vector(2 * len(a))
    fitted = operator(case, **overrides, isdf__points={"vv": 125, "cc": 123, "vc": 127})
    kernel = whole - np.diag(np.diagonal(whole))
    assert np.linalg.norm(fitted @ x - whole @ x) < 0.01 * np.linalg.norm(kernel @ x)
    assert np.linalg.norm(fitted.H @ x - whole.conj().T @ x) < 0.01 * np.linalg.norm(kernel @ x)


@pytest.mark.parametrize(("precision", "rounding"), [("single", 1e-7), ("double", 1e-14)])
@pytest.mark.parametrize("crystal", ["gaas", "tiny"])
def test_it_is_hermitian_even_with_a_poor_fit(request, crystal, precision, rounding):
    a = operator(request.getfixturevalue(crystal), isdf__points={"vv": 9, "cc": 13, "vc": 5}, isdf__precision=precision)
    x = random_vector(a.shape[0], 1)
    y = random_vector(a.shape[0], 2)
    assert abs(np.vdot(x, a @ y) - np.vdot(a @ x, y)) < rounding * np.linalg.norm(x) * np.linalg.norm(a @ y)


def test_scipy_finds_the_same_excitons(gaas):
    lowest = np.sort(eigsh(operator(gaas), 3, which="SA", tol=1e-7, v0=random_vector(243))[0])
    assert lowest == pytest.approx(solve(gaas).excitons.energy[:3], abs=1e-4)


def convolved(grid, hartley_qp, values_kl, mirror, fft_group_size):
    """As that many ranks would do it together."""
    dtype = np.dtype(complex)
    fft_group_size = min(fft_group_size, largest_fft_group(grid))
    transforms = [whole_transform(grid, dtype, mirror, fft_rank, fft_group_size) for fft_rank in range(fft_group_size)]
    values_ukl = aligned_zeros((1, transforms[0].rows, 8), dtype)
    values_ukl[0, transforms[0].position_k] = values_kl
    hartley_uqp = np.zeros((1, transforms[0].table_rows, hartley_qp.shape[1]))
    hartley_uqp[0, transforms[0].position_q] = hartley_qp
    tables = [each.to_lattice(hartley_uqp.copy()) for each in transforms]
    for stage in range(transforms[0].stages):
        for transform, table_uqp in zip(transforms, tables, strict=True):
            transform.convolve(values_ukl, table_uqp, stage)
    return values_ukl[0, transforms[0].position_k]


@pytest.mark.parametrize("fft_group_size", [1, 3])
@pytest.mark.parametrize(
    "shape",
    [
        (1, 1, 1),
        (4, 3, 2),
        (28, 1, 6),
        (17, 2, 19),
        (27, 34, 1),
        (1, 149, 1),
        (409, 1, 1),
        (18, 24, 20),
        (40, 32, 2),
        (16, 16, 17),
        (25, 2, 50),
        (100, 3, 1),
    ],
)
def test_the_transform_convolves(shape, fft_group_size):
    grid = KGrid(shape)
    random = np.random.default_rng(0)
    kernel_l = np.fft.ifftn(random.standard_normal((*shape, 8)), axes=(0, 1, 2))  # real in lattice space
    values_l = random.standard_normal((*shape, 16)).view(complex)
    result_kl = convolved(
        grid, (kernel_l.real + kernel_l.imag).reshape(-1, 8), values_l.reshape(-1, 8), 0, fft_group_size
    )
    for k in random.integers(grid.size, size=3):
        direct = np.sum(
            kernel_l.reshape(-1, 8)[grid.index(grid.points[k] - grid.points)] * values_l.reshape(-1, 8), axis=0
        )
        assert result_kl[k] == pytest.approx(direct, abs=1e-10)


@pytest.mark.parametrize("shift", [(0, 0, 0), (0.5, 0.5, 0.5), (0, 0.5, 0)])
@pytest.mark.parametrize("fft_group_size", [1, 3])
def test_two_real_convolutions_share_a_column(shift, fft_group_size):
    grid = KGrid((6, 17, 4), shift)
    random = np.random.default_rng(0)
    kernel_qp, values_kp = (random.standard_normal((grid.size, 32)).view(complex) for _ in range(2))
    kernel_qp = kernel_qp + kernel_qp[grid.differences.opposite].conj()
    values_kp = values_kp + values_kp[grid.opposite].conj()
    packed_kl = values_kp[:, 0::2] + 1j * values_kp[:, 1::2]
    result_kl = convolved(grid, kernel_qp.real + kernel_qp.imag, packed_kl, int(grid.opposite[0]), fft_group_size)
    direct = np.sum(kernel_qp[grid.differences.index(grid.points[77] - grid.points)] * values_kp, axis=0)
    assert result_kl[77] == pytest.approx(direct[0::2] + 1j * direct[1::2])


def test_the_papers_padded_algorithm_gives_the_same_product(gaas):
    system = system_of(gaas)
    x = random_vector(243)
    fits = [Fitter(system, kind, "weighted", 0, Communicator()).fit(count) for kind, count in (("vv", 40), ("cc", 56))]
    theirs = HARTREE * direct_term(system, *fits, x.reshape(system.shape)).ravel()
    diagonal = HARTREE * (system.transitions() - system.head_shift) * x
    ours = operator(gaas, kernel__interaction="triplet", isdf__points={"vv": 40, "cc": 56}, isdf__precision="double")
    assert distance(theirs, diagonal - ours @ x) < 1e-10
    assert distance(theirs, diagonal - dense_matrices(gaas, kernel__interaction="triplet")[0] @ x) < 0.1


@pytest.mark.parametrize("case", ["gaas", "hbn"])
def test_the_error_bar_holds(data, case):
    tables = abinit_reference(data / case, "tda").input
    result = solve(tables)
    error = errors(result, exact(tables))[0] / 1000
    estimate = result.summary["error_estimate_eV"]
    assert error < min(0.005, 3 * estimate)
    assert estimate <= 0.005


@pytest.mark.parametrize("momentum", [[0, 0, 0], ["1/12", 0, 0]])
@pytest.mark.slow
def test_a_search_on_a_subgrid_serves_the_whole_grid(data, monkeypatch, momentum):
    monkeypatch.setattr("parbse.accuracy.subgrid.FEWEST_KPOINTS", 30)
    case = fault(data, "finer sheet") | {"kernel": {"momentum": momentum}}
    assert subgrid(system_of(case)).shape == (6, 6, 1)
    assert errors(solve(case), exact(case))[0] < 5


def test_a_search_on_a_coarser_patch_serves_the_whole_patch(data, monkeypatch):
    monkeypatch.setattr("parbse.accuracy.subgrid.FEWEST_IN_A_PATCH", 10)
    case = fault(data, "finer sheet") | {"kpoints": {"patch": {"centre": [0.333, 0.333, 0], "radius": "0.36 1/bohr"}}}
    system = system_of(case)
    coarser = subgrid(system)
    assert coarser.shape == (6, 6, 1)
    assert np.all(system.grid.index(coarser.points) >= 0)
    result = solve(case)
    assert errors(result, exact(case))[0] < min(5, 2000 * result.summary["error_estimate_eV"])


def test_given_points_get_an_error_bar_too(gaas):
    result = solve(gaas, isdf__points={"vv": 16, "cc": 20, "vc": 16})
    error = errors(result, exact(gaas))[0] / 1000
    assert result.summary["points"] == {"vv": 16, "cc": 20, "vc": 16}
    assert 0.005 < error < 3 * result.summary["error_estimate_eV"]


def test_a_tolerance_out_of_reach_is_reported():
    result = solve({"source": {"kind": "model1d", "kpoints": 8}}, isdf__tolerance=1e-9, isdf__precision="single")
    assert any("NOT REACHED" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("method", ["weighted", "cholesky", "qrcp", "cvt"])
def test_every_method_converges(tiny, method):
    tiny["isdf"] = {"symmetry": False}  # which would round both counts up to the same orbits
    few, many = (solve(tiny, isdf__method=method, isdf__points={"vv": n, "cc": n, "vc": n}) for n in (24, 128))
    assert errors(many, exact(tiny))[0] < min(5, errors(few, exact(tiny))[0] / 10)


def test_the_z_error_is_that_of_all_products(gaas):
    system = system_of(gaas)
    fit = Fitter(system, "vv", "cholesky", 0, Communicator()).fit(40)
    grid = system.grid
    mesh = system.orbitals.mesh
    psi = [system.orbitals.on_mesh(k)[:3, 0] for k in range(grid.size)]
    z = np.concatenate([
        (psi[k][:, None] * psi[grid.index(grid.points[k] - q)].conj() * mesh.wave(-q)).reshape(9, -1)
        for k in range(0, grid.size, 2)
        for q in system.lattice.shortest(grid.differences.points)[::2]
    ])  # fmt: skip
    z = np.vstack([z.real, z.imag])
    residual = z - z[:, fit.points_m] @ np.linalg.lstsq(z[:, fit.points_m], z)[0]
    assert fit.z_error == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(z), rel=0.3)


@pytest.mark.parametrize(
    "overrides", [{}, {"kernel__coupling": True}, {"kernel__coupling": True, "excitons__count": 0}]
)
def test_an_unstable_ground_state_gives_no_spectrum(gaas, tmp_path, overrides):
    with pytest.raises(parbse.InputError, match="not positive definite"):
        solve(gaas, tmp_path, kernel__head_shift=3.3, **overrides)
    assert not (tmp_path / "spectrum.csv").exists()
