"""What a run says of its k-grid, and `parbse converge`."""

import json
import shutil

import h5py
import numpy as np
import pytest
from helpers import assert_one_message, command, exact, fault, qe_case, solve
from support.harness import distance, write_input
from support.synthetic import RYDBERG, hydrogenic

import parbse
from parbse.accuracy.extrapolation import extrapolated
from parbse.output.tables import summary_text


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_power_law_is_extrapolated_to_its_limit(power):
    steps = 1 / np.array([12, 18, 24, 36])
    value, error = extrapolated(steps, 5 + 40 * steps**power)
    assert value == pytest.approx(5, abs=1e-6)
    assert error == pytest.approx(40 * steps[-1] ** power)


@pytest.mark.parametrize("law", [lambda n: np.exp(-n / 6), lambda n: (n - 14) / n**4, lambda n: np.cos(n) / n**3])
def test_the_extrapolations_error_covers_other_laws(law):
    sides = np.array([12.0, 18, 24])
    value, error = extrapolated(1 / sides, law(sides))
    assert abs(value) <= error < 2 * np.abs(law(sides)).max()


@pytest.mark.parametrize(("side", "broadening"), [(8, 0.15), (16, 0.15), (16, 0.4)])
def test_the_spectrums_error_is_about_that_against_a_fine_grid(data, side, broadening):
    case = qe_case(data, "plain") | {"kernel": {"interaction": "independent"}, "excitons": {"count": 0}}
    case |= {
        "kpoints": {"tolerance": 0.05},
        "spectrum": {"range": [2, 8], "broadening": broadening, "lanczos_steps": 1},
    }
    coarse, fine = (
        solve(case, kpoints__grid=[each] * 3, spectrum__lanczos_steps=steps) for each, steps in ((side, 200), (36, 1))
    )
    found = distance(coarse.independent["xx"].imag, fine.independent["xx"].imag)
    assert found / 2 < coarse.summary["grid_error"]["spectrum"] < 4 * found


def test_an_exciton_that_is_all_head_shift_is_not_trusted(data):
    result = solve(fault(data, "cubic"), isdf__points={"vv": 16, "cc": 16, "vc": 16})
    assert result.summary["grid_error"]["exciton_eV"] == pytest.approx(result.summary["head_shift_eV"], rel=0.1)
    assert summary_text(result).count("NOT CONVERGED") == 2


@pytest.mark.parametrize(("side", "trusted"), [(20, False), (35, False), (70, True)])
def test_the_excitons_error_is_about_its_distance_from_hydrogens(tmp_path, side, trusted):
    result = solve(hydrogenic(tmp_path / "h.h5", side, 5), excitons__count=1)
    found = abs(result.excitons.binding_energy[0] + result.summary["patch"]["lost_binding_eV"] - RYDBERG)
    assert found / 2 < result.summary["grid_error"]["exciton_eV"]
    assert result.summary["grid_error"]["exciton_trusted"] == trusted


def test_a_result_without_its_finite_size_error_gets_it(tiny, tmp_path):
    before = exact(tiny, output=tmp_path)
    with h5py.File(tmp_path / "result.h5", "a") as file:
        del file["echo"]
    after = exact(tiny, output=tmp_path)
    assert (after.summary["matvecs"], after.summary["grid_error"]) == (0, pytest.approx(before.summary["grid_error"]))


@pytest.mark.slow
def test_parts_of_a_stored_grid_are_taken_until_the_tolerance_is_met(data, tmp_path):
    case = fault(data, "finer sheet") | {
        "isdf": {"points": {"vv": 16, "cc": 16, "vc": 16}},
        "spectrum": {"broadening": 1},
    }
    path = write_input(tmp_path / "sheet.toml", case)
    finished = command("converge", path, "--tolerance", "1 eV", "--spectrum-tolerance", "20%", cwd=tmp_path)
    assert "converged on 12x12x1" in finished.stdout, finished.stdout
    assert "blurs the limit" not in finished.stdout
    summary = json.loads((tmp_path / "sheet.out" / "convergence.json").read_text())
    assert [row["grid"] for row in summary["grids"]] == ["3x3x1", "6x6x1", "12x12x1"]
    assert summary["converged"]
    assert summary["grids"][-1]["binding_energy_eV"] == pytest.approx(solve(case).excitons.binding_energy[0], abs=1e-4)
    assert len((tmp_path / "sheet.out" / "convergence.csv").read_text().splitlines()) == 4
    assert (tmp_path / "sheet.out" / "convergence.png").stat().st_size


@pytest.mark.slow
def test_interpolated_grids_share_the_screening_and_resume(data, tmp_path):
    case = qe_case(data, "plain") | {"kpoints": {"tolerance": 0.05}, "isdf": {"points": {"vv": 8, "cc": 8, "vc": 8}}}
    path = write_input(tmp_path / "si.toml", case | {"excitons": {"count": 1, "residual": 1e-4}})
    output = tmp_path / "si.out"
    first = command("converge", path, "--largest", 6, ranks=2, cwd=tmp_path)
    assert "NOT CONVERGED on 6x6x6" in first.stdout, first.stderr
    assert "set isdf.tolerance = 0.005 or less" in first.stdout
    assert first.stdout.count("of them from screening.h5") == 1
    before = parbse.load(output / "6x6x6")
    shutil.rmtree(output / "6x6x6")
    assert command("converge", path, "--largest", 6, cwd=tmp_path).stdout.count("of them from screening.h5") == 2
    assert parbse.load(output / "4x4x4").summary["matvecs"] == 0
    assert parbse.load(output / "6x6x6").excitons.energy == pytest.approx(before.excitons.energy, abs=1e-4)
    for picture in ("weights", "density"):
        assert command("plot", picture, output / "4x4x4", cwd=tmp_path).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["--tolerance", "fine"], "an energy"),
        (["--spectrum-tolerance", "5"], "0.02 or 2%"),
        (["--largest", "1"], "no series of grids"),
        (["--set", "kernel.head_shift=0.1"], "belongs to one k-grid"),
        (["--set", "bands.valence=9"], "valence"),
    ],
)
def test_a_series_that_cannot_be_is_refused(tiny, tmp_path, arguments, phrase):
    assert_one_message(command("converge", write_input(tmp_path / "a.toml", tiny), *arguments, cwd=tmp_path), 2, phrase)
    assert not (tmp_path / "a.out").exists()


def test_an_exciton_on_two_points_a_side_is_never_called_converged(data):
    """Silicon's is bound by 15 meV. Here it has 30 times that, and looks smooth."""
    result = solve(qe_case(data, "plain"), screening__cutoff="1 Ha", isdf__points={"vv": 16, "cc": 16, "vc": 16})
    assert result.excitons.binding_energy[0] > 0.4
    assert not result.summary["grid_error"]["exciton_trusted"]
