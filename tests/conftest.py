"""Nothing at the top may start MPI: xdist's workers would inherit Open MPI's variables, and then start no job."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """The decompressed tests/data, which scripts/test provides once for all its ranks and workers."""
    from support.references import unpack

    if os.environ.get("PARBSE_UNPACKED"):
        return Path(os.environ["PARBSE_UNPACKED"])
    return unpack(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="session")
def large_data():
    """Reference runs that are too large for the repository."""
    if not os.environ.get("PARBSE_DATA"):
        pytest.skip("set PARBSE_DATA to the folder with the large reference runs")
    return Path(os.environ["PARBSE_DATA"]).absolute()


@pytest.fixture
def gaas(data):
    """Complex: a shifted grid, and no inversion."""
    from support.references import abinit_reference

    return abinit_reference(data / "gaas", "tda").input


@pytest.fixture
def tiny(data):
    """Silicon on 2x2x2 points through Γ, where time reversal makes the Hamiltonian real."""
    runs = data / "runs"
    return {
        "source": {"kind": "abinit", "wavefunctions": runs / "plain_WFK.nc", "screening": runs / "SCR.nc"},
        "bands": {"valence": 4, "conduction": 4, "scissor": 0.8},
        "spectrum": {"range": [0, 10], "broadening": 0.3},
    }


@pytest.fixture
def rough(tiny):
    """The same with a small fit, for tests that are not about accuracy."""
    return tiny | {"isdf": {"points": {"vv": 24, "cc": 24, "vc": 24}}}


@pytest.fixture
def shared_folder(tmp_path):
    """Rank 0's temporary folder, on every rank."""
    from parbse.parallel.communicator import Communicator

    return Communicator().bcast(tmp_path)
