"""What the second release stored opens whole, and is built on unless it has been corrected since."""

import json
import shutil

import numpy as np
import pytest
from helpers import exact, solve, summed
from support.harness import errors

import parbse
from parbse import InputError, cli
from parbse.sources.hdf5.screening import read_stored_screening
from parbse.workflow import digests

FINER = {"kpoints__grid": [3, 3, 3], "kpoints__tolerance": 0.02}


@pytest.fixture
def stored(data):
    return data / "release2"


@pytest.mark.parametrize(("name", "overrides"), [("own", {}), ("finer", FINER)])
def test_a_result_and_its_screening_need_no_new_work(stored, tmp_path, name, overrides):
    folder = shutil.copytree(stored / name, tmp_path / name)
    again = solve(stored / "silicon.toml", folder, **overrides)
    assert again.summary["matvecs"] == 0
    assert summed(again) == 0
    assert max(errors(again, parbse.load(stored / name))) < 1e-6
    assert (folder / "screening.h5").read_bytes() == (stored / name / "screening.h5").read_bytes()


def test_a_dispersion_needs_no_new_work(stored, tmp_path, capsys):
    shutil.copy(stored / "own" / "dispersion.json", tmp_path)
    assert cli.main(["dispersion", str(stored / "silicon.toml"), "--path", "G 0.5,0,0", "-o", str(tmp_path)]) == 0
    assert "lowest exciton at" not in capsys.readouterr().out
    records = [json.loads((folder / "dispersion.json").read_text()) for folder in (tmp_path, stored / "own")]
    assert records[0]["points"] == records[1]["points"]


def test_a_problem_file_with_spin_gives_its_result(stored):
    case = {"source": {"kind": "hdf5", "file": stored / "magnet.h5"}}
    result = exact(case, screening__dielectric_constant=2, screening__cutoff=30)
    assert max(errors(result, parbse.load(stored / "magnet"))) < 0.1


def test_a_result_is_computed_anew_if_the_buffer_may_have_been_another(stored, tmp_path):
    folder = shutil.copytree(stored / "own", tmp_path / "own")
    result = solve(stored / "silicon.toml", folder, source__buffer_bands=6)
    assert any("source.buffer_bands" in text and "corrected since" in text for text in result.summary["warnings"])
    assert max(errors(result, solve(stored / "silicon.toml", source__buffer_bands=6))) < 0.01


def test_nothing_is_built_on_once_a_revision_is_raised(stored, tmp_path, monkeypatch):
    monkeypatch.setitem(digests.REVISIONS, "response", 2)
    folder = shutil.copytree(stored / "own", tmp_path / "own")
    assert solve(stored / "silicon.toml", folder).summary["matvecs"] > 0
    assert (folder / "screening.h5").read_bytes() != (stored / "own" / "screening.h5").read_bytes()


def test_a_screening_without_a_checksum_that_ends_in_zeros_is_refused(stored, tmp_path):
    content = (stored / "finer" / "screening.h5").read_bytes()
    for count in np.geomspace(4, len(content), 40).astype(int):
        (path := tmp_path / f"{count}.h5").write_bytes(content[:-count] + bytes(count))
        with pytest.raises(InputError):
            table = read_stored_screening(path)
            list(map(table.read, range(len(table.qpoints))))
