"""parbse's own screening, and the cutoffs of V and W."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import exact, fault, keys, qe_case, solve, summed, system_of
from support.harness import ROOT, errors

import parbse
from parbse import InputError
from parbse.coulomb.bare import Coulomb
from parbse.crystal.mesh import Mesh
from parbse.input.reader import read_input
from parbse.input.settings import Screening, Settings
from parbse.kpoints.grid import KGrid
from parbse.parallel.communicator import Communicator
from parbse.response import calculation, chi0
from parbse.response.calculation import Progress, rpa_table
from parbse.response.plan import Plan
from parbse.screening.interpolation import DielectricInterpolation
from parbse.screening.small_q import SmallQ
from parbse.screening.table_grid import TableGrid
from parbse.sources.opening import open_problem
from parbse.states.orbitals import Orbitals
from parbse.states.window import Window
from parbse.workflow.demand import demand


def computed(case, **overrides):
    given = read_input(case, keys(overrides))
    problem = open_problem(given)
    table = rpa_table(Plan.of(problem, Settings.from_keys(given).screening), Progress(), Communicator(), lambda: None)
    return problem, TableGrid(table, table.coulomb)


@pytest.mark.parametrize("name", ["plain", "triclinic"])
def test_it_is_the_plain_sum_over_states(data, name, monkeypatch):
    monkeypatch.setattr(chi0, "BLOCK", 3000)
    problem, coarse = computed(qe_case(data, name), screening__bands=8)
    grid = problem.grid
    mesh = Mesh((14, 14, 14))
    orbitals = Orbitals(problem, Window(4, 4, 4), mesh, Communicator(), may_be_real=False)
    psi = [orbitals.on_mesh(k)[:, 0] for k in range(grid.size)]
    energies = problem.states.energies_kn[problem.unfolding.parent]
    for index, q in enumerate(coarse.grid.stored[1:], start=1):
        vectors, inverse = coarse.read(index)
        chi = np.zeros_like(inverse)
        for k, other in enumerate(grid.index(grid.points - q)):
            for upper, lower in ((slice(4, 8), slice(0, 4)), (slice(0, 4), slice(4, 8))):
                products = psi[k][upper, None] * psi[other][lower].conj() * mesh.wave(-q)
                rho = mesh.analyse(products.reshape(16, -1), vectors)
                chi -= 2 * (rho.T / np.abs(energies[k, upper, None] - energies[other, lower]).ravel()) @ rho.conj()
        root = np.sqrt(Coulomb(problem.lattice)(q + vectors) / (grid.size * problem.lattice.volume))
        assert np.linalg.inv(inverse) == pytest.approx(np.eye(len(chi)) - root[:, None] * chi * root, abs=1e-4)


def test_it_gives_abinits_table(data):
    files = {"wavefunctions": data / "runs" / "rpa_WFK.nc", "screening": data / "runs" / "rpa_SCR.nc"}
    source = {"kind": "abinit", **files, "velocities": [data / "runs" / f"rpa_{axis}_EVK.nc" for axis in "123"]}
    problem, ours = computed({"source": source}, screening__bands=14, screening__cutoff="2 Ha")
    theirs = TableGrid(problem.screening, ours.coulomb)
    assert ours.tensor == pytest.approx(theirs.limit[1] * np.eye(3), rel=1e-3, abs=1e-6)
    for q in ours.grid.stored[1:]:
        assert np.linalg.eigvalsh(ours.at(q)[1]) == pytest.approx(np.linalg.eigvalsh(theirs.at(q)[1]), abs=1e-3)


def test_the_tensor_of_a_triclinic_crystal_is_that_of_phx(data):
    """This also tests the velocities, with p and d projectors that are averaged from a relativistic potential."""
    known = json.loads((data / "qe" / "triclinic.json").read_text())
    summary = exact(qe_case(data, "triclinic"), screening__cutoff="5 Ha", bands__conduction=1, bands__valence=1).summary
    assert summary["dielectric_tensor_without_local_fields"] == pytest.approx(np.array(known["lnoloc"]), abs=0.03)
    assert summary["dielectric_tensor"] == pytest.approx(np.array(known["lrpa"]), abs=0.05)


def test_a_shifted_grid_keeps_the_crystals_symmetry(data):
    cubic, trigonal = (computed(qe_case(data, name))[1].table.optical.head_xx for name in ("shifted", "shifted_nosym"))
    assert abs(trigonal[0, 1]) > 0.1 * abs(trigonal[0, 0])
    assert cubic == pytest.approx(np.trace(trigonal) / 3 * np.eye(3), abs=1e-3)


@pytest.mark.parametrize(("name", "truncation"), [("sheet", "slab"), ("chain", "wire")])
def test_it_takes_a_cutoff_as_a_file_does(data, tmp_path, name, truncation):
    """Without its whole limit, the stored table is like another code's, with q -> 0 along x."""
    ours = exact(fault(data, name), output=tmp_path, screening__model="rpa", screening__cutoff="1 Ha")
    assert ours.summary["truncation"] == truncation
    assert any("from the momentum" in warning and "RPA" in warning for warning in ours.summary["warnings"])
    with h5py.File(tmp_path / "screening.h5", "a") as file:
        del file["screening/optical_head"]
    assert errors(ours, exact(fault(data, name), source__screening=tmp_path))[0] < 0.5


