"""H(k) from the density of a pw.x run, and runs that start from a ground state alone."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest
from helpers import assert_one_message, command, converted, exact, solve, summed
from support.ground_states import own_bands
from support.harness import errors, write_input

from parbse import InputError
from parbse.dft.solver import BandSolver
from parbse.parallel.communicator import Communicator
from parbse.response.plan import Plan
from parbse.sources.qe.density import functional_name
from parbse.sources.qe.save import read_save
from parbse.units import HARTREE


def case_of(folder):
    return {
        "source": {"kind": "qe", "directory": folder},
        "bands": {"valence": 3, "conduction": 3, "scissor": 0.8},
        "screening": {"cutoff": "1 Ha", "bands": 18},
        "spectrum": {"range": [0, 10], "broadening": 0.3},
    }


@pytest.fixture
def alone(data):
    return case_of(data / "ground" / "lda.save")


@pytest.fixture
def with_nscf(data):
    return case_of(data / "ground" / "lda_nscf.save")


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        *(("ground", name) for name in ("lda", "core", "cutoff", "dipole", "spinors", "magnet", "molecule")),
        *(("ground7", name) for name in ("gth", "magnet", "cutoff", "dipole")),
    ],
)
def test_the_bands_at_an_unseen_point_are_those_of_pw(data, folder, name):
    expected_sn = np.array(json.loads((data / folder / "bands.json").read_text())[name])
    found_sn, at_stored = own_bands(data / folder / f"{name}.save", expected_sn.shape[1])
    assert found_sn == pytest.approx(expected_sn, abs=1e-3)
    assert at_stored < 1e-3


@pytest.mark.parametrize("name", ["si", "lif", pytest.param("hbn", marks=pytest.mark.slow)])
def test_all_stored_bands_of_a_run_with_hdf5_are_found_again(large_data, name):
    stored = read_save(large_data / "gw" / name / "qe" / f"{name}.save", 0)
    solved = BandSolver(Communicator()).with_bands(stored, stored.grid, stored.states.trusted)
    assert HARTREE * solved.states.energies_kn == pytest.approx(HARTREE * stored.states.energies_kn, abs=1e-3)


def test_empty_bands_that_were_not_asked_for_are_trusted_only_if_the_input_says_so(data, tmp_path):
    save = shutil.copytree(data / "ground" / "lda_nscf.save", tmp_path / "x.save")
    schema = save / "data-file-schema.xml"
    schema.write_text(re.sub(r"<nbnd>\d+</nbnd>", "", schema.read_text(), count=1))
    by_default, vouched = (read_save(save, buffer).states for buffer in (None, 0))
    assert by_default.trusted == 4 < vouched.trusted == vouched.energies_kn.shape[1]


def test_a_screening_beyond_the_memory_is_refused_before_its_bands_are_computed(alone, monkeypatch):
    counts = []
    solved = BandSolver._solved
    monkeypatch.setattr(BandSolver, "_solved", lambda *arguments: counts.append(arguments[-1]) or solved(*arguments))
    monkeypatch.setattr(Plan, "memory", lambda *_: 1e15)
    with pytest.raises(InputError, match=r"the RPA with 60 bands.* would need"):
        solve(alone, screening__bands=60)
    assert 0 < max(counts) < 60


def test_the_gauge_does_not_depend_on_the_number_of_bands(data):
    problem = read_save(data / "ground" / "lda.save", None)
    few, many = (BandSolver(Communicator()).with_bands(problem, problem.grid, count).states for count in (8, 20))
    for k in range(len(few.kpoints)):
        assert few.plane_waves(k, slice(0, 8))[1] == pytest.approx(many.plane_waves(k, slice(0, 8))[1], abs=2e-3)


@pytest.mark.parametrize("method", ["sum", "isdf"])
def test_a_ground_state_alone_gives_what_its_nscf_run_gives(alone, with_nscf, method):
    own, theirs = (exact(case, screening__method=method) for case in (alone, with_nscf))
    energy, spectrum = errors(own, theirs)
    assert energy < 1
    assert spectrum < 0.5
    assert own.summary["potential_error_eV"] < 1e-3
    assert not any("plain sum" in text for text in own.summary["warnings"])


@pytest.mark.parametrize(
    "more", [{"screening__bands": 40}, {"bands__conduction": 22, "kernel__interaction": "independent"}]
)
def test_bands_beyond_the_stored_ones_are_computed(alone, with_nscf, more):
    assert max(errors(exact(with_nscf, **more), exact(alone, **more))) < 0.5


@pytest.mark.slow
def test_the_screening_may_be_summed_on_other_k_points(data, tmp_path):
    keys = {"kpoints__grid": [4, 4, 4], "kpoints__tolerance": 0.02, "screening__bands": 14}
    case = case_of(data / "ground" / "lda.save") | {"isdf": {"points": {"vv": 8, "cc": 8, "vc": 8}}}
    coarse, own = (solve(case, tmp_path, screening__kpoints=[side] * 3, **keys) for side in (2, 3))
    assert coarse.input["screening"]["grid"] == [2, 2, 2]
    assert summed(own) > 0  # the other grid's table did not serve
    # Both are corrected on a dense grid, which takes the 2³ grid's ε∞ from over 50 to near the other's.
    assert coarse.summary["dielectric_tensor"][0][0] == pytest.approx(own.summary["dielectric_tensor"][0][0], rel=0.1)


def test_a_stored_screening_needs_no_high_bands(alone, tmp_path, monkeypatch):
    exact(alone, output=tmp_path, screening__bands=30)
    counts = []
    solved = BandSolver._solved
    monkeypatch.setattr(BandSolver, "_solved", lambda *args: counts.append(args[-1]) or solved(*args))
    assert exact(alone, output=tmp_path, screening__bands=30).summary["matvecs"] == 0
    assert counts == [11]


def test_a_problem_file_carries_the_potential(alone, tmp_path):
    more = {"screening__bands": 30, "bands__conduction": 8, "bands__valence": 1}
    assert max(errors(exact(converted(alone, tmp_path / "si.h5"), **more), exact(alone, **more))) < 0.1


def test_another_functional_keeps_the_recovered_potential(data):
    case = case_of(data / "ground" / "blyp.save") | {"screening": {"dielectric_constant": 12, "cutoff": 30}}
    result = exact(case, kpoints__grid=[3, 3, 3], kpoints__tolerance=0.02)
    assert result.summary["potential_error_eV"] is None
    assert result.summary["made_bands"]["error_eV"] < 0.03
    with pytest.raises(InputError, match=r"cannot compute them, since its functional, BLYP.*nscf"):
        solve(case_of(data / "ground" / "blyp_alone.save"))


def test_a_density_of_another_run_is_refused_or_passed_over(data, tmp_path):
    for name in ("lda", "lda_nscf"):
        shutil.copytree(data / "ground" / f"{name}.save", tmp_path / name)
        shutil.copy(data / "ground" / "blyp.save" / "charge-density.dat", tmp_path / name)
    with pytest.raises(InputError, match="gives the stored energies only to"):
        solve(case_of(tmp_path / "lda"))
    finer = {"kpoints__grid": [2, 2, 2], "kpoints__tolerance": 0.02, "kernel__interaction": "independent"}
    stale, sound = (
        exact(case_of(folder / name), **finer)
        for folder, name in ((tmp_path, "lda_nscf"), (data / "ground", "lda_nscf.save"))
    )
    assert stale.summary["potential_error_eV"] > 0.05
    assert stale.excitons.energy == pytest.approx(sound.excitons.energy, abs=0.02)


@pytest.mark.parametrize(
    ("damage", "phrase"),
    [
        (lambda path, data: path.write_bytes(path.read_bytes()[:3000]), "truncated or damaged"),
        (lambda path, data: path.write_bytes(b""), "truncated or damaged"),
        (
            lambda path, data: shutil.copy(data / "ground" / "magnet.save" / path.name, path),
            "left over from another run",
        ),
        (lambda path, data: path.unlink(), "lacks the file charge-density"),
    ],
)
def test_a_density_that_cannot_serve_is_refused(data, tmp_path, damage, phrase):
    folder = shutil.copytree(data / "ground" / "lda.save", tmp_path / "si.save")
    damage(folder / "charge-density.dat", data)
    with pytest.raises(InputError, match=phrase):
        solve(case_of(folder))


def test_a_damaged_potential_in_a_problem_file_is_refused(alone, tmp_path):
    case = converted(alone, tmp_path / "si.h5")
    with h5py.File(tmp_path / "si.h5", "a") as file:
        file["potential/values"][0, 1] = np.nan
    with pytest.raises(InputError, match=r"potential/values|NaN"):
        solve(case, screening__bands=30)


def test_more_bands_than_plane_waves_are_refused(alone, tmp_path):
    path = write_input(tmp_path / "si.toml", alone)
    assert_one_message(command("run", path, "--set", "screening.bands=900", cwd=tmp_path, ranks=2), 2, "plane waves")


def test_other_k_points_for_the_screening_need_a_density(tiny):
    with pytest.raises(InputError, match="needs the density"):
        solve(tiny, screening__model="rpa", screening__kpoints=[3, 3, 3])


@pytest.mark.parametrize(
    ("text", "name"), [(" SLA  PW   PBX  PBC", "PBE"), ("SLA PZ NOGX NOGC", "PZ"), ("PBEsol", "PBESOL"), ("lda", "PZ")]
)
def test_functionals_are_known_by_any_spelling(text, name):
    assert functional_name(text) == name
