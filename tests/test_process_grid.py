"""Results on several tiles by several slabs, as a cluster has them. Run by scripts/test on 4 and 6 ranks."""

import numpy as np
import pytest
from helpers import EXACT, fault, keys, random_vector, solve, spin_case
from mpi4py import MPI
from mpi_helpers import alone, on_first_ranks
from support.harness import distance, errors

import parbse
from parbse.hamiltonian import direct
from parbse.hamiltonian.build import build, fit_kinds
from parbse.hamiltonian.dense import dense_kernels
from parbse.input.reader import read_input
from parbse.isdf.fit import Fitter
from parbse.parallel.communicator import Communicator
from parbse.workflow.pipeline import prepare

pytestmark = pytest.mark.mpi

RANKS = MPI.COMM_WORLD.size
POINTS = {"isdf__points": {"vv": 24, "cc": 24, "vc": 24}}
SHORT = {"spectrum__lanczos_steps": 6, "excitons__count": 2, "excitons__residual": 1e-3}
FREE = {"isdf__symmetry": False}
COUPLED = {"kernel__coupling": True}
VALLEYS = {"kpoints__patch": {"centre": [0.333, 0.333, 0], "radius": "0.3 1/bohr"}}
MODEL = {"screening__model": "bulk", "screening__dielectric_constant": 6}
SLOW = pytest.mark.slow


