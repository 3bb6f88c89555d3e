"""The Quantum ESPRESSO source, with files as users bring them."""

import re
import shutil

import h5py
import numpy as np
import pytest
from helpers import converted, exact, qe_case, solve, spin_case, system_of
from scipy.io import FortranFile
from support.harness import errors

from parbse import InputError
from parbse.dft.projectors import solid_harmonics
from parbse.sources.qe.schema import read_run
from parbse.sources.qe.upf import read_upf


@pytest.fixture
def copy(data, tmp_path):
    """Return a case with its own copy of the save folder, which a test may spoil."""
    case = qe_case(data, "plain")
    case["source"]["directory"] = shutil.copytree(case["source"]["directory"], tmp_path / "si.save")
    return case


def edit(case, old, new, name="data-file-schema.xml"):
    """Replace a pattern in one file of the case's save folder."""
    path = case["source"]["directory"] / name
    text, count = re.subn(old, new, path.read_text(), flags=re.DOTALL)
    assert count
    path.write_text(text)


@pytest.mark.parametrize(
    ("variant", "plain"), [("nosym", "plain"), ("smearing", "plain"), ("listed", "plain"), ("shifted", "shifted_nosym")]
)
def test_other_storage_gives_the_same_result(data, variant, plain):
    # With symmetry the RPA sums over all images of a shifted grid, so that one is compared with a model.
    overrides = {"screening__model": "bulk", "screening__dielectric_constant": 12} if "shifted" in plain else {}
    results = [exact(qe_case(data, name), **overrides, kernel__head_shift=0.2) for name in (variant, plain)]
    energy, spectrum = errors(*results)
    assert energy < 2  # without symmetry, the G-vectors on the zone boundary are those of one image
    assert spectrum < 1


def test_half_a_sphere_at_gamma_gives_the_whole_ones_result(data):
    half, whole = (
        exact(qe_case(data, name), bands__valence=3, bands__conduction=3, bands__scissor=4, screening__cutoff=10)
        for name in ("gamma", "whole")
    )
    assert half.summary["truncation"] == "box"
    assert errors(half, whole) == pytest.approx((0, 0), abs=1)


def test_hdf5_orbitals_read_like_fortran_ones(copy):
    before = exact(copy)
    for path in copy["source"]["directory"].glob("wfc*.dat"):
        with FortranFile(path) as old, h5py.File(path.with_suffix(".hdf5"), "w") as new:
            index, k, *_ = old.read_record("i4", "(3,)f8", "i4", "i4", "f8")
            _, count, components, bands = old.read_ints()
            new.attrs.update(ik=index, xk=k, gamma_only=np.bytes_(".FALSE."), igwx=count, npol=components, nbnd=bands)
            reciprocal = old.read_reals().reshape(3, 3)
            new["MillerIndices"] = old.read_ints().reshape(-1, 3)
            new["MillerIndices"].attrs.update({f"bg{axis + 1}": row for axis, row in enumerate(reciprocal)})
            new["evc"] = [old.read_reals() for _ in range(bands)]
    with pytest.raises(InputError, match="left over"):
        solve(copy)
    for path in copy["source"]["directory"].glob("wfc*.dat"):
        path.unlink()
    assert errors(exact(copy), before) == pytest.approx((0, 0), abs=1e-4)


