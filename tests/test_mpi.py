"""Run by scripts/test on 2 ranks, and with --all on 3."""

import os

import numpy as np
import pytest
from helpers import fault, qe_case, random_vector, solve, spin_case
from mpi4py import MPI
from mpi_helpers import alone, on_first_ranks
from support.harness import distance, errors

import parbse
from parbse.coulomb.bare import Coulomb
from parbse.dft.solver import BandSolver
from parbse.input.settings import Gw
from parbse.kpoints.grid import KGrid
from parbse.parallel import communicator
from parbse.parallel.communicator import Communicator
from parbse.parallel.shared import gathered_on_hosts
from parbse.quasiparticles.self_energy import SelfEnergy
from parbse.quasiparticles.series import Basis
from parbse.sources.qe.save import read_save

pytestmark = pytest.mark.mpi

SHORT = {"spectrum__lanczos_steps": 6, "excitons__count": 2}  # messages are slow where ranks outnumber cores
# Lanczos amplifies rounding up to its own error, so chains that are compared to 0.1% must be that good.
WHOLE = {"spectrum__tolerance": 1e-3}
LENGTHS = pytest.mark.parametrize(
    "length", [SHORT, pytest.param(WHOLE, marks=pytest.mark.slow)], ids=["short", "whole"]
)


@pytest.mark.parametrize(
    ("crystal", "overrides"),
    [
        ("gaas", {"isdf__tolerance": 0.02} | SHORT),
        ("tiny", {"kernel__coupling": True, "isdf__points": {"vv": 32, "cc": 32, "vc": 32}} | SHORT),
        ("tiny", {"isdf__points": {"vv": 2, "cc": 3, "vc": 1}, "bands__valence": 3}),
        ("tiny", {"isdf__method": "qrcp", "kernel__interaction": "rpa"}),
        ("tiny", {"isdf__method": "none"}),
        pytest.param("gaas", {}, marks=pytest.mark.slow),
        pytest.param("tiny", {"kernel__coupling": True}, marks=pytest.mark.slow),
    ],
)
def test_the_rank_count_does_not_matter(request, crystal, overrides):
    case = request.getfixturevalue(crystal)
    overrides = WHOLE | overrides
    together = solve(case, **overrides)
    serial = alone(case, **overrides)
    assert together.summary["points"] == serial.summary["points"]
    assert max(errors(together, serial)) < 0.1


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        ("finer sheet", {"environment": {"below": 3}}),
        ("tiny", {"phonons": {"static_dielectric_constant": 200, "frequency": 0.06}}),
    ],
)
def test_what_is_derived_from_the_excitons_does_not_depend_on_the_rank_count(data, tiny, name, tables):
    case = (
        (tiny if name == "tiny" else fault(data, name)) | tables | {"isdf": {"points": {"vv": 16, "cc": 48, "vc": 48}}}
    )
    together, serial = (run(case, **SHORT) for run in (solve, alone))
    assert together.summary["labels"] == serial.summary["labels"]
    assert serial.summary["labels"]
    assert together.summary["environment"] == pytest.approx(serial.summary["environment"], abs=1e-4)
    for each in ("radius", "lifetime" if "environment" in tables else "phonon_shift"):
        assert getattr(together.excitons, each) == pytest.approx(getattr(serial.excitons, each), rel=0.01, nan_ok=True)


@pytest.mark.parametrize("method", ["sum", "isdf"])
@pytest.mark.parametrize("name", ["plain", "triclinic"])
def test_the_rpa_does_not_depend_on_the_rank_count(data, name, method):
    case = qe_case(data, name) | {"isdf": {"method": "none"}}
    case["screening"]["method"] = method
    together = solve(case)
    serial = alone(case)
    assert together.summary["dielectric_tensor"] == pytest.approx(
        np.array(serial.summary["dielectric_tensor"]), abs=1e-4
    )
    assert max(errors(together, serial)) < 0.1


