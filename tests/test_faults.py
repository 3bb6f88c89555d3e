"""Ordinary files whose screening at q -> 0, vacuum or top bands are easily misread."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import as_released, command, converted, exact, fault, solve, system_of
from scipy.io import netcdf_file
from support.harness import write_input

from parbse import InputError
from parbse.output.screening import screening_summary
from parbse.units import HARTREE

QUICK = {"isdf__points": {"vv": 48, "cc": 48, "vc": 48}, "spectrum__lanczos_steps": 2, "excitons__count": 1}


def warned(result, phrase):
    return any(phrase in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(("name", "energy"), [("sheet", 5.06), ("finer sheet", 5.14)])
def test_an_untruncated_sheet_is_screened_again(data, name, energy):
    """The energies are those with ABINIT's own slab cutoff."""
    result = exact(fault(data, name))
    assert result.excitons.energy[0] == pytest.approx(energy, abs=0.02)
    assert (result.summary["truncation"], list(result.absorbance)) == ("slab", ["xx", "yy"])


def test_a_run_prints_its_cutoff_and_tensor(data, tmp_path):
    for name, phrases in (
        ("sheet", ["holds a sheet", "screened again", "screening length (bohr): xx 13.", "q = 0 entry of SCR.nc"]),
        ("strained", ["dielectric tensor: xx 12.4", "SCR_strained.nc", "dipoles"]),
    ):
        shown = command("info", write_input(tmp_path / "a.toml", fault(data, name)), "--set=isdf.method=none").stdout
        assert all(phrase in shown for phrase in phrases), shown


def test_an_explicit_choice_keeps_the_files_interaction(data):
    systems = [
        system_of(fault(data, "sheet"), **keys) for keys in ({"kernel__truncation": "none"}, {"kernel__head_shift": 1})
    ]
    for system in systems:
        vectors, stored = system.problem.screening.read(1)
        root = np.sqrt(4 * np.pi) / system.lattice.length(system.problem.screening.qpoints[1] + vectors)
        assert system.interaction.read(1)[1] == pytest.approx(root[:, None] * stored * root, rel=1e-6)
    # ABINIT gives 1.38 with q -> 0 along z. No finite q samples that direction, and the dipoles lack local fields.
    assert 1.2 < screening_summary(systems[0])["dielectric_tensor"][2][2] < 2
    assert any("does not sample every direction" in warning for warning in systems[0].interaction.limit.warnings)


def test_a_negative_head_shift_never_passes_in_silence(data):
    fine = {"source__wavefunctions": data / "runs" / "chain80_WFK.nc", "source__buffer_bands": 0}
    assert warned(exact(fault(data, "chain"), **fine, kernel__truncation="none"), "HEAD SHIFT IS NEGATIVE")
    assert warned(exact(fault(data, "sheet"), kernel__head_shift=-0.1), "HEAD SHIFT IS NEGATIVE")
    assert warned(exact(fault(data, "sheet"), screening__length="1000 bohr"), "far too coarse for a material")


def test_a_chain_does_not_depend_on_the_direction_of_small_q(data):
    default, along = (exact(fault(data, name)) for name in ("chain", "chain along"))
    assert default.excitons.energy[0] == pytest.approx(along.excitons.energy[0], abs=0.002)
    assert (default.summary["truncation"], list(default.dielectric)) == ("wire", ["xx"])
    for result in (default, along):  # ABINIT's ε_xx is 4.95, in a cell of 12 x 12 bohr
        assert result.summary["chain_polarisability_bohr2"][0][0] == pytest.approx(3.95 * 144 / (4 * np.pi), rel=0.005)
    array = exact(fault(data, "chain"), kernel__truncation="none", screening__dielectric_constant=[4.95, 1.09, 1.09])
    assert array.excitons.energy[0] == pytest.approx(3.34, abs=0.01)


def test_a_chain_converges_with_the_grid(data):
    case = fault(data, "chain")
    coarse = exact(case).excitons.energy[0]
    files = [data / "runs" / f"chain{count}_WFK.nc" for count in (40, 80)]
    finer = [exact(case, source__wavefunctions=file, source__buffer_bands=0).excitons.energy[0] for file in files]
    assert abs(finer[1] - finer[0]) < 0.005
    assert abs(finer[1] - coarse) < 0.1


def test_a_small_strain_changes_little(data):
    cubic, strained = (solve(fault(data, name), **QUICK) for name in ("cubic", "strained"))
    assert strained.excitons.binding_energy[0] == pytest.approx(cubic.excitons.binding_energy[0], abs=0.002)
    assert strained.summary["dielectric_tensor"] == pytest.approx(12.43 * np.eye(3), abs=0.05)


def test_a_table_too_coarse_for_its_limit_asks_for_it(data):
    case = fault(data, "four shifts")
    for table in (case["source"]["screening"], data / "runs" / "SCR.nc"):
        with pytest.raises(InputError, match=r"Set screening\.dielectric_constant"):
            solve(case, source__screening=table)
    result = solve(case, **QUICK, screening__dielectric_constant=13)
    assert result.excitons.binding_energy[0] == pytest.approx(0.277, abs=0.04)


def test_every_point_of_a_four_shift_table_is_used(data):
    system = system_of(fault(data, "four shifts"), screening__dielectric_constant=13)
    table = system.problem.screening
    interaction = system.interaction
    lengths = system.lattice.length(interaction.qpoints)
    # The shortest two of its stars lie inside the zone, and on the 4x4x4 grid too. A 2x2x2 grid has neither.
    for index in np.argsort(system.lattice.length(table.qpoints))[1:3]:
        same = np.argmin(np.abs(lengths - system.lattice.length(table.qpoints[index])))
        head = interaction.read(same)[1][0, 0] * lengths[same] ** 2 / (4 * np.pi)
        assert head == pytest.approx(table.read(index)[1][0, 0].real, rel=1e-4)


