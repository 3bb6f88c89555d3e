"""Locks, launchers and limits, as clusters have them."""

import errno
import fcntl
import os
import subprocess
import sys

import numpy as np
import pyfftw
import pytest
from helpers import ENVIRONMENT, solve

import parbse
from parbse import InputError
from parbse.hamiltonian import fourier
from parbse.hamiltonian.layout import aligned_zeros
from parbse.parallel import lock, memory
from parbse.parallel.process_grid import shared_group_size

MODEL = {
    "source": {"kind": "model1d", "kpoints": 2},
    "bands": {"conduction": 6},
    "kernel": {"interaction": "independent"},
}


@pytest.mark.parametrize("kind", ["flock", "lockf"])
def test_either_kind_of_lock_keeps_a_job_out(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(lock, "PATIENCE", 0)
    script = f"import fcntl; file = open('.lock', 'w'); fcntl.{kind}(file, fcntl.LOCK_EX); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another job"):
            solve(MODEL, tmp_path)
    assert not solve(MODEL, tmp_path).summary["warnings"]


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.EIO])
@pytest.mark.parametrize("kind", ["flock", "lockf"])
def test_any_failure_to_lock_warns(tmp_path, monkeypatch, kind, number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, kind, fail)
    assert any("Keep other jobs out" in warning for warning in solve(MODEL, tmp_path).summary["warnings"])


def test_a_job_does_not_lock_itself_out_where_both_kinds_are_one(tmp_path, monkeypatch):
    held = []

    def posix(*_):
        if held[-1]:
            raise BlockingIOError

    monkeypatch.setattr(fcntl, "flock", lambda _, operation: held.append(operation != fcntl.LOCK_UN))
    monkeypatch.setattr(fcntl, "lockf", posix)
    assert not solve(MODEL, tmp_path).summary["warnings"]


@pytest.mark.parametrize(("terminal", "rank", "seen"), [(True, 0, (1, 0)), (False, 0, (4, 0)), (False, 3, (4, 3))])
def test_only_the_interactive_shell_itself_is_one_task(terminal, rank, seen):
    step = {"SLURM_PTY_PORT": "40123", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": str(rank)}
    line = [sys.executable, "-c", "from parbse.parallel.launch import launched; print(launched())"]
    ends = os.openpty()
    stdin = ends[1] if terminal else subprocess.DEVNULL
    shown = subprocess.check_output(line, stdin=stdin, env=ENVIRONMENT | step, start_new_session=True, text=True)
    for end in ends:
        os.close(end)
    assert shown.strip() == str(seen)


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"MEM_PER_NODE": "600"}, 300),
        ({"MEM_PER_NODE": "1G"}, 512),
        ({"MEM_PER_NODE": "0.5gb"}, 256),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "6"}, 300),
        ({"MEM_PER_CPU": "102400K", "CPUS_PER_TASK": "2"}, 200),
        ({"MEM_PER_NODE": "0", "MEM_PER_CPU": "50M"}, 50),
        ({"MEM_PER_NODE": "plenty", "MEM_PER_CPU": "50M"}, 50),
    ],
)
def test_slurms_memory_is_shared_by_a_hosts_ranks(monkeypatch, variables, megabytes):
    monkeypatch.setattr(memory, "resident_memory", lambda: 0)
    monkeypatch.setattr(os, "environ", {f"SLURM_{name}": value for name, value in variables.items()})
    assert memory.headroom(2)[0] == megabytes * 2**20


@pytest.mark.parametrize(
    ("variables", "hosts", "kpoints", "size"),
    [
        ({}, [4], 1000, 1),
        ({}, [4], 10**6, 4),
        ({}, [24, 36], 1000, 12),
        ({"PARBSE_GROUP_SIZE": "2"}, [4], 1000, 2),
        ({"PARBSE_GROUP_SIZE": "5"}, [24, 36], 1000, 4),
        ({"PARBSE_CREW": "2"}, [4], 1000, 2),
        ({"PARBSE_CREW": "5"}, [24, 36], 1000, 4),
        ({"PARBSE_GROUP_SIZE": "3", "PARBSE_CREW": "6"}, [24, 36], 1000, 3),
        ({"PARBSE_GROUP_SIZE": "", "PARBSE_CREW": "6"}, [24, 36], 1000, 6),
    ],
)
def test_a_shared_memory_group_divides_every_host_within_the_limit(monkeypatch, variables, hosts, kpoints, size):
    monkeypatch.setattr(os, "environ", variables)
    assert shared_group_size(hosts, kpoints) == size


@pytest.mark.parametrize("value", ["0", "-2", "socket"])
@pytest.mark.parametrize("name", ["PARBSE_GROUP_SIZE", "PARBSE_CREW"])
def test_a_bad_group_size_is_refused_by_the_name_that_was_set(monkeypatch, name, value):
    monkeypatch.setattr(os, "environ", {name: value})
    with pytest.raises(InputError, match=f"{name} is '{value}'"):
        shared_group_size([4], 1000)


def test_a_bad_pool_size_is_refused_before_any_work(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("PARBSE_POOL_SIZE", "half")
    with pytest.raises(InputError, match="PARBSE_POOL_SIZE is 'half'"):
        solve(tiny, tmp_path)
    assert not (tmp_path / "checkpoint.h5").exists()


@pytest.mark.parametrize("fault", ["import", "drawing"])
def test_a_failing_plot_costs_no_results(tmp_path, monkeypatch, fault):
    solve(MODEL, tmp_path)
    if fault == "import":
        monkeypatch.delattr("parbse.output.plots")
        monkeypatch.setitem(sys.modules, "parbse.output.plots", None)
    else:
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
    result = solve(MODEL, tmp_path, bands__scissor=1)
    assert parbse.load(tmp_path).excitons.energy.tolist() == result.excitons.energy.tolist()
    assert "could not draw" in (tmp_path / "summary.json").read_text()
    assert not (tmp_path / "spectrum.png").exists()  # the earlier run's would mislead


def test_each_kind_of_processor_has_its_own_wisdom(tmp_path, monkeypatch):
    monkeypatch.setattr(fourier, "cache_folder", lambda: tmp_path)
    for kind, length in (("one", 6), ("another", 10)):
        monkeypatch.setattr(fourier, "processor", kind.__str__)
        pyfftw.forget_wisdom()
        with fourier.remembered_plans():
            fourier.Fourier([fourier.Factor(0, length)], np.dtype(complex))(
                aligned_zeros((1, length, 8), np.dtype(complex)), 1
            )
    assert len(list(tmp_path.glob("*.wisdom"))) == 2
