"""Stored stages: whatever was done in a folder before, a result is that of a fresh run, and no work is lost."""

import csv
import json
import random
import shutil
from contextlib import suppress

import numpy as np
import pytest
from helpers import keys, qe_case, solve, summed
from support.harness import errors, write_input

import parbse
from parbse import InputError, cli
from parbse.input.reader import read_input
from parbse.input.settings import CONVERTERS
from parbse.observables.spectrum import DielectricFunction
from parbse.parallel.communicator import Communicator
from parbse.workflow import digests
from parbse.workflow.stages.ground_state import ground_state_stage

PATH = ("--path", "G 0.5,0,0", "--points", "2")
# Each key with the values that it may take. None leaves it out.
CHOICES = {
    "source.buffer_bands": [None, 6],
    "kpoints.grid": [None, [2, 2, 4]],
    "bands.valence": [4, 3],
    "bands.scissor": [0.8, 1.1],
    "bands.conduction_stretch": [None, 1.1],
    "screening.cutoff": ["1 Ha", "1.5 Ha"],
    "screening.bands": [None, 8],
    "screening.dielectric_constant": [None, 9],
    "kernel.interaction": [None, "triplet"],
    "kernel.coupling": [None, True],
    "kernel.exchange_cutoff": [None, "2 Ha"],
    "isdf.seed": [None, 1],
    "isdf.symmetry": [None, False],
    "spectrum.broadening": [0.3, 0.2],
    "spectrum.directions": [None, [[1, 1, 0]]],
    "excitons.count": [3, 0, 6],
}


@pytest.fixture
def case(data):
    """A small job with its own RPA. Its fit is fixed, so that two runs agree far better than any two inputs."""
    return qe_case(data, "plain") | {
        "kpoints": {"tolerance": 0.05},
        "screening": {"cutoff": "1 Ha"},
        "isdf": {"points": {"vv": 16, "cc": 16, "vc": 16}},
        "spectrum": {"range": [0, 12], "step": 0.05, "broadening": 0.3, "tolerance": 1e-4},
        "excitons": {"count": 3, "residual": 1e-4},
    }


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """Drawing would take most of the time."""
    monkeypatch.setattr("parbse.output.plots.save", lambda figure, path, like: path.touch())


def command(name, case, folder, *flags, given=None):
    settings = [f"--set={key}={json.dumps(value)}" for key, value in (given or {}).items()]
    path = write_input(folder.parent / "input.toml", case)
    return cli.main([name, str(path), "--output", str(folder), *flags, *settings])


def stopped_run(case, folder, given=None):
    """Start a run, and interrupt it after its first Lanczos chain."""
    solve_one = DielectricFunction.solve

    def interrupted(*arguments):
        solve_one(*arguments)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(DielectricFunction, "solve", interrupted)
        parbse.run(case, folder, overrides=given, quiet=True)


def dispersion_energies(folder):
    rows = csv.DictReader((folder / "dispersion.csv").read_text(encoding="utf-8").splitlines())
    return [float(row["energy_eV"]) for row in rows]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_after_any_commands_the_result_is_that_of_a_fresh_run(case, tmp_path, seed, monkeypatch):
    monkeypatch.setattr("parbse.isdf.sampling.ENOUGH_CANDIDATES", 600)  # the fit's quality is not in question
    draw = random.Random(seed)
    folder = tmp_path / "used"
    chosen = {key: values[0] for key, values in CHOICES.items()}
    for step, key in enumerate(draw.sample(sorted(CHOICES), len(CHOICES))):
        before = chosen[key]
        chosen[key] = draw.choice(CHOICES[key][1:])
        given = {name: value for name, value in chosen.items() if value is not None}
        action = draw.choice(["nothing", "nothing", "stop", "dispersion", "refusal", "converge", "fresh"])
        if action == "stop":
            stopped_run(case, folder, given)
        elif action == "refusal":
            assert command("run", case, folder, given=given | {"screening.grid": [5, 5, 5]}) == 2
        elif action == "converge":
            brief = {"kpoints.grid": [3, 3, 3], "spectrum.lanczos_steps": 2, "excitons.residual": 0.1}
            goal = ("--largest", "3", "--tolerance", "5 eV", "--spectrum-tolerance", "90%")
            assert command("converge", case, folder, *goal, given=given | brief) == 0
            assert not (folder / "patch").exists()  # its grids would exceed --largest
        elif action == "fresh":
            assert command("run", case, folder, "--fresh", given=given | {"screening.bands": 9}) in (0, 2)
        elif action == "dispersion" and chosen["excitons.count"] and not chosen["kernel.coupling"]:
            given.pop("spectrum.directions", None)
            for each in (folder, tmp_path / str(step)):
                assert command("dispersion", case, each, *PATH, given=given) == 0
            assert dispersion_energies(folder) == pytest.approx(dispersion_energies(tmp_path / str(step)), abs=2e-4)
        reused, fresh = (parbse.run(case, each, overrides=given, quiet=True) for each in (folder, None))
        assert reused.excitons.energy == pytest.approx(fresh.excitons.energy, abs=2e-4), (key, action)
        assert reused.dielectric.keys() == fresh.dielectric.keys()
        for label, eps in fresh.dielectric.items():
            assert np.linalg.norm(reused.dielectric[label] - eps) < 2e-3 * np.linalg.norm(eps), (key, action)
        if key in ("kpoints.grid", "kernel.coupling") or draw.random() < 0.5:  # these two slow every later run
            chosen[key] = before