def test_an_overestimated_constant_on_the_tables_own_grid_is_pointed_out(data):
    limit = system_of(fault(data, "four shifts"), source__screening=data / "faults/coarse/SCR_4.nc").interaction.limit
    assert "gives 24" in limit.warnings[0] and "suggest 13" in limit.warnings[0]


def test_an_upright_sheet_is_lit_in_its_plane(data):
    absorbance = exact(fault(data, "upright"), kernel__exchange_cutoff=100).absorbance
    assert set(absorbance) == {"yy", "zz"}
    assert absorbance["yy"].max() == pytest.approx(0.2005, abs=2e-4)
    # One valence band cuts a level at Γ, and only whole levels make the plane isotropic.
    whole = exact(fault(data, "upright"), bands__valence=2).absorbance
    assert whole["zz"] == pytest.approx(whole["yy"], abs=2e-4)


def test_only_the_bands_in_use_must_be_converged(data, tmp_path):
    case = fault(data, "scf")
    assert not warned(solve(case, **QUICK), "unconverged")
    spoilt = shutil.copy(case["source"]["wavefunctions"], tmp_path)
    with netcdf_file(spoilt, "a", mmap=False) as file:  # mix band 8 into band 6 at Γ, as if unconverged
        bands = file.variables["coefficients_of_wavefunctions"][0, 0]
        bands[5], bands[7] = 0.96 * bands[5] + 0.28 * bands[7], 0.96 * bands[7] - 0.28 * bands[5]
    with pytest.raises(InputError, match=r"band \d of WFK\.nc lacks the crystal's symmetry"):
        system_of(case, source__wavefunctions=spoilt, source__buffer_bands=0)


def test_suspect_bands_that_cannot_be_tested_get_a_warning(gaas, tmp_path):
    copy = shutil.copy(gaas["source"]["wavefunctions"], tmp_path)
    with netcdf_file(copy, "a", mmap=False) as file:
        file.variables["residm"].data[()] = 1e-4
    gaas["source"]["wavefunctions"] = copy
    for case in (gaas, converted(gaas, tmp_path / "problem.h5")):
        assert warned(solve(case, kernel__interaction="independent"), "may be unconverged")


@pytest.mark.parametrize(("value", "buffer", "suspect"), [(-101, 2, True), (-30, 3, False), (1, 1, False)])
def test_the_buffer_is_read_from_the_input_text(tiny, tmp_path, value, buffer, suspect):
    with netcdf_file(tiny["source"]["wavefunctions"], mmap=False) as old, h5py.File(tmp_path / "WFK.nc", "w") as new:
        new.update({name: variable.data for name, variable in old.variables.items()})
        new["input_string"] = np.frombuffer(f"nband 10 nbdbuf {value}".encode(), "S1")
    states = system_of(tiny, source__wavefunctions=tmp_path / "WFK.nc", bands__conduction=3).problem.states
    assert (states.unconverged, states.convergence_warning is not None) == (buffer, suspect)


@pytest.mark.parametrize("factor", [-1, 1.3])
def test_an_unphysical_table_is_refused(tiny, tmp_path, factor):
    case = converted(tiny, tmp_path / "problem.h5")
    with h5py.File(tmp_path / "problem.h5", "a") as file:
        file["screening/inverse_dielectric"][1, 9, 9] *= factor
    with pytest.raises(InputError, match="unphysical"):
        solve(case)


@pytest.mark.parametrize(
    ("name", "overrides", "resumed"),
    [
        ("cubic", {}, True),
        ("strained", {}, False),
        ("strained", {"screening__dielectric_constant": 12}, True),
        ("four shifts", {"screening__dielectric_constant": 13}, False),
        ("sheet", {"kernel__truncation": "none"}, False),
        ("sheet", {"kernel__head_shift": 1}, True),
    ],
)
def test_the_first_releases_results_resume_only_if_they_are_right(data, tmp_path, name, overrides, resumed):
    overrides = {**QUICK, "isdf__points": {"vv": 8, "cc": 8, "vc": 8}, **overrides}
    solve(fault(data, name), tmp_path, **overrides)
    assert solve(fault(data, name), tmp_path, **overrides).summary["matvecs"] == 0
    as_released(tmp_path, fault(data, name), 1, **overrides)
    result = solve(fault(data, name), tmp_path, **overrides)
    assert (result.summary["matvecs"] == 0, warned(result, "computed anew")) == (resumed, not resumed)


@pytest.mark.slow
def test_the_first_releases_result_on_a_half_shifted_grid_is_computed_anew(data, tiny, tmp_path):
    tiny["source"]["wavefunctions"] = data / "runs" / "half_shift_WFK.nc"
    assert solve(tiny, tmp_path).excitons.energy == pytest.approx(exact(tiny).excitons.energy, abs=0.005)
    as_released(tmp_path, tiny, 1)
    assert warned(solve(tiny, tmp_path, spectrum__lanczos_steps=2), "shifted by half a step")


def test_the_head_is_that_of_the_reported_tensor(data):
    system = system_of(fault(data, "strained"))
    given = system_of(
        fault(data, "strained"), screening__dielectric_constant=screening_summary(system)["dielectric_tensor"]
    )
    assert given.head_shift * HARTREE == pytest.approx(system.head_shift * HARTREE, abs=1e-9)
