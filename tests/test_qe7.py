"""Save folders that Quantum ESPRESSO 7.5 wrote, with HDF5 orbitals, and the settings that its users bring."""

import re
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import exact, fault_input, qe_case, solve, system_of
from support.harness import errors

import parbse
from parbse import InputError
from parbse.sources.qe.consistency import check_orbitals_belong
from parbse.sources.qe.save import read_save
from parbse.sources.qe.schema import NAME, read_run
from parbse.sources.qe.wavefunctions import read_plane_waves
from parbse.units import HARTREE

INDEPENDENT = {"kernel__interaction": "independent"}
MODEL = {"screening__model": "bulk", "screening__dielectric_constant": 12}


def qe7_case(data, name):
    return qe_case(data, name) | {"source": {"kind": "qe", "directory": data / "qe7" / f"{name}.save"}}


def copied(data, name, tmp_path):
    """Return a case with its own copy of the save folder, and that folder."""
    case = qe7_case(data, name)
    case["source"]["directory"] = shutil.copytree(case["source"]["directory"], tmp_path / "copy.save")
    return case, case["source"]["directory"]


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("plain", {}),
        ("gamma", {"bands__valence": 3, "bands__conduction": 3, "bands__scissor": 4, "screening__cutoff": 10}),
    ],
)
def test_the_result_is_that_of_version_6(data, name, overrides):
    energy, spectrum = errors(exact(qe7_case(data, name), **overrides), exact(qe_case(data, name), **overrides))
    assert energy < 1
    assert spectrum < 0.5


def test_spinors_without_coupling_absorb_like_scalar_orbitals(data):
    spinors = exact(qe7_case(data, "spinors"), **INDEPENDENT, bands__valence=8, bands__conduction=8)
    scalar = exact(qe_case(data, "plain"), **INDEPENDENT, kpoints__grid=[1, 1, 1])
    assert spinors.excitons.energy[0] == pytest.approx(scalar.excitons.energy[0], abs=1e-3)
    assert errors(spinors, scalar)[1] < 0.5


def test_an_opened_grid_gives_the_result_of_its_irreducible_points(data):
    opened, irreducible = (exact(qe7_case(data, name), **MODEL) for name in ("titled_open", "titled"))
    assert len(read_run(data / "qe7" / "titled_open.save").kpoints) == 8
    assert errors(opened, irreducible) == pytest.approx((0, 0), abs=0.01)


@pytest.mark.parametrize("text", [b"Si & Ge", b"E < 0 <b>", b"Si &amp; Ge", b"5.43 \xc5", b"cut in \xc3"])
def test_the_users_own_strings_need_not_be_xml(data, tmp_path, text):
    _, folder = copied(data, "titled", tmp_path)
    content = (folder / NAME).read_bytes().replace(b"Si & Ge", text).replace(b"Si.upf", b"Si&.upf")
    (folder / NAME).write_bytes(re.sub(rb'(<outdir>|pseudo_dir=")', rb"\1R&D <1>", content))
    (folder / "Si.upf").rename(folder / "Si&.upf")
    top_k = read_save(folder, 0).states.energies_kn[:, 3]
    assert top_k.max() * HARTREE == pytest.approx(6.3724, abs=1e-4)  # as pw.x prints it


def test_spin_flips_give_the_points_that_pw_computes_without_them(data):
    flipped, direct = (read_run(data / "qe7" / f"{name}.save") for name in ("spin_flip", "no_spin_flip"))
    assert len(flipped.kpoints) < len(direct.kpoints)
    assert np.abs(np.diff(direct.energies_skn, axis=0)).max() > 0.1 / HARTREE  # or any spin would do
    overrides = {"bands__valence": 2, "bands__conduction": 1, "bands__scissor": 6, "screening__cutoff": "1 Ha"}
    overrides["screening__bands"] = 4  # band 5 is part of a degenerate level at Γ
    overrides["spectrum__directions"] = ["x", [1, 1, 0]]  # a mirror forbids these transitions along z
    energy, spectrum = errors(*(exact(qe7_case(data, name), **overrides) for name in ("spin_flip", "no_spin_flip")))
    # Each run has its own density, so their bands differ slightly even at the first three points, which both store.
    mismatch = 1000 * HARTREE * np.abs(flipped.energies_skn[:, :3] - direct.energies_skn[:, :3]).max()
    assert energy < 2 * mismatch < 0.5
    assert spectrum < 0.1


