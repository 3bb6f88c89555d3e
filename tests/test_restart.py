"""Checkpoints, stored results, and jobs that are killed."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import pytest
from helpers import ENVIRONMENT, assert_one_message, command, command_line, exact, solve
from support.harness import distance, errors, write_input

import parbse
from parbse.accuracy.search import PointSearch
from parbse.accuracy.sizes import sizes_of

LONG_JOB = {
    "source": {"kind": "model1d", "kpoints": 256},
    "isdf": {"points": {"vv": 17, "cc": 23, "vc": 21}},
    "spectrum": {"lanczos_steps": 900},
    "excitons": {"count": 4},
    "checkpoint": {"interval": 0.05},
}


@pytest.fixture(scope="module")
def uninterrupted():
    return solve(LONG_JOB)


def stored_steps(folder):
    """-1 before there is a checkpoint."""
    try:
        with h5py.File(folder / "checkpoint.h5", locking=False) as file:
            return len(file["lanczos/0/alpha"]) if "lanczos/0" in file else 0
    except FileNotFoundError:
        return -1


def family(pid):
    """A process and its descendants, parents first."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


@contextmanager
def running(tmp_path, ranks, until, *settings):
    """The long job, once `until` holds for its output folder."""
    line = command_line(
        "run", write_input(tmp_path / "job.toml", LONG_JOB), "--output", tmp_path / "out", *settings, ranks=ranks
    )
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT) as job:
        try:
            while not until(tmp_path / "out"):
                assert job.poll() is None, job.communicate()
                time.sleep(0.005)
            yield job
        finally:
            job.terminate()


def assert_resumes(tmp_path, uninterrupted, ranks):
    finished = command(
        "run", tmp_path / "job.toml", "--output", tmp_path / "out", "--set=checkpoint.interval=60", ranks=ranks
    )
    assert finished.returncode == 0, finished.stderr
    result = parbse.load(tmp_path / "out")
    energy, spectrum = errors(result, uninterrupted)
    assert energy < 0.1
    assert spectrum < 0.3
    assert not (tmp_path / "out" / "checkpoint.h5").exists()
    return uninterrupted.summary["matvecs"] - result.summary["matvecs"]


needs_proc = pytest.mark.skipif(not Path(f"/proc/self/task/{os.getpid()}/children").exists(), reason="needs Linux")


@needs_proc
@pytest.mark.parametrize(
    ("ranks", "steps", "victims", "resumed_on"),
    [(1, 0, slice(None), 2), (2, 40, slice(None), 1), (2, 500, slice(-1, None), 3), (2, 100, slice(-2, -1), 2)],
    ids=["after the fit", "the whole job", "one rank", "the other rank"],
)
@pytest.mark.slow
def test_a_killed_job_resumes(tmp_path, uninterrupted, ranks, steps, victims, resumed_on):
    with running(tmp_path, ranks, lambda folder: stored_steps(folder) >= steps) as job:
        for pid in family(job.pid)[victims]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        assert job.wait(60) != 0
    assert not (tmp_path / "out" / "spectrum.csv").exists()
    assert assert_resumes(tmp_path, uninterrupted, resumed_on) > steps


@needs_proc
@pytest.mark.parametrize(("number", "ranks", "victim"), [(signal.SIGTERM, 1, 0), (signal.SIGUSR1, 2, -1)])
@pytest.mark.slow
def test_a_signal_to_any_rank_saves_and_stops(tmp_path, uninterrupted, number, ranks, victim):
    with running(tmp_path, ranks, lambda folder: (folder / ".lock").exists(), "--set=checkpoint.interval=1 h") as job:
        while "error estimate" not in job.stdout.readline():
            assert job.poll() is None
        time.sleep(0.3)
        os.kill(family(job.pid)[victim], number)
        assert job.communicate(timeout=60)[1].count("stopped by a signal") == 1
    assert job.returncode == 1
    assert assert_resumes(tmp_path, uninterrupted, 1) > 0


def test_two_jobs_cannot_share_a_folder(tmp_path):
    with running(tmp_path, 1, lambda folder: stored_steps(folder) >= 0, "--set=spectrum.lanczos_steps=10000"):
        assert_one_message(command("run", tmp_path / "job.toml", "--output", tmp_path / "out"), 2, "another job")


def test_a_full_disk_leaves_finished_results_whole(rough, tmp_path):
    solve(rough, tmp_path / "out")
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").glob("[!.]*")}
    script = (
        "import resource, sys; from mpi4py import MPI; from parbse.cli import command; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, 80_000)); command()"
    )
    settings = ["--set=bands.scissor=1", "--set=checkpoint.interval=0"]
    line = command_line("run", write_input(tmp_path / "si.toml", rough), "--output", tmp_path / "out", *settings)
    finished = subprocess.run([line[0], "-c", script, *line[3:]], capture_output=True, text=True, env=ENVIRONMENT)
    assert_one_message(finished, 1, "free space")
    assert "could not write a checkpoint" in finished.stdout
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir() if path.name != ".lock"} == before