def test_the_first_upf_version_reads_like_the_second(data, tmp_path):
    new = read_upf(data / "qe" / "triclinic.save" / "Si.upf")
    count = len(new.degree_p)

    def block(name, *lines):
        return "\n".join([f"<PP_{name}>", *map(str, lines), f"</PP_{name}>\n"])

    def numbers(values):
        return "\n".join(f"{value:.12E}".replace("E", "D") for value in values)

    text = block("INFO", "made with &input <none>")
    text += block(
        "HEADER", 0, "Si Element", "NC", "F", "SLA PZ", "4.0 Z", 0, "0 0", 2, len(new.r), f"1 {count}", "nl", "3S 0 2"
    )
    text += block("R", numbers(new.r)) + block("RAB", numbers(new.dr))
    for p, row in enumerate(new.r_beta_pr):
        text += block("BETA", f"{p + 1} {new.degree_p[p]} Beta L", len(row), numbers(row), "2.2 2.2")
    text += block("DIJ", count, *(f"{p + 1} {p + 1} {new.strength_pp[p, p]}" for p in range(count)))
    text += block(
        "ADDINFO", "3S 1 0 0.5 2", *(f"{new.degree_p[p]} {new.total_p[p]}" for p in range(count)), "-7 100 14 0.01"
    )
    (tmp_path / "Si.UPF").write_text(text)
    old = read_upf(tmp_path / "Si.UPF").species(3.0)
    new = new.species(3.0)
    assert old.degree_p.tolist() == [1, 2]
    assert old.form_pq == pytest.approx(new.form_pq)
    assert old.strength_pp == pytest.approx(new.strength_pp)


@pytest.mark.parametrize("degree", range(4))
def test_harmonics_obey_the_addition_theorem(degree):
    first, second = (v / np.linalg.norm(v, axis=1)[:, None] for v in np.random.default_rng(0).normal(size=(2, 9, 3)))
    legendre = np.polynomial.Legendre.basis(degree)(np.sum(first * second, axis=1))
    products = np.sum(solid_harmonics(degree, first) * solid_harmonics(degree, 2 * second), axis=0)
    assert products == pytest.approx(2**degree * (2 * degree + 1) / (4 * np.pi) * legendre)


def test_the_xml_of_later_releases_is_read(copy):
    before = system_of(copy, screening__dielectric_constant=12, screening__model="bulk").energies_kn
    edit(copy, "<status>0</status>", "<exit_status>0</exit_status>")
    edit(copy, r"<nsym>", "<colin_mag>0</colin_mag><nsym>")
    edit(copy, r"(\d)e(-?)(\d)\b", r"\1E\g<2>00\3")
    assert system_of(copy, screening__dielectric_constant=12, screening__model="bulk").energies_kn == pytest.approx(
        before
    )
    edit(copy, "<exit_status>0", "<exit_status>255")
    with pytest.raises(InputError, match="unfinished"):
        solve(copy)


def test_exponents_of_three_digits_may_lack_their_letter(copy):
    """pw.x 7.2 prints the occupations of a run with smearing like this."""
    edit(copy, r"0\.0+e0(\s*</occupations>)", r"1.234567890123456-101\1")
    edit(copy, r"(<tot_charge>)[^<]*", r"\g<1>1.0-300")
    run = read_run(copy["source"]["directory"])
    assert run.occupations_skn[0, :, -1].tolist() == [1.234567890123456e-101] * 3
    assert run.charge == 1e-300


@pytest.mark.parametrize(
    ("version", "old", "new", "magnet"),
    [
        ("6.4.1", "<absolute>", "<absolute>", False),
        ("6.5", "</pseudo_file>", "</pseudo_file><starting_magnetization>0.0</starting_magnetization>", False),
        ("6.5", "</pseudo_file>", "</pseudo_file><starting_magnetization>-0.5</starting_magnetization>", True),
        ("6.5", "<absolute>0", "<absolute>2", True),
        ("6.5", "<spinorbit>false", "<spinorbit>true", True),
        ("7.0", "<absolute>", "<absolute>", True),
    ],
)
def test_old_versions_flag_a_magnetisation_in_all_spinors_without_coupling(data, tmp_path, version, old, new, magnet):
    case = spin_case(data, "no_coupling")
    case["source"]["directory"] = shutil.copytree(case["source"]["directory"], tmp_path / "si.save")
    edit(case, "6.7MaX", version)
    edit(case, "<do_magnetization>false", "<do_magnetization>true")
    edit(case, old, new)
    if magnet:
        with pytest.raises(InputError, match="non-collinear magnet"):
            solve(case)
    else:
        assert system_of(case, kernel__interaction="independent").problem.states.components == 2