@pytest.mark.parametrize(
    ("name", "phrase"),
    [
        ("nowf", "disk_io = 'nowf'"),
        ("md", "molecular dynamics"),
        ("twochem", "excited state: twochem"),
        ("from_input", "excited state: the OCCUPATIONS card"),
    ],
)
def test_settings_are_refused_by_name(data, name, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(qe7_case(data, name))


def test_occupations_from_the_input_may_be_those_of_the_ground_state(data, tmp_path):
    _, folder = copied(data, "titled", tmp_path)
    (folder / NAME).write_text((folder / NAME).read_text().replace("_kind>fixed", "_kind>from_input"))
    assert read_run(folder).occupations_from_input
    assert read_save(folder, 0).states.occupied == 4


def test_orbitals_of_other_atomic_positions_are_refused(data, tmp_path):
    """Both runs have the same cell, symmetry, k-points and bands, so the headers of the files agree."""
    case, folder = copied(data, "displaced", tmp_path)
    system_of(case, **INDEPENDENT, bands__conduction=1)
    shutil.copy(data / "qe7" / "displaced_further.save" / NAME, folder)
    with pytest.raises(InputError, match="do not belong to its energies"):
        solve(case, **INDEPENDENT, bands__conduction=1)
    with pytest.raises(InputError, match="do not belong to its energies"):
        parbse.convert(case, tmp_path / "problem.h5", overrides={"bands.conduction": 1})


def test_the_orbitals_of_every_sound_run_belong_to_it(data):
    """Among them are a relaxed cell, band structures, spinors, magnets and a molecule."""
    unusable = {"stopped", "path", "scf", "blyp_alone"}
    folders = [path for path in data.glob("*/*.save") if path.stem not in unusable and any(path.glob("wfc*"))]
    assert {"relaxed", "carbide", "magnet", "gamma", "gth"} <= {path.stem for path in folders}
    for folder in folders:
        read_save(folder, 0).check_files()


@pytest.mark.parametrize(("name", "phrase"), [("ecfixed", "ecfixed"), ("lelfield", "lelfield"), ("tefield", None)])
def test_terms_that_the_velocities_lack_get_a_warning(data, tmp_path, name, phrase):
    """The switch is moved from its own run's XML file to that of a run whose orbitals are stored."""
    case, folder = copied(data, "titled", tmp_path)
    text = (data / "qe7" / f"{name}.save" / NAME).read_text()
    switch = re.search(r"(?s)<(ekin_functional|electric_field)>.*?</\1>", text)[0]
    (folder / NAME).write_text((folder / NAME).read_text().replace("</input>", f"{switch}</input>"))
    warnings = [text for text in exact(case, **INDEPENDENT).summary["warnings"] if "was run with" in text]
    if phrase is None:
        assert not warnings
        return
    assert phrase in warnings[0]
    with pytest.raises(InputError, match=phrase):
        solve(case, **INDEPENDENT, kpoints__grid=[3, 3, 3])


@pytest.mark.parametrize(
    ("old", "new"), [(r"(?s)0\.55 2.*", ""), ("10 1 3", "3 1 3"), ("0.50 3", "0.50 30"), ("14 4", "0 4")]
)
def test_a_damaged_gth_file_is_refused(data, tmp_path, old, new):
    case, folder = copied(data, "gth", tmp_path)
    (folder / "Si.gth").write_text(re.sub(old, new, (folder / "Si.gth").read_text()))
    with pytest.raises(InputError, match=r"Si\.gth is truncated or damaged"):
        solve(case)


@pytest.mark.parametrize(
    ("name", "phrase"), [("stale_orbitals", "nowf"), ("md", "dynamics"), ("excited_occupations", "excited state")]
)
def test_users_runs_are_refused(large_data, name, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(fault_input(large_data, name))


def test_a_users_stale_orbitals_are_found_without_the_setting_that_left_them(large_data):
    folder = fault_input(large_data, "stale_orbitals").parent
    right = read_save(folder / "r.save", 0)
    right.check_files()
    paths = [folder / "x.save" / f"wfc{k + 1}.hdf5" for k in range(len(right.states.kpoints))]
    stale = replace(right.states, plane_waves=partial(read_plane_waves, read_run(folder / "r.save"), paths))
    with pytest.raises(InputError, match="do not belong"):
        check_orbitals_belong(stale, right.projectors)


@pytest.mark.parametrize("name", ["ecfixed", "lelfield"])
def test_users_runs_get_a_warning(large_data, name):
    assert any(name in text for text in solve(fault_input(large_data, name), **INDEPENDENT).summary["warnings"])


@pytest.mark.parametrize(("name", "gap"), [("open_grid", 3.4435), ("spin_flip", 6.5177)])
def test_users_runs_have_their_gaps(large_data, name, gap):
    assert solve(fault_input(large_data, name)).excitons.energy[0] == pytest.approx(gap, abs=1e-4)


@pytest.mark.parametrize("name", ["title_ampersand", "gth"])
def test_users_runs_have_pws_direct_gap(large_data, name):
    path = fault_input(large_data, name)
    blocks = re.findall(r"<eigenvalues[^>]*>([^<]*)", next(path.parent.glob(f"*.save/{NAME}")).read_text())
    gap = HARTREE * min(float(block.split()[4]) - float(block.split()[3]) for block in blocks)
    assert solve(path, **INDEPENDENT, bands__scissor=0).excitons.energy[0] == pytest.approx(gap, abs=1e-4)
