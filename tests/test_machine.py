"""Locks, launchers and limits, as clusters have them."""

import errno
import fcntl
import os
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, solve

from parbse import InputError
from parbse.parallel import lock

MODEL = {"source": {"kind": "model1d", "kpoints": 2}, "kernel": {"interaction": "independent"}}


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
