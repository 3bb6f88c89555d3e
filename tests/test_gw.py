"""[gw] and `parbse gw`: convergence, files, the store and the refusals."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import assert_one_message, command, converted, solve, summed
from support.gw_references import computed
from support.harness import write_input

from parbse import InputError
from parbse.errors import Interrupted
from parbse.input.reader import read_input
from parbse.quasiparticles.self_energy import SelfEnergy
from parbse.units import HARTREE

HELD = {"grid": [2, 2, 2], "bands": 16, "cutoff": 35}
BSE = {
    "bands": {"valence": 3, "conduction": 3},
    "spectrum": {"range": [0, 10], "broadening": 0.3},
    "isdf": {"tolerance": 0.05},
    "excitons": {"count": 1},
}


def source(data, name="lda"):
    """Return a ground state's input. Its cutoff is low, so the interpolated bands get a loose tolerance."""
    return {"source": {"kind": "qe", "directory": data / "ground" / f"{name}.save"}, "kpoints": {"tolerance": 0.03}}


def worked(result):
    return "self-energy" in result.summary["seconds"]


@pytest.mark.parametrize(
    ("tables", "overrides", "is_on"),
    [({}, {}, False), ({"gw": {}}, {}, True), ({"GW": {}}, {}, True), ({}, {"gw.tolerance": 0.1}, True)],
)
def test_the_table_alone_turns_it_on(data, tables, overrides, is_on):
    assert ("gw.frequency" in read_input(source(data) | tables, overrides)) == is_on