@pytest.mark.parametrize("name", ["lda", "magnet"])
def test_bands_from_the_density_do_not_depend_on_the_rank_count(data, name):
    problem = read_save(data / "ground" / f"{name}.save", None)
    together, serial = (
        BandSolver(Communicator(comm)).with_bands(problem, problem.grid, 12).channels[-1].states
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert together.energies_kn == pytest.approx(serial.energies_kn, abs=1e-6)
    for k in range(len(serial.kpoints)):
        assert together.plane_waves(k, slice(0, 8))[1] == pytest.approx(serial.plane_waves(k, slice(0, 8))[1], abs=2e-3)


@pytest.mark.parametrize("limit", [2000, pytest.param(400, marks=pytest.mark.slow)])
def test_messages_are_cut_to_a_limit(tiny, monkeypatch, limit):
    tiny["isdf"] = {"points": {"vv": 16, "cc": 16, "vc": 16}}
    serial = alone(tiny, **SHORT)
    sizes = []
    split = communicator._split

    def recording(array):
        pieces = split(array)
        sizes.extend(piece.nbytes for piece in pieces)
        return pieces

    monkeypatch.setattr(communicator, "MESSAGE_LIMIT", limit)
    monkeypatch.setattr(communicator, "_split", recording)
    assert max(errors(solve(tiny, **SHORT), serial)) < 0.1
    assert max(sizes) == limit


def test_every_rank_gets_the_operators_product(gaas):
    x = random_vector(243)
    gaas["isdf"] = {"points": {"vv": 24, "cc": 24, "vc": 24}}
    together, serial = (parbse.linear_operator(gaas, comm=comm, quiet=True) @ x for comm in (None, MPI.COMM_SELF))
    assert distance(together, serial) < 1e-6


@pytest.mark.parametrize(
    ("raised", "seen"), [(parbse.InputError, parbse.InputError), (KeyError, (KeyError, RuntimeError))]
)
def test_an_error_on_one_rank_reaches_all(raised, seen):
    comm = Communicator()
    with pytest.raises(seen, match="only here"), comm.together():
        if comm.rank == comm.size - 1:
            raise raised("only here")
        comm.allreduce(np.ones(3))
    assert comm.allreduce(np.ones(1))[0] == comm.size  # and the communicator still works


def test_a_rank_that_fails_while_cleaning_up_hangs_nobody():
    comm = Communicator()
    with pytest.raises(MemoryError), comm.together():
        try:
            comm.from_root(lambda: parbse.load("no such folder"))
        finally:
            if comm.is_root:
                raise MemoryError
    assert comm.allreduce(np.ones(1))[0] == comm.size


def test_exchange_delivers_uneven_pieces():
    comm = Communicator()
    received = comm.alltoallv([np.full((comm.rank + other, 2), 10 * comm.rank + other) for other in range(comm.size)])
    assert [piece.tolist() for piece in received] == [
        [[10 * other + comm.rank] * 2] * (comm.rank + other) for other in range(comm.size)
    ]


@pytest.mark.parametrize("region", [{}, {"kpoints__patch": {"centre": [0, 0, 0], "radius": "0.4 1/bohr"}}])
def test_interpolated_kpoints_do_not_depend_on_the_rank_count(data, region):
    case = qe_case(data, "plain") | {"kpoints": {"grid": [3, 3, 3], "tolerance": 0.05}, "isdf": {"method": "none"}}
    overrides = region | {"screening__dielectric_constant": 12, "screening__model": "bulk", "bands__valence": 3}
    together = solve(case, **overrides)
    serial = alone(case, **overrides)
    assert max(errors(together, serial)) < 0.1
    overlap = (
        together.excitons.x.reshape(10, -1).conj() @ serial.excitons.x[0].ravel() if MPI.COMM_WORLD.rank == 0 else 1
    )
    assert np.linalg.norm(overlap) == pytest.approx(1, abs=1e-3)  # the same gauge, or no run could be resumed


@pytest.mark.parametrize(
    ("shared", "overrides"),
    [
        (None, {"isdf__symmetry": False, "kernel__momentum": [0, 0.5, 0], "kernel__long_range_exchange": True}),
        ("64", {"isdf__symmetry": False, "isdf__points": {"vv": 2, "cc": 8, "vc": 8}}),  # all share one FFT
    ],
)
@LENGTHS
def test_the_process_grid_does_not_matter(rough, monkeypatch, shared, overrides, length):
    if shared:
        monkeypatch.setenv("PARBSE_GROUP_SIZE", shared)
    assert max(errors(solve(rough, **overrides | length), alone(rough, **overrides | length))) < 0.1


@pytest.mark.parametrize("name", ["carbide", "magnet"])
@LENGTHS
def test_spin_does_not_depend_on_the_rank_count(data, name, length):
    case = spin_case(data, name) | {"isdf": {"points": {"vv": 16, "cc": 16, "vc": 16}}}
    together = solve(case, **length)
    serial = alone(case, **length)
    assert max(errors(together, serial)) < 0.1
    assert together.excitons.singlet[0] == pytest.approx(serial.excitons.singlet[0], abs=0.01)


@pytest.mark.parametrize("step", range(4))
def test_an_error_between_the_barriers_of_one_group_reaches_all(step):
    """The groups pass different numbers of barriers. At step 3 the rank fails after its last one."""
    comm = Communicator()
    rank_r = np.arange(comm.size)
    group = comm.split(rank_r // 2, rank_r)
    with pytest.raises(parbse.InputError, match="only here"), comm.together():
        with group.among_themselves() as barrier:
            for done in range(4 + comm.rank // 2):
                if (comm.rank, done) == (1, step):
                    raise parbse.InputError("only here")
                if done != 3:
                    barrier()
        comm.allreduce(np.ones(1))
    assert comm.allreduce(np.ones(1))[0] == comm.size


@pytest.mark.parametrize("limit", [2**30, 16])
def test_uneven_and_empty_blocks_are_gathered_and_reduced(monkeypatch, limit):
    monkeypatch.setattr(communicator, "MESSAGE_LIMIT", limit)
    comm = Communicator()
    lengths = list(range(0, 2 * comm.size, 2))
    whole = (np.arange(3 * sum(lengths)).reshape(-1, 3) * (1 + 2j)).astype(np.complex64)
    own = np.split(whole, np.cumsum(lengths))[comm.rank]
    assert comm.allgatherv(own).tolist() == comm.allgatherv(own, lengths).tolist() == whole.tolist()
    assert comm.reduce_scatter(whole, lengths).tolist() == (comm.size * own).tolist()
    assert comm.allgatherv(own[:0]).shape == (0, 3)


@pytest.mark.parametrize("hosts", ["one", "pairs", "no sharing"])
def test_a_host_holds_one_copy_of_a_gathered_table(monkeypatch, hosts):
    comm = Communicator()
    if hosts == "pairs":
        comm.host_r = np.arange(comm.size) // 2
    if hosts == "no sharing" and comm.is_root:
        monkeypatch.delattr(os, "memfd_create")
    with comm.together():
        joined = gathered_on_hosts(np.full((comm.rank, 2), comm.rank + 1j), comm)
        assert joined[:, 0].tolist() == [rank + 1j for rank in range(comm.size) for _ in range(rank)]
        comm.barrier()
        if comm.is_root:
            joined[:] = 0
        comm.barrier()
        sees_it = comm.allgather(not joined.any())
    shares = hosts != "no sharing" and np.bincount(comm.host_r).min() > 1
    assert sees_it == [rank == 0 or (shares and comm.host_r[rank] == 0) for rank in range(comm.size)]


@pytest.mark.parametrize(("name", "shape"), [("lda", (2, 2, 2)), ("cutoff", (3, 3, 1))])
def test_the_self_energy_does_not_depend_on_the_rank_count(data, name, shape):
    problem = read_save(data / "ground" / f"{name}.save", None)
    coulomb = Coulomb.slab(problem.lattice) if name == "cutoff" else Coulomb(problem.lattice)

    def terms(comm):
        own = SelfEnergy(problem, coulomb, Gw("full"), slice(2, 6), BandSolver(comm), comm)
        found = own.correlated(KGrid(shape), Basis(30.0, 0, 14), with_static=True)
        return np.array([*own.static(KGrid(shape)), found.values_eskn[3]]), np.array(found.static.matrices)

    serial = on_first_ranks(1, lambda comm: terms(Communicator(comm)))
    for together, expected in zip(terms(Communicator()), serial, strict=True):
        assert together == pytest.approx(expected, abs=2e-5)
