"""Sizes that cannot work are refused before anything large is made."""

import resource
import shutil
import sys

import h5py
import pytest
from helpers import assert_one_message, command, solve
from support.harness import write_input

from parbse import InputError
from parbse.input.reader import parse_override, read_input


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("setting", "phrase"),
    [
        ("source.kpoints=1e9", "between 1 and"),
        ("source.kpoints=1e6", "ulimit -v"),
        ("source.mesh=8192", "ulimit -v"),
        ("screening.cutoff=5000", "31,775 G-vectors"),
        ("screening.cutoff=1e9", "at most 100,000"),
    ],
)
def test_keys_are_checked_within_a_small_memory(tiny, tmp_path, setting, phrase):
    """Under this cap, making the large thing first would end in another message."""
    tiny["screening"] = {"model": "bulk", "dielectric_constant": 12}
    path = write_input(tmp_path / "a.toml", {"source": {"kind": "model1d"}} if "source" in setting else tiny)
    finished = command(
        "run",
        path,
        "--set",
        setting,
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30,) * 2),
    )
    assert_one_message(finished, 2, phrase)


@pytest.mark.parametrize(
    ("name", "content", "phrase"),
    [
        ("orbitals/grid", [2000] * 3, "at most 100,000,000"),
        ("orbitals/grid", [100] * 3, "miss"),
        ("orbitals/energies", (3, 10**12), "memory"),
        ("screening/qpoints", (10**12, 3), "memory"),
        ("crystal/positions", (10**8, 3), "at most 10,000"),
        ("crystal/rotations", (10**7, 3, 3), "at most 10,000"),
        ("screening/gvectors", [[0, 0, 0]] + [[30000] * 3] * 26, "real-space mesh"),
    ],
)
def test_sizes_in_a_file_are_checked(data, tmp_path, name, content, phrase):
    path = shutil.copy(data / "format1" / "problem.h5", tmp_path)
    with h5py.File(path, "a") as file:
        del file[name]
        if isinstance(content, tuple):
            file.create_dataset(name, content, float, chunks=True)
        else:
            file[name] = content
    with pytest.raises(InputError, match=phrase):
        solve({"source": {"kind": "hdf5", "file": path}})


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 5000 + "]" * 5000, "a = " + "{a=" * 5000 + "1" + "}" * 5000, "[" + "source." * 5000 + "a]"],
    ids=["lists", "tables", "dots"],
)
def test_deep_nesting_is_refused(tmp_path, text):
    (tmp_path / "input.toml").write_text(text)
    with pytest.raises(InputError, match="deep"):
        read_input(tmp_path / "input.toml")


def test_other_endless_input_is_refused():
    loop = {}
    loop["source"] = loop
    for read in (lambda: read_input(loop), lambda: parse_override("a=" + "[" * 5000), lambda: read_input("/dev/zero")):
        with pytest.raises(InputError, match=r"deep|too large"):
            read()
