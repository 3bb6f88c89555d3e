"""The input file as people type and save it."""

from pathlib import Path

import pytest

from parbse import InputError
from parbse.input.reader import parse_override, read_input

TEXT = """\
[source]  # Å
kind = "hdf5"
file = "my crystal.h5"

[bands]
valence = 3
scissor = 1.0

[kernel]
coupling = true
"""


def read(tmp_path, content, *settings):
    (tmp_path / "input.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_input(tmp_path / "input.toml", dict(map(parse_override, settings)))


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("[bands]", "[Bands]")
        .replace("scissor", "SCISSOR")
        .replace("hdf5", "HDF5")
        .replace("true", "True"),
        TEXT.replace("1.0", "1").replace("= 3", "= 3.0"),
        TEXT.replace("1.0", '"1000 meV"').replace("true", '"yes"'),
        TEXT.replace('"hdf5"', "“hdf5”").replace("valence = 3", "valence\u00a0=\u00a03"),
    ],
)
def test_every_spelling_gives_the_same_keys(tmp_path, content):
    expected = {"source.kind": "hdf5", "source.file": tmp_path / "my crystal.h5", "kernel.coupling": True}
    assert read(tmp_path, content) == expected | {"bands.valence": 3, "bands.scissor": 1.0}


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("bands.scissor=0.03 Ha", 0.81634159),
        ("bands.scissor=0.06Ry", 0.81634159),
        ("bands.scissor=-2e-1", -0.2),
        ("spectrum.range=[1, '0.5 Ha']", (1, 13.605693)),
        ("screening.length=5.29177211 Å", (10, 10, 10)),
        ("checkpoint.interval=2 min", 120),
    ],
)
def test_units(tmp_path, setting, value):
    assert read(tmp_path, TEXT, setting)[setting.partition("=")[0]] == pytest.approx(value)


def test_overrides(tmp_path):
    text = TEXT + "[isdf]\npoints = { vv = 1, cc = 2 }\n"
    keys = read(tmp_path, text, "isdf.points.cc=5", "source.file=~/a b.h5", "spectrum.directions=x,z")
    assert keys["isdf.points"] == {"vv": 1, "cc": 5}
    assert keys["source.file"] == Path.home() / "a b.h5"
    assert keys["spectrum.directions"] == ("x", "z")
    assert "isdf.points" not in read(tmp_path, text, "isdf.tolerance=0.001")


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("scissor", "scisor", "Did you mean 'scissor'"),
        ("[bands]", "[band]", "Did you mean 'bands'"),
        ("coupling = true", "broadening = 1", "Did you mean 'spectrum.broadening'"),
        ("coupling = true", 'interaction = "singlett"', "did you mean 'singlet'"),
        ("1.0", "150 meV", r"line 7.*in quotes"),
        ("1.0", "1,5", "line 7"),
        ("1.0", '"1 furlong"', "an energy in eV"),
        ("1.0", "nan", "an energy in eV"),
        ("1.0", "true", "an energy in eV"),
        ("= 3", "= 2.5", "a whole number"),
        ("= 3", "= 0", "at least 1"),
        ("valence = 3", "valence = 3\nValence = 4", "given twice"),
        ('kind = "hdf5"', "", r"needs a \[source\] table"),
        ('"hdf5"', '"abinit"', "needs source.wavefunctions"),
        ('"hdf5"', '"model1d"', "does not go with"),
        ("[kernel]\ncoupling = true", "[spectrum]\nrange = [8, 0]", "ascend"),
        ("[kernel]\ncoupling = true", "[spectrum]\ndirections = [[0, 0, 0]]", "Cartesian vectors"),
        ("[kernel]\ncoupling = true", "[screening]\nlength = 10", "with its unit"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, phrase):
    with pytest.raises(InputError, match=phrase):
        read(tmp_path, TEXT.replace(old, new))
