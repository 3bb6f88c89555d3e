"""Sectors, directions and momenta side by side in pools of ranks. Run by scripts/test on 4 and 6 ranks."""

import json
import os
import signal

import numpy as np
import pytest
from helpers import fault, solve
from mpi4py import MPI
from mpi_helpers import alone, on_first_ranks
from support.harness import distance, errors

from parbse.errors import Interrupted
from parbse.input.reader import read_input
from parbse.observables import pools as rounds
from parbse.parallel.communicator import Communicator
from parbse.solvers.lanczos import Chain
from parbse.workflow import pools
from parbse.workflow.dispersion import dispersion

pytestmark = pytest.mark.mpi

RANKS = MPI.COMM_WORLD.size
SHORT = {
    "isdf__points": {"vv": 12, "cc": 12, "vc": 12},
    "spectrum__lanczos_steps": 6,
    "excitons__count": 2,
    "excitons__residual": 1e-3,
}
CHAINS = SHORT | {"excitons__count": 0}


@pytest.fixture(autouse=True)
def two_pools(monkeypatch):
    """Two pools that meet after every step."""
    monkeypatch.setenv("PARBSE_POOL_SIZE", str(RANKS // 2))
    monkeypatch.setattr(rounds, "ROUND_SECONDS", 0)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("tiny", {"spectrum__directions": ["x"], "excitons__count": 4}),
        pytest.param("gaas", {"kernel__coupling": True}, marks=pytest.mark.slow),
        pytest.param("tiny", {"kernel__coupling": True}, marks=pytest.mark.slow),
    ],
)
def test_pools_give_the_serial_result(request, name, overrides):
    case = request.getfixturevalue(name)
    together = solve(case, **SHORT | overrides)
    serial = alone(case, **SHORT | overrides)
    assert (together.summary["pools"], serial.summary["pools"]) == (2, 1)
    assert max(errors(together, serial)) < 0.1
    assert together.summary["matvecs"] == pytest.approx(serial.summary["matvecs"], rel=0.1)


@pytest.mark.parametrize(("least_work", "expected"), [(10**9, RANKS // 2), (1, 1)])
@pytest.mark.slow
def test_only_ranks_that_one_product_cannot_use_form_pools(gaas, monkeypatch, least_work, expected):
    monkeypatch.delenv("PARBSE_POOL_SIZE")
    monkeypatch.setattr(pools, "FEW_RANKS", 2)
    monkeypatch.setattr(pools, "LEAST_WORK", least_work)
    assert solve(gaas, **CHAINS).summary["pools"] == expected


@pytest.mark.parametrize("stopped", [False, True], ids=["error", "signal"])
def test_what_stops_one_pool_stops_all_and_the_run_resumes(gaas, shared_folder, monkeypatch, stopped):
    advanced = Chain.advanced

    def failing(chain, operator):
        if MPI.COMM_WORLD.rank == RANKS - 1 and chain.steps == 3:
            if not stopped:
                raise MemoryError("only here")
            os.kill(os.getpid(), signal.SIGINT)
        return advanced(chain, operator)

    with monkeypatch.context() as patch, pytest.raises(Interrupted if stopped else MemoryError):
        patch.setattr(Chain, "advanced", failing)
        solve(gaas, shared_folder, **CHAINS)
    monkeypatch.delenv("PARBSE_POOL_SIZE")
    resumed = solve(gaas, shared_folder, **CHAINS)
    assert resumed.summary["matvecs"] == 3 * 6 - 2 * 3
    for label, eps in alone(gaas, **CHAINS).dielectric.items():
        assert distance(resumed.dielectric[label], eps) < 1e-3


def test_momenta_side_by_side_give_the_serial_dispersion(data, shared_folder):
    given = read_input(fault(data, "sheet") | {"isdf": {"points": SHORT["isdf__points"]}, "excitons": {"count": 2}})

    def lowest(mpi, name):
        comm = Communicator(mpi)
        with comm.together():
            dispersion(given, "G M", 3, shared_folder / name, True, comm)
        assert bool(comm._pools) == (comm.size > 1)
        comm.close()
        points = json.loads((shared_folder / name / "dispersion.json").read_text())["points"]
        return np.array([points[key]["energy_eV"] for key in sorted(points)])

    together = lowest(MPI.COMM_WORLD, "pools")
    assert len(together) > 2
    assert together == pytest.approx(on_first_ranks(1, lambda mpi: lowest(mpi, "serial")), abs=1e-4)
