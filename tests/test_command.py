"""The command under launchers, limits and hostile environments."""

import re
import resource
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import ENVIRONMENT, assert_one_message, command, converted, solve
from support import synthetic
from support.harness import DIAMOND, ROOT, errors, write_input
from support.projection import Run
from support.synthetic import write_synthetic

import parbse
from parbse.hamiltonian.layout import Layout
from parbse.parallel.launch import THREAD_VARIABLES
from parbse.parallel.partition import tiles


@pytest.mark.slow
def test_more_ranks_than_kpoints_or_blocks(tmp_path):
    case = {"source": {"kind": "model1d", "kpoints": 3}, "isdf": {"points": {"vv": 6, "cc": 8, "vc": 8}}}
    case |= {"bands": {"valence": 1, "conduction": 2}}
    assert command("run", write_input(tmp_path / "m.toml", case), "-o", tmp_path, ranks=7).returncode == 0
    assert max(errors(parbse.load(tmp_path), solve(case))) < 0.1


@pytest.mark.parametrize(("rows", "columns", "ranks"), [(28, 35, 1), (28, 35, 7), (28, 35, 97), (2, 3, 50)])
def test_tiles_cover_every_pair_once(rows, columns, ranks):
    covered = np.zeros((rows, columns))
    for mine in tiles(rows, columns, ranks, lambda some, width: len(some) * (width + 2)):
        covered[np.ix_(*mine)] += 1
    assert np.all(covered == 1)


@pytest.mark.parametrize(("tile_count", "slabs"), [(1, 1), (1, 7), (3, 2), (16, 64), (5, 300)])
@pytest.mark.parametrize("rows", [1, 10, 13, 100])
def test_every_pair_is_convolved_by_one_fft_group(rows, tile_count, slabs):
    layout = Layout(rows, 37, 2, 1000, tile_count, slabs, 10)
    pairs = np.concatenate([pair_ul.ravel() for tile in range(tile_count) for pair_ul in layout.pairs(tile)])
    covered = np.bincount(pairs, minlength=38 * (rows + 1)).reshape(38, rows + 1)
    assert np.all(covered[:, :rows] == layout.fft_group_size)
    if tile_count == 1:  # at most one row and three columns are idle
        assert len(pairs) <= layout.fft_group_size * (rows + 1) * 2 * (19 + 3)


@pytest.mark.parametrize(("ranks", "shared"), [(2, 2), (4, 2)])
@pytest.mark.slow
def test_the_loads_behind_the_projection(tmp_path, ranks, shared):
    settings = ["--set=isdf.points={vv=20,cc=48,vc=32}", "--set=spectrum.lanczos_steps=2", "--set=excitons.count=0"]
    case = write_synthetic(tmp_path, (4, 4, 4))
    settings = [*settings, "--set=isdf.symmetry=false"]
    assert (
        command("run", case, "-o", tmp_path, *settings, ranks=ranks, env={"PARBSE_GROUP_SIZE": str(shared)}).returncode
        == 0
    )
    summary = parbse.load(tmp_path).summary
    loads = Run(synthetic.DIAMOND.symmetry, (4, 10), (48, 20, 32), 4, ranks, shared, {"spectrum": 2}).loads("spectrum")
    assert max(summary["flops"]["spectrum"]) == pytest.approx(loads["products' flops"], rel=0.1)
    assert max(summary["bytes_sent"]["spectrum"]) == pytest.approx(160 * loads["products' sent"], abs=1500)


@pytest.mark.parametrize("arguments", [["run", "missing.toml"], ["run"], ["run", DIAMOND, "--set", "bands.valance=2"]])
def test_bad_input_is_reported_once(tmp_path, arguments):
    assert_one_message(command(*arguments, ranks=3, cwd=tmp_path), 2)


def test_damage_that_only_the_last_rank_reads_ends_all(gaas, tmp_path):

    case = converted(gaas, tmp_path / "problem.h5")
    with h5py.File(tmp_path / "problem.h5", "a") as file:
        file["orbitals/coefficients"][-1, 3, 0] = np.nan
    assert_one_message(command("run", write_input(tmp_path / "a.toml", case), ranks=3, cwd=tmp_path), 2, "k-point 27")


def test_a_launcher_that_mpi_does_not_know_is_refused(tmp_path):
    first, second = (
        command("run", DIAMOND, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": rank}) for rank in "01"
    )
    assert_one_message(first, 2, "does not match the MPI library")
    assert (second.returncode, second.stderr) == (2, "")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_job_that_cannot_fit_is_refused_with_a_rank_count(tmp_path):
    def capped():
        resource.setrlimit(resource.RLIMIT_AS, (1500 * 2**20,) * 2)

    points = "--set=isdf.points={vv=500,cc=800,vc=100}", "--set=isdf.symmetry=false"
    finished = command("run", DIAMOND, *points, cwd=tmp_path, preexec_fn=capped)
    assert_one_message(finished, 2, "ulimit -v")
    ranks = int(re.search(r"fit on (\d+) ranks", finished.stderr)[1])
    assert 3 <= ranks <= 8  # W alone takes 500 * 800 * 2197 * 4 bytes = 3.5 GB
    assert "W 3.5 GB" in command("info", DIAMOND, *points).stdout


@pytest.mark.slow
def test_it_runs_without_a_usable_cache_or_home(rough, tmp_path):
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "below")
    environment = {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "PARBSE_CACHE": nowhere, "TMPDIR": str(tmp_path)}
    finished = command("run", write_input(tmp_path / "si.toml", rough), ranks=3, cwd=tmp_path, env=environment)
    assert finished.returncode == 0, finished.stderr
    for index in tmp_path.glob("parbse-*/kernels-*/*/*.nbi"):  # the cache that all three ranks raced to fill
        index.write_bytes(index.read_bytes()[:20])
    assert list(tmp_path.glob("parbse-*/kernels-*/*/*.nbi"))
    assert command("run", "si.toml", "--fresh", cwd=tmp_path, env=environment).returncode == 0


def test_ranks_start_one_blas_thread():
    script = "from parbse.cli import main; main(['run']); import numpy, threadpoolctl as t; print(t.threadpool_info())"
    environment = {name: value for name, value in ENVIRONMENT.items() if name not in THREAD_VARIABLES}
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment).stdout
    assert set(re.findall(r"'num_threads': (\d+)", shown)) == {"1"}


@pytest.mark.slow
def test_it_runs_from_a_wheel_outside_the_checkout(tmp_path):

    shutil.copytree(ROOT / "parbse", tmp_path / "source" / "parbse")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "site", "./source"]
    subprocess.run(pip, check=True, cwd=tmp_path)
    line = [
        sys.executable,
        "site/bin/parbse",
        "run",
        ROOT / "examples" / "model1d.toml",
        "--set=isdf.method=none",
        "--set=source.kpoints=4",
    ]
    environment = ENVIRONMENT | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run(line, check=True, cwd=tmp_path, env=environment)
    assert len(parbse.load(tmp_path / "model1d.out").excitons.energy) == 10
    installed, ours = (
        {path.relative_to(root) for path in root.glob("parbse/**/*.py")} for root in (tmp_path / "site", ROOT)
    )
    assert installed == ours