def test_an_unconverged_ground_state_is_refused(data, tmp_path):
    case = {"source": {"kind": "qe", "directory": shutil.copytree(data / "qe" / "gamma.save", tmp_path / "n2.save")}}
    edit(case, "<convergence_achieved>true", "<convergence_achieved>false")
    with pytest.raises(InputError, match="did not converge"):
        solve(case)


@pytest.mark.parametrize(
    ("element", "phrase"), [("<dftU></dftU>", "Hubbard U"), ("<hybrid></hybrid>", "exact exchange")]
)
def test_other_non_local_terms_get_a_warning(copy, tmp_path, element, phrase):
    edit(copy, "</functional>", f"</functional>{element}")
    for case in (copy, converted(copy, tmp_path / "problem.h5")):
        assert any(phrase in text for text in solve(case, kernel__interaction="independent").summary["warnings"])


@pytest.mark.parametrize(
    ("old", "new", "file", "phrase"),
    [
        ("<uspp>false", "<uspp>true", None, "ultrasoft"),
        ("<paw>false", "<paw>true", None, "PAW"),
        ("<wf_collected>true", "<wf_collected>false", None, "no orbitals"),
        ("</band_structure>.*", "", None, "truncated"),
        ('nk1="2"', 'nk1="2000000000"', None, "at most"),
        (r"<nelec>8", "<nelec>7", None, "not those of its run"),
        (r'is_ultrasoft="\w+"', 'is_ultrasoft="T"', "Si.upf", "ultrasoft"),
        ("<PP_DIJ.*", "", "Si.upf", "Si.upf is truncated"),
        (".+", "Goedecker", "Si.upf", "not a UPF file"),
    ],
)
def test_runs_are_refused_by_name(copy, old, new, file, phrase):
    edit(copy, old, new, *filter(None, [file]))
    with pytest.raises(InputError, match=phrase):
        solve(copy)


@pytest.mark.parametrize(
    ("name", "phrase"),
    [
        ("stopped.save", "unfinished"),
        ("path.save", "fills no grid"),
        ("scf.save", "no empty bands"),
        ("", "Did you mean"),
    ],
)
def test_folders_are_refused_by_name(data, name, phrase):
    with pytest.raises(InputError, match=phrase):
        solve({"source": {"kind": "qe", "directory": data / "qe" / name}})


@pytest.mark.parametrize(
    ("name", "content", "phrase"),
    [
        ("wfc3.dat", None, "wfc3.dat is missing"),
        ("Si.upf", None, "lacks the pseudopotential Si.upf"),
        ("wfc2.dat", ("plain.save/wfc2.dat", -8), "wfc2.dat is truncated"),
        ("wfc2.dat", ("plain.save/wfc2.dat", 0), "wfc2.dat is truncated"),
        ("wfc1.dat", ("scf.save/wfc1.dat", None), "left over from another run: its number of bands"),
        ("wfc2.dat", ("shifted.save/wfc2.dat", None), "left over from another run: its k-point"),
        ("wfc1.dat", ("triclinic.save/wfc1.dat", None), "left over from another run: its cell"),
    ],
)
def test_missing_cut_and_foreign_files_are_refused(data, copy, tmp_path, name, content, phrase):
    (path := copy["source"]["directory"] / name).unlink()
    if content:
        path.write_bytes((data / "qe" / content[0]).read_bytes()[: content[1]])
    with pytest.raises(InputError, match=phrase):
        solve(copy, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["plain", "shifted"])
def test_conversion_keeps_all_that_a_run_needs(data, tmp_path, name):
    case = qe_case(data, name)
    kept = {"source": converted(case, tmp_path / "problem.h5")["source"], "spectrum": case["spectrum"]}
    assert max(errors(exact(kept), exact(case))) < 0.01
    assert max(errors(exact(kept, screening__bands=8), exact(case, screening__bands=8))) < 0.01