@pytest.mark.slow
def test_a_wider_broadening_needs_no_matvec_and_a_narrower_one_goes_on(gaas, tmp_path):
    solve(gaas, tmp_path)
    changed = {"spectrum__broadening": 0.3, "spectrum__range": [1, 6]}
    wider = solve(gaas, tmp_path, **changed)
    assert wider.summary["matvecs"] == 0
    assert max(errors(wider, solve(gaas, **changed))) < 0.1
    stored = len(h5py.File(tmp_path / "result.h5")["lanczos/0/alpha"])
    held = solve(gaas, tmp_path, spectrum__broadening=0.02, spectrum__lanczos_steps=stored, spectrum__directions=["x"])
    assert held.summary["matvecs"] == 0
    assert any("too few" in warning for warning in held.summary["warnings"])
    narrower, straight = (solve(gaas, folder, spectrum__broadening=0.05) for folder in (tmp_path, None))
    assert 0 < narrower.summary["matvecs"] < sum(straight.summary["lanczos_steps"])
    assert max(errors(narrower, straight)) < 0.1


@pytest.mark.slow
def test_more_steps_directions_and_excitons_build_on_what_is_stored(gaas, tmp_path):
    solve(gaas, tmp_path, spectrum__lanczos_steps=20, spectrum__directions=["x"])
    more = solve(gaas, tmp_path, spectrum__lanczos_steps=30, spectrum__directions=["x", "y"])
    assert more.summary["matvecs"] == 10 + 30
    assert max(errors(more, solve(gaas, spectrum__lanczos_steps=30, spectrum__directions=["x", "y"]))) < 1e-3
    assert solve(gaas, tmp_path, excitons__count=14).excitons.energy == pytest.approx(
        exact(gaas, excitons__count=14).excitons.energy, abs=0.005
    )


def test_asking_for_fewer_excitons_loses_none(rough, tmp_path):
    first = solve(rough, tmp_path, excitons__count=14)
    assert len(solve(rough, tmp_path, excitons__count=0).excitons.energy) == 0
    assert not (tmp_path / "excitons.csv").exists()
    with h5py.File(tmp_path / "result.h5"):  # as in a notebook that is looking at it
        again = solve(rough, tmp_path, excitons__count=14)
    assert again.summary["matvecs"] == 0
    assert again.excitons.energy.tolist() == first.excitons.energy.tolist()


def test_stored_work_follows_the_physics(data, rough, tmp_path):
    first = tmp_path / "first"
    moved = tmp_path / "moved here"
    first.mkdir()
    for key in ("wavefunctions", "screening"):
        rough["source"][key] = Path(shutil.copy(rough["source"][key], first)).name
    solve(write_input(first / "si.toml", rough), first / "out")
    first.rename(moved)
    path = moved / "si.toml"
    path.write_text("# a comment\n" + path.read_text().replace("0.8", '"800 meV"'))

    def matvecs(**overrides):
        return solve(path, moved / "out", **overrides).summary["matvecs"]

    assert matvecs() == 0
    shutil.copy(data / "runs" / "rerun_WFK.nc", moved / "plain_WFK.nc")
    assert matvecs() > 0
    assert matvecs(bands__valence=3) > 0


def test_damaged_files_are_passed_over_and_later_ones_are_kept(rough, tmp_path):
    (tmp_path / "checkpoint.h5").write_bytes(b"half a file")
    assert any("damaged" in warning for warning in solve(rough, tmp_path).summary["warnings"])
    with h5py.File(tmp_path / "result.h5", "a") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(parbse.InputError, match="later parbse"):
        solve(rough, tmp_path)


def test_a_changed_amplitude_is_noticed(rough, tmp_path):
    solve(rough, tmp_path)
    with h5py.File(tmp_path / "result.h5", "a") as file:
        file["excitons/x"][3, 5] = file["excitons/x"][3, 4]
    with pytest.raises(parbse.InputError, match="checksum"):
        parbse.load(tmp_path)
    assert any("damaged" in warning for warning in solve(rough, tmp_path).summary["warnings"])


def test_a_stopped_search_goes_on_with_its_next_iteration(gaas, tmp_path, monkeypatch):
    tried = []
    estimate = PointSearch._estimate

    def recording(search, fits, other):
        tried.append(sizes_of(fits))
        if len(tried) == 2:
            raise KeyboardInterrupt
        return estimate(search, fits, other)

    monkeypatch.setattr("parbse.accuracy.sizes.FIRST_GUESS", 100)
    monkeypatch.setattr(PointSearch, "_estimate", recording)
    with pytest.raises(KeyboardInterrupt):
        solve(gaas, tmp_path)
    assert errors(solve(gaas, tmp_path), exact(gaas))[0] < 5
    assert tried[0] != tried[1] == tried[2]


def test_by_default_lanczos_stops_well_within_the_error_of_the_fit(gaas, tmp_path):
    settings = {"spectrum__directions": ["x"], "excitons__count": 0}
    default = solve(gaas, tmp_path, **settings)
    tight = solve(gaas, tmp_path, **settings, spectrum__tolerance=1e-3)
    assert default.summary["lanczos_steps"] < tight.summary["lanczos_steps"]
    assert default.input["spectrum"]["tolerance"] == default.summary["spectrum_tolerance"] > 1e-3
    truth = exact(gaas, **settings)
    fit_error, with_lanczos = (
        distance(each.dielectric["xx"].imag, truth.dielectric["xx"].imag) for each in (tight, default)
    )
    assert with_lanczos < 1.2 * fit_error
    assert solve(gaas, **settings, isdf__method="none").summary["spectrum_tolerance"] == 1e-3
