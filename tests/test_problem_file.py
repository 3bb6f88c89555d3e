"""parbse's own problem format, and the invariances that editing such a file can test."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import converted, exact, solve
from support.harness import errors

import parbse
from parbse import InputError

TIGHT = {"isdf__points": {"vv": 160, "cc": 192, "vc": 192}, "excitons__residual": 1e-4}


def test_conversion_changes_nothing(data, tiny, tmp_path):
    tiny["source"]["velocities"] = [data / "runs" / f"{axis}_EVK.nc" for axis in (1, 2, 3)]
    tiny["bands"]["valence"] = 3
    case = converted(tiny, tmp_path / "problem.h5")
    del case["bands"]  # the file remembers them
    assert max(errors(exact(case), exact(tiny))) < 0.01


@pytest.mark.slow
def test_the_phases_of_orbitals_do_not_matter(gaas, tmp_path):
    case = converted(gaas, tmp_path / "problem.h5")
    before = solve(case, **TIGHT)
    with h5py.File(tmp_path / "problem.h5", "a") as file:
        coefficients = file["orbitals/coefficients"]
        coefficients[:] *= np.exp(2j * np.pi * np.random.default_rng(1).random((*coefficients.shape[:2], 1)))
    energy, spectrum = errors(solve(case, **TIGHT), before)
    assert energy < 0.5
    assert spectrum < 0.3


@pytest.mark.slow
def test_the_origin_does_not_matter(tiny, tmp_path):
    case = converted(tiny, tmp_path / "problem.h5")
    shift = np.array([0.13, -0.31, 0.22])
    before = solve(case, **TIGHT)
    with h5py.File(tmp_path / "problem.h5", "a") as file:
        file["crystal/positions"][:] += shift
        for group in (file["crystal"], file["screening"]):
            group["translations"][:] += shift - group["rotations"][:] @ shift
        file["orbitals/coefficients"][:] *= np.exp(-2j * np.pi * file["orbitals/gvectors"][:] @ shift)[:, None]
        phase = np.exp(-2j * np.pi * file["screening/gvectors"][:] @ shift)
        file["screening/inverse_dielectric"][:] *= phase[:, :, None] * phase[:, None].conj()
    energy, spectrum = errors(solve(case, **TIGHT), before)
    assert energy < 0.5
    assert spectrum < 0.3


def transpose_rotations(file):
    file["crystal/rotations"][:] = file["crystal/rotations"][:].mT


def drop_translations(file):
    file["crystal/translations"][:] = 0


def refine_grid(file):
    file["orbitals/grid"][:] = 4


def drop_a_qpoint(file):
    file["screening/qpoints"][2] = file["screening/qpoints"][1]


@pytest.mark.parametrize(
    ("edit", "phrase"),
    [
        (lambda file: file.attrs.update(format_version=3), "later parbse"),
        (lambda file: file.attrs.pop("format"), "not a problem file"),
        (lambda file: file.pop("orbitals/energies"), "orbitals/energies"),
        (transpose_rotations, "transposed"),
        (drop_translations, "map the atoms"),
        (refine_grid, "miss 56 points"),
        (drop_a_qpoint, "do not fill a regular grid"),
    ],
)
def test_faulty_files_are_refused(tiny, tmp_path, edit, phrase):
    case = converted(tiny, tmp_path / "problem.h5")
    with h5py.File(tmp_path / "problem.h5", "a") as file:
        edit(file)
    with pytest.raises(InputError, match=phrase):
        solve(case)


def test_conversion_never_overwrites_its_source(tiny):
    with pytest.raises(InputError, match="source's own files"):
        parbse.convert(tiny, tiny["source"]["screening"])


@pytest.mark.parametrize("name", ["checkpoint.h5", "result.h5"])
def test_files_of_format_version_1_still_serve(data, tmp_path, name):
    stored = parbse.load(data / "format1")
    shutil.copy(data / "format1" / name, tmp_path)
    resumed = solve(data / "format1" / "input.toml", tmp_path)
    anew = solve(data / "format1" / "input.toml")
    assert resumed.summary["matvecs"] < anew.summary["matvecs"] / 2
    assert max(errors(resumed, stored)) < 0.1