def test_too_few_bands_for_the_cutoff_get_a_warning(data):
    def warned(**overrides):
        given = read_input(qe_case(data, "triclinic"), keys(overrides))
        return any(
            "too few" in text for text in Plan.of(open_problem(given), Settings.from_keys(given).screening).warnings()
        )

    assert warned(screening__bands=8)
    assert not warned()


@pytest.mark.parametrize(
    ("overrides", "phrase"),
    [
        ({"screening__bands": 4}, "occupied bands too"),
        ({"screening__bands": 15}, "14 converged"),
        ({"screening__grid": [3, 2, 2]}, "does not divide"),
        ({"screening__cutoff": 8000}, "memory"),
        (
            {"screening__model": "bulk", "screening__dielectric_constant": 9, "screening__bands": 8},
            "is for screening.model",
        ),
    ],
)
def test_what_cannot_be_summed_is_refused(data, overrides, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(qe_case(data, "plain"), **overrides)


def test_a_problem_file_without_its_deep_bands_is_refused(tiny, tmp_path):
    parbse.convert(tiny, tmp_path / "problem.h5", overrides={"bands.valence": 1})
    with pytest.raises(InputError, match="all occupied bands"):
        solve({"source": {"kind": "hdf5", "file": tmp_path / "problem.h5"}}, screening__model="rpa")


def test_it_is_stored_and_serves_other_runs(data, tmp_path):
    case = qe_case(data, "plain")
    assert summed(exact(case, output=tmp_path)) > 0
    other = exact(case, output=tmp_path, bands__scissor=1.1, bands__conduction=3)
    assert summed(other) == 0
    assert max(errors(other, exact(case, bands__scissor=1.1, bands__conduction=3))) < 1e-3
    shifted = qe_case(data, "shifted")
    borrowed = exact(shifted, source__screening=tmp_path)
    assert (summed(borrowed), borrowed.summary["dielectric_tensor"]) == (0, other.summary["dielectric_tensor"])
    with pytest.raises(InputError, match="different crystals"):
        solve(qe_case(data, "triclinic"), source__screening=tmp_path)
    assert summed(exact(case, output=tmp_path, screening__bands=8)) > 0
    assert summed(exact(case, output=tmp_path)) == 0  # the first sum was kept beside the second
    (tmp_path / "screening.h5").write_bytes(b"half a file")
    assert any("damaged" in warning for warning in exact(case, output=tmp_path).summary["warnings"])


def test_a_stopped_sum_goes_on(data, tmp_path, monkeypatch):
    case = qe_case(data, "triclinic")
    calls = []
    inverse = calculation.inverse_at
    case["bands"] |= {"valence": 1, "conduction": 1}
    whole = exact(case)

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return inverse(*arguments)

    monkeypatch.setattr(calculation, "BATCH_FLOPS", 1)
    monkeypatch.setattr(calculation, "inverse_at", failing)
    with pytest.raises(KeyboardInterrupt):
        exact(case, output=tmp_path)
    with pytest.raises(InputError, match="was stopped"):
        solve(case, source__screening=tmp_path)
    resumed = exact(case, output=tmp_path)
    assert 0 < summed(resumed) < 0.8 * summed(whole)
    assert max(errors(resumed, whole)) < 0.01
    with h5py.File(tmp_path / "screening.h5", "a") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="later parbse"):
        solve(case, tmp_path)