def test_the_command_writes_a_table_that_gives_the_same_run(data, tmp_path):
    path = write_input(tmp_path / "input.toml", source(data) | BSE | {"gw": HELD})
    finished = command("gw", path, "--path", "L G X", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    folder = tmp_path / "input.out"
    assert (folder / "bands.png").exists()
    summary = json.loads((folder / "gw.json").read_text())
    assert summary["error_eV"] is None and not summary["converged"]
    assert summary["kohn_sham_gap_eV"] + 0.3 < summary["gap_eV"] < summary["direct_gap_eV"]
    with open(folder / "quasiparticles.csv") as file:
        rows = list(csv.DictReader(file))
    terms = {name: np.array([float(row[name]) for row in rows]) for name in list(rows[0])[:-1]}
    correction = terms["z"] * (terms["sigma_x_eV"] + terms["sigma_c_eV"] - terms["vxc_eV"])
    assert terms["energy_eV"] - terms["kohn_sham_eV"] == pytest.approx(correction, abs=1e-5)
    at_gamma = ~np.any([terms[name] for name in ("k1", "k2", "k3")], axis=0)
    assert np.ptp(terms["energy_eV"][at_gamma][1:4]) < 1e-5

    # The conduction band's minimum lies between the points of the table.
    on_grid = terms["energy_eV"][terms["band"] == 5].min() - terms["energy_eV"][terms["band"] == 4].max()
    assert on_grid - 0.2 < summary["gap_eV"] < on_grid - 0.08

    own = solve(path, folder, kpoints__grid=[4, 4, 4])
    assert not worked(own)
    assert own.summary["gw"]["gap_eV"] == summary["gap_eV"]
    assert not any("uncorrected" in text for text in own.summary["warnings"])
    tables = {name: table for name, table in own.input.items() if name != "gw"}
    again = solve(tables, bands__energies=folder / "quasiparticles.csv")
    assert again.excitons.energy == pytest.approx(own.excitons.energy, abs=1e-3)
    assert "gw" not in again.input


def test_its_static_screening_serves_the_bse_and_a_scissor_adds_to_it(data, tmp_path):
    case = source(data) | BSE | {"gw": HELD | {"grid": [3, 3, 3]}}
    first = solve(case, tmp_path)
    assert worked(first)
    assert (first.input["screening"]["cutoff"], first.input["screening"]["bands"]) == (35, 16)
    summed_anew = solve(case)
    assert summed(first) < summed(summed_anew)
    assert first.excitons.energy == pytest.approx(summed_anew.excitons.energy, abs=1e-3)
    shifted = solve(case, tmp_path, bands__scissor=0.25, bands__conduction=1)
    assert not worked(shifted)
    assert shifted.summary["direct_gap_eV"] == pytest.approx(first.summary["direct_gap_eV"] + 0.25, abs=1e-4)
    rows = (tmp_path / "bands.csv").read_text().count("\n")
    for name in ("bands.csv", "gw.json"):
        (tmp_path / name).write_text("of other keys")
    assert not worked(solve(case, tmp_path, bands__scissor=0.25, bands__conduction=1))
    assert (tmp_path / "bands.csv").read_text().count("\n") == rows


def test_a_stopped_run_goes_on_from_its_last_self_energy(data, tmp_path, monkeypatch):
    case = source(data) | {"gw": {"grid": [2, 2, 2], "tolerance": 1, "frequency": "plasmon_pole"}}
    correlated = SelfEnergy.correlated
    done = []

    def counted(self, grid, basis, with_static):
        done.append(basis)
        if len(done) == 2:
            raise Interrupted("stopped")
        return correlated(self, grid, basis, with_static)

    monkeypatch.setattr(SelfEnergy, "correlated", counted)
    with pytest.raises(Interrupted):
        computed(case, tmp_path)
    resumed = computed(case, tmp_path)
    assert done[1] == done[2] and len(set(done)) == len(done) - 1
    (tmp_path / "gw.h5").write_bytes(b"damaged")
    assert resumed.energies.quasiparticle == pytest.approx(computed(case, tmp_path).energies.quasiparticle, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("frequency", ["full", "plasmon_pole"])
def test_the_steps_of_the_basis_give_the_limit_of_whole_calculations(data, frequency):
    chosen = {"frequency": frequency, "grid": [2, 2, 2]}
    result = computed(source(data) | {"gw": chosen})
    summary = result.summary
    assert not summary["converged"] and "ecutwfc" in summary["warnings"][0]  # this run's allows only two bases
    first, second = (
        computed(source(data) | {"gw": chosen | {"cutoff": each["cutoff_eV"], "bands": each["bands"]}}).energies
        for each in summary["bases"]
    )
    smaller, larger = (each["g_vectors"] for each in summary["bases"])
    limit = second.correction + (second.correction - first.correction) * smaller / (larger - smaller)
    assert HARTREE * result.energies.change_of_gaps(limit - result.energies.correction) < 0.02


@pytest.mark.parametrize(
    ("name", "held"),
    [
        ("magnet", {"grid": [2, 2, 2]}),
        pytest.param("spinors", {"grid": [2, 2, 2], "bands": 28}, marks=pytest.mark.slow),
        pytest.param("cutoff", {"grid": [3, 3, 1], "bands": 24}, marks=pytest.mark.slow),
        pytest.param("molecule", {"grid": [1, 1, 1], "bands": 24}, marks=pytest.mark.slow),
    ],
)
def test_every_kind_of_material_gets_a_wider_gap(data, tmp_path, name, held):
    result = solve(
        source(data, name) | {"gw": HELD | held, "isdf": {"tolerance": 0.1}},
        tmp_path,
        bands__valence=1,
        bands__conduction=1,
        excitons__count=0,
    )
    gaps = result.summary["gw"]
    assert gaps["kohn_sham_gap_eV"] + 0.3 < gaps["gap_eV"] <= result.summary["smallest_gap_eV"] + 0.01
    assert ("spin" in (tmp_path / "quasiparticles.csv").read_text().partition("\n")[0]) == (name == "magnet")


def test_a_problem_file_gives_the_same_energies(data, tmp_path):
    case = source(data)
    own, from_file = (computed(each | {"gw": HELD}) for each in (case, converted(case, tmp_path / "problem.h5")))
    assert HARTREE * from_file.energies.correction == pytest.approx(HARTREE * own.energies.correction, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("blyp", {}, "needs the density"),
        ("core", {}, "metal"),
        ("lda", {"gw__bands": 4}, "counts the 4 occupied bands"),
        ("lda", {"gw__head": 2}, "gw.head belongs to one k-grid"),
        ("lda", {"gw__frequency": "cohsex"}, "plasmon_pole"),
        ("lda", {"gw__bands": 5000, "gw__cutoff": 30, "gw__grid": [2, 2, 2]}, "plane waves"),
        ("cutoff", {"gw__grid": [3, 3, 2]}, "across the vacuum"),
        ("cutoff", {"gw__grid": [1, 1, 1]}, "two points or more"),
    ],
)
def test_what_it_cannot_do_is_refused(data, name, overrides, message):
    with pytest.raises(InputError, match=message):
        solve(source(data, name) | {"gw": {}}, **overrides)


@pytest.mark.parametrize(("element", "phrase"), [("dftU", "Hubbard U"), ("hybrid", "exact exchange")])
@pytest.mark.parametrize("name", ["lda", "lda_nscf"])
def test_hybrids_and_dft_plus_u_are_refused_by_name(data, tmp_path, name, element, phrase):
    save = shutil.copytree(data / "ground" / f"{name}.save", tmp_path / "x.save")
    schema = save / "data-file-schema.xml"
    schema.write_text(schema.read_text().replace("</functional>", f"</functional><{element}></{element}>"))
    with pytest.raises(InputError, match=rf"{phrase}.*\[gw\]"):
        computed({"source": {"kind": "qe", "directory": save}, "gw": {}})


def test_another_source_and_a_bad_path_are_refused_before_any_work(data, tiny, tmp_path):
    with pytest.raises(InputError, match="parbse init"):
        solve(tiny | {"gw": {}})
    finished = command("gw", write_input(tmp_path / "input.toml", source(data)), "--path", "G Q", cwd=tmp_path)
    assert_one_message(finished, 2, "cannot read 'Q'")
    assert not (tmp_path / "input.out").exists()