@pytest.fixture(params=[size for size in range(2, RANKS) if RANKS % size == 0], ids=lambda n: f"{RANKS // n}x{n}")
def layouts(request, monkeypatch):
    """Set the number of slabs, and collect the layouts of the kernels that are built on all ranks.

    Afterwards, check that they did have several tiles by several slabs.
    """
    slabs = request.param
    used = []
    layout_of = direct.layout_of

    def recording(system, *sizes):
        layout = layout_of(system, *sizes)
        if system.local.ranks.comm.size == RANKS:
            used.append(layout)
        return layout

    monkeypatch.setenv("PARBSE_GROUP_SIZE", str(slabs))
    monkeypatch.setattr(direct, "layout_of", recording)
    yield used
    assert min(RANKS // slabs, slabs) > 1
    assert {(layout.tile_count, layout.slabs) for layout in used} == {(RANKS // slabs, slabs)}


@pytest.fixture
def case(request, data):
    """The input that the test's parameter names."""
    name = request.param
    if name in ("gaas", "tiny"):
        return request.getfixturevalue(name)
    if name == "half shifted":
        tiny = request.getfixturevalue("tiny")
        tiny["source"]["wavefunctions"] = data / "runs" / "half_shift_WFK.nc"
        return tiny
    return fault(data, name) if name.endswith("sheet") else spin_case(data, name)


def busy_tiles(layout):
    return sum(bool(blocks and columns) for blocks, columns in layout.tiles)


def assert_same(together, serial):
    """Compare the energies, the spectra, and the lowest exciton's amplitudes, which are gathered on rank 0."""
    assert together.summary["points"] == serial.summary["points"]
    assert max(errors(together, serial)) < 0.1
    x = Communicator().bcast(together.excitons.x)[0].ravel()
    level = np.abs(serial.excitons.energy - serial.excitons.energy[0]) < 1e-3
    if not level.all():  # else the level may have more members than were asked for
        overlaps = serial.excitons.x[level].reshape(level.sum(), -1).conj() @ x
        assert np.linalg.norm(overlaps) == pytest.approx(np.vdot(x, x).real, abs=0.01)


@pytest.mark.parametrize(
    ("case", "overrides", "real", "symmetric"),
    [
        pytest.param("tiny", {}, True, True, id="real, symmetry"),
        pytest.param("gaas", {}, False, False, id="complex"),
        pytest.param("carbide", {}, False, True, id="spinors, symmetry", marks=SLOW),
        pytest.param("finer sheet", VALLEYS, True, True, id="patch, symmetry", marks=SLOW),
        pytest.param("tiny", FREE, True, False, id="real", marks=SLOW),
        pytest.param("half shifted", FREE, True, False, id="real, shifted", marks=SLOW),
        pytest.param("tiny", COUPLED, True, True, id="real, symmetry, coupling", marks=SLOW),
        pytest.param("gaas", COUPLED, False, False, id="complex, coupling", marks=SLOW),
        pytest.param("carbide", FREE, False, False, id="spinors", marks=SLOW),
        pytest.param("magnet", {}, True, True, id="magnet", marks=SLOW),
        pytest.param("finer sheet", VALLEYS | FREE | COUPLED, True, False, id="patch, coupling", marks=SLOW),
        pytest.param(
            "sheet",
            {"kernel__momentum": ["1/6", 0, 0], "kernel__long_range_exchange": True},
            False,
            False,
            id="momentum",
            marks=SLOW,
        ),
    ],
    indirect=["case"],
)
def test_a_run_gives_the_serial_result(case, layouts, overrides, real, symmetric):
    overrides = POINTS | SHORT | overrides
    together = solve(case, **overrides)
    assert (together.summary["symmetry_operations"] > 1) == symmetric
    assert layouts[-1].packing == (2 if real else 1)
    assert max(map(busy_tiles, layouts)) > 1
    assert_same(together, alone(case, **overrides))


@pytest.mark.parametrize(
    ("case", "overrides"),
    [
        pytest.param("gaas", COUPLED | {"bands__valence": 3, "bands__conduction": 1}, id="complex, coupling"),
        pytest.param("gaas", {"kernel__momentum": ["1/3", 0, "-1/3"], "bands__valence": 1}, id="momentum"),
        pytest.param("half shifted", COUPLED | {"bands__valence": 1}, id="real, coupling", marks=SLOW),
        pytest.param("carbide", MODEL | {"bands__valence": 2}, id="spinors", marks=SLOW),
        pytest.param("finer sheet", VALLEYS, id="patch", marks=SLOW),
    ],
    indirect=["case"],
)
def test_the_product_is_that_of_the_dense_matrix(case, layouts, overrides):
    """One rank makes the fits, whose many small messages would take most of the time."""
    given = read_input(case, keys(overrides))

    def reference(mpi_comm):
        comm = Communicator(mpi_comm)
        settings, system = prepare(given, comm)
        fits = {kind: Fitter(system, kind, "weighted", 0, comm).fit(125) for kind in fit_kinds(settings, system)}
        a, b = dense_kernels(system)
        kernel = np.block([[a, b], [-b.conj(), -a.conj()]]) if system.coupling else a
        x = random_vector(len(kernel))
        return fits, x, kernel @ x

    fits, x, expected = on_first_ranks(1, reference)
    comm = Communicator()
    settings, system = prepare(given, comm)
    energies = system.transitions() - system.head_shift
    diagonal = np.concatenate([energies, -energies])[: len(x)]
    assert distance(build(settings, system, fits, comm).apply(x) - diagonal * x, expected) < 0.01
    assert busy_tiles(layouts[-1]) == layouts[-1].tile_count


@SLOW
def test_the_search_for_points_reaches_the_dense_result(tiny, layouts):
    energy, spectrum = errors(solve(tiny, excitons__count=3), alone(tiny, **EXACT, excitons__count=3))
    assert energy < 5
    assert spectrum < 2


@pytest.mark.parametrize(
    ("case", "columns", "idle"),
    [("gaas", 2, False), ("half shifted", 4, False), ("tiny", 2, True)],
    indirect=["case"],
)
def test_ranks_that_share_one_fft_give_the_serial_product(case, layouts, columns, idle):
    """Each tile has at most one FFT column. With `idle`, only one tile has any."""
    overrides = keys(FREE | {"isdf__points": {"vv": columns, "cc": 8, "vc": 8}, "isdf__precision": "double"})
    operator = parbse.linear_operator(case, overrides=overrides, quiet=True)
    x = random_vector(operator.shape[0])
    serial = on_first_ranks(
        1, lambda comm: parbse.linear_operator(case, overrides=overrides, comm=comm, quiet=True) @ x
    )
    assert distance(operator @ x, serial) < 1e-9
    assert layouts[-1].fft_group_size > 1
    assert busy_tiles(layouts[-1]) == (1 if idle else 2)


@pytest.mark.parametrize(
    ("case", "overrides", "before", "after"),
    [
        pytest.param("tiny", {}, RANKS, 1, id="symmetry, to one rank"),
        pytest.param("tiny", {}, 3, RANKS, id="symmetry, from three ranks", marks=SLOW),
        pytest.param("gaas", COUPLED, RANKS, 3, id="coupling, to three ranks", marks=SLOW),
        pytest.param("carbide", {}, 1, RANKS, id="spinors, from one rank", marks=SLOW),
        pytest.param("finer sheet", VALLEYS, 2, RANKS, id="patch, from two ranks", marks=SLOW),
    ],
    indirect=["case"],
)
def test_a_run_goes_on_with_another_rank_count(case, layouts, shared_folder, overrides, before, after):
    overrides = POINTS | SHORT | overrides

    def run(ranks, steps):
        given = keys(overrides | {"spectrum__lanczos_steps": steps})
        return on_first_ranks(
            ranks, lambda comm: parbse.run(case, shared_folder, overrides=given, comm=comm, quiet=True)
        )

    run(before, 3)
    resumed = run(after, 6)
    straight = alone(case, **overrides)
    assert resumed.summary["ranks"] == after
    assert "fit" not in resumed.summary["seconds"]
    assert 0 < resumed.summary["products"]["spectrum"][0] < straight.summary["products"]["spectrum"][0]
    assert_same(resumed, straight)