def test_every_key_belongs_to_a_stage():
    assert {key.partition(".")[0] for key in CONVERTERS} <= set(digests.READ_BY)
    assert {key for key in digests.READ_BY if "." in key} <= set(CONVERTERS)


@pytest.mark.parametrize(
    ("overrides", "stages"),
    [
        ({"bands__scissor": 1}, "quasiparticles, fit, excitons"),
        ({"screening__bands": 8}, "response, screening, fit, excitons"),
        ({"source__buffer_bands": 6}, "bands, response, quasiparticles, screening, fit, excitons"),
        ({"isdf__seed": 3}, "fit, excitons"),
        ({"kpoints__grid": [2, 2, 2], "screening__grid": [2, 2, 2], "bands__scissor": "800 meV"}, ""),
        ({"spectrum__broadening": 0.1, "excitons__count": 7}, ""),
    ],
)
def test_a_key_changes_only_the_stages_that_follow_from_it(case, overrides, stages):
    before, after = (
        digests.stage_digests(ground_state_stage(read_input(case, keys(each)), Communicator()))
        for each in ({}, overrides)
    )
    assert ", ".join(stage for stage in before if before[stage] != after[stage]) == stages


@pytest.mark.slow
def test_a_raised_revision_outdates_every_stored_file(case, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "out"

    def work():
        result = solve(case, folder)
        capsys.readouterr()
        assert command("dispersion", case, folder, *PATH) == 0
        return summed(result) > 0, result.summary["matvecs"] > 0, "lowest exciton at" in capsys.readouterr().out

    assert work() == (True, True, True)
    assert work() == (False, False, False)
    monkeypatch.setitem(digests.REVISIONS, "fit", 2)
    assert work() == (False, True, True)
    monkeypatch.setitem(digests.REVISIONS, "response", 2)
    assert work() == (True, True, True)


@pytest.mark.parametrize("between", ["dispersion", "another input", "another stopped input"])
def test_a_stopped_run_resumes_after_other_work_in_its_folder(case, tmp_path, between):
    folder = tmp_path / "out"
    stopped_run(case, folder)
    if between == "dispersion":
        assert command("dispersion", case, folder, *PATH) == 0
    elif between == "another input":
        solve(case, folder, screening__bands=8)
    else:
        stopped_run(case, folder, {"screening.bands": 8})
    resumed = solve(case, folder)
    assert (resumed.summary["matvecs"], summed(resumed)) == (0, 0)
    assert max(errors(resumed, solve(case))) < 0.01


@pytest.mark.parametrize("grid", [[5, 5, 5], [1, 1, 1]])
def test_a_refused_grid_of_the_screening_costs_no_stored_work(case, tmp_path, grid):
    solve(case, tmp_path)
    before = {name: (tmp_path / name).read_bytes() for name in ("screening.h5", "result.h5")}
    with pytest.raises(InputError):
        solve(case, tmp_path, screening__grid=grid)
    assert {name: (tmp_path / name).read_bytes() for name in before} == before


@pytest.mark.slow
def test_a_series_marks_the_grids_of_another_input(case, tmp_path, capsys):
    folder = tmp_path / "out"
    case |= {"kernel": {"interaction": "independent"}, "excitons": {"count": 0}, "kpoints": {"tolerance": 0.05}}

    def marked(largest, scissor):
        given = {"bands.scissor": scissor, "kpoints.grid": [3, 3, 3]}
        assert command("converge", case, folder, "--largest", str(largest), given=given) == 0
        names = [path.parent.name for path in folder.glob("*/OTHER-PHYSICS.txt")]
        assert json.loads((folder / "convergence.json").read_text())["other_physics"] == names
        assert ("another input" in capsys.readouterr().out) == bool(names)
        return names

    assert marked(6, 0.8) == []
    assert marked(3, 0.8) == []
    assert marked(3, 1.0) == ["6x6x6"]
    assert marked(3, 0.8) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["screening.h5", "result.h5", "checkpoint.h5"])
def test_a_file_that_ends_in_zeros_is_never_taken_for_data(case, tmp_path, name):
    sound = tmp_path / "sound"
    truth = solve(case, sound)
    if name == "checkpoint.h5":
        (sound / "result.h5").unlink()
        stopped_run(case, sound)
    content = (sound / name).read_bytes()
    for count in np.geomspace(8, len(content) - 8, 6).astype(int):
        folder = shutil.copytree(sound, tmp_path / str(count))
        (folder / name).write_bytes(content[:-count] + bytes(count))
        if name == "screening.h5":
            (folder / "result.h5").unlink()
            with suppress(InputError):
                assert max(errors(solve(case, source__screening=folder), truth)) < 0.01
        assert max(errors(solve(case, folder), truth)) < 0.01