@pytest.mark.slow
def test_the_exchange_has_a_cutoff_of_its_own(tiny):
    bare = {"source": {"kind": "abinit", "wavefunctions": tiny["source"]["wavefunctions"]}}
    alone = exact(tiny | bare, kernel__interaction="rpa", screening__cutoff="8 Ha")
    assert max(errors(exact(tiny, kernel__interaction="rpa", kernel__exchange_cutoff="8 Ha"), alone)) < 1e-3
    wide = exact(tiny, kernel__exchange_cutoff="8 Ha")
    assert wide.summary["g_vectors"] == {"screening": 27, "exchange": 283}
    assert (
        errors(wide, exact(tiny))[0]
        > 0.5
        > errors(solve(tiny, kernel__exchange_cutoff="8 Ha", isdf__tolerance=0.001), wide)[0]
    )
    needs = [
        demand(Settings.from_keys({}), system_of(tiny, kernel__exchange_cutoff=cutoff), {"exchange": 64}, 1, 1)
        for cutoff in ("1 Ha", "8 Ha")
    ]
    assert needs[0].orbitals == needs[1].orbitals


def test_a_cutoff_lowers_a_files(data, tiny, tmp_path):
    parbse.convert(tiny, path := tmp_path / "problem.h5")
    cut = shutil.copy(path, tmp_path / "cut.h5")
    with h5py.File(cut, "a") as file:
        file["screening/counts"][:] = 15
    expected = exact(tiny | {"source": {"kind": "hdf5", "file": cut}}, kernel__head_shift=0.1)
    lowered = exact(tiny, screening__cutoff="1 Ha", kernel__head_shift=0.1)
    assert lowered.summary["g_vectors"] == {"screening": 15, "exchange": 15}
    assert max(errors(lowered, expected)) < 0.01
    assert "cutoff" not in exact(tiny).input["screening"]  # or running that input again would lower it


def test_interpolation_follows_the_curvature_and_screens_every_element():
    """The 3³ part of silicon's 6³ table must give back the rest, and a 12³ grid has its points on the zone boundary."""
    keys = read_input({"source": {"kind": "hdf5", "file": ROOT / "examples" / "silicon.h5"}})
    plan = Plan.of(open_problem(keys), Screening(cutoff=40, bands=16))
    table = calculation.rpa_table(plan, calculation.Progress(), Communicator(), lambda: None)
    third = np.flatnonzero(KGrid((3, 3, 3)).index(table.qpoints) >= 0)
    part = replace(table, qpoints=table.qpoints[third], read=lambda index: table.read(third[index]))
    curved, linear, whole = (TableGrid(each, table.coulomb) for each in (part, replace(part, optical=None), table))
    misses = [
        np.linalg.norm([between(q) - table.read(i)[1] for i, q in enumerate(table.qpoints) if i not in third])
        for between in (DielectricInterpolation(each, SmallQ(curved, curved.tensor)) for each in (curved, linear))
    ]
    assert misses[0] < 0.85 * misses[1]
    between = DielectricInterpolation(whole, SmallQ(whole, whole.tensor))
    for q in table.coulomb.lattice.shortest(KGrid((2, 2, 2)).points[1:]):
        assert np.diagonal(between(q)).real.max() < 0.999
