"""The product on sectors of the point group, against the dense matrix and against runs without it."""

import numpy as np
import pytest
from helpers import exact, qe_case, solve
from support.harness import ROOT, errors
from support.synthetic import DIAMOND, write_synthetic

from parbse.crystal.group import Group
from parbse.hamiltonian.dense import dense_kernels
from parbse.hamiltonian.spaces import Spaces
from parbse.input.reader import read_input
from parbse.parallel.communicator import Communicator
from parbse.system.symmetry import with_symmetry
from parbse.workflow.pipeline import prepare

MODEL = {"screening": {"dielectric_constant": 12, "cutoff": "2 Ha"}}
OPERATIONS = {"plain": 48, "full zone": 48, "half shift": 12, "sheet": 12, "interpolated": 48, "patch": 48}


@pytest.fixture
def cases(data, tiny):
    def stored(name):
        return tiny | {"source": tiny["source"] | {"wavefunctions": data / "runs" / f"{name}_WFK.nc"}}

    sheet = {
        "kind": "abinit",
        "wavefunctions": data / "runs" / "sheet_WFK.nc",
        "screening": data / "runs" / "sheet_SCR.nc",
    }
    interpolated = {
        "source": {"kind": "hdf5", "file": ROOT / "examples" / "silicon.h5"},
        "bands": {"valence": 4, "conduction": 4},
    }
    patch = {"centre": [0, 0, 0], "radius": "0.1 1/bohr"}
    return {
        "plain": tiny,
        "full zone": stored("full_zone"),
        "half shift": stored("half_shift"),
        "sheet": {"source": sheet, "bands": {"valence": 3, "conduction": 1, "scissor": 2.5}},
        "interpolated": interpolated | MODEL | {"kpoints": {"grid": [3, 3, 3]}},
        "patch": interpolated
        | MODEL
        | {"kpoints": {"grid": [16] * 3, "patch": patch}, "bands": {"valence": 3, "conduction": 3}},
    }


def test_the_cubic_group_has_its_known_subgroup():
    group = Group(DIAMOND.symmetry.rotations)
    members, characters = group.real_abelian()
    assert characters @ characters.T == pytest.approx(8 * np.eye(8))
    products = np.array([[members.index(group.product_ss[a, b]) for b in members] for a in members])
    assert np.array_equal(characters[:, products], characters[:, :, None] * characters[:, None])
    assert sorted(group.cosets(members).ravel()) == list(range(48))


@pytest.mark.parametrize("name", ["plain", "full zone", "half shift", "sheet"])
def test_the_sectors_split_the_dense_matrix(cases, name):
    settings, system = prepare(read_input(cases[name]), comm := Communicator())
    system = with_symmetry(system, settings, comm)[0]
    assert len(system.representation) == OPERATIONS[name]
    columns = [
        [space.expand(unit, coset).ravel() for unit in np.eye(space.dimension)]
        for space, cosets in Spaces(system, np.dtype(complex), comm).all()
        for coset in cosets
    ]
    basis = np.vstack(columns).T
    kept = ~system.representation.left_out().ravel()
    assert basis.conj().T @ basis == pytest.approx(np.eye(kept.sum()), abs=1e-4)
    turned = basis.conj().T @ (kernel := dense_kernels(system)[0]) @ basis
    label = np.repeat(np.arange(len(columns)), list(map(len, columns)))
    assert np.linalg.norm(turned[label[:, None] != label]) < 0.01 * np.linalg.norm(kernel)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        *((name, {}) for name in OPERATIONS),
        ("plain", {"kernel__coupling": True}),
        ("sheet", {"kernel__coupling": True}),
        ("half shift", {"spectrum__tensor": True, "spectrum__directions": [[1, 2, 3]]}),
        ("plain", {"kernel__interaction": "rpa", "excitons__count": 40}),
    ],
)
def test_runs_match_the_dense_matrix(cases, name, overrides):
    result = solve(cases[name], **overrides)
    truth = exact(cases[name], **overrides)
    assert result.summary["symmetry_operations"] == OPERATIONS[name]
    energy, spectrum = errors(result, truth)
    assert energy < max(1000 * result.summary["error_estimate_eV"], 0.2) < 5
    assert spectrum < 1.5
    whole = np.flatnonzero(np.diff(truth.excitons.energy) > 0.01).max(initial=-1) + 1  # levels that are complete
    strengths = (each.excitons.strength[:whole].sum() for each in (result, truth))
    assert next(strengths) == pytest.approx(next(strengths), rel=0.02, abs=1e-3)


def test_levels_are_degenerate_even_with_a_poor_fit(tiny):
    excitons = solve(
        tiny, isdf__points={"vv": 5, "cc": 5, "vc": 5}, excitons__count=8, excitons__residual=1e-4
    ).excitons
    assert excitons.degeneracy.tolist() == [3, 3, 3, 3, 3, 3, 2, 2]  # of Γ15 times Γ25'
    assert (
        np.sum(np.abs(excitons.energy[:, None] - excitons.energy) < 2e-6, axis=1).tolist()
        == excitons.degeneracy.tolist()
    )
    assert excitons.x.reshape(8, -1) @ excitons.x.reshape(8, -1).conj().T == pytest.approx(np.eye(8), abs=1e-4)


@pytest.mark.slow
def test_a_cut_level_far_from_the_gap_is_left_to_free_pairs(tmp_path):
    case = write_synthetic(tmp_path, (6, 6, 6))
    overrides = {"isdf__points": {"vv": 96, "cc": 200, "vc": 80}, "spectrum__broadening": 0.5}
    with_it, without = (solve(case, **overrides, isdf__symmetry=used) for used in (True, False))
    assert (with_it.summary["symmetry_operations"], without.summary["symmetry_operations"]) == (48, 1)
    energy, spectrum = errors(with_it, without)
    assert energy < 1
    assert spectrum < 1.5


@pytest.mark.slow
def test_cut_levels_that_the_exciton_needs_turn_it_off(cases, monkeypatch):
    monkeypatch.setattr("parbse.system.symmetry.HARMLESS_SHARE", 1)
    monkeypatch.setattr("parbse.system.symmetry.HARMLESS_HEIGHT", -1)
    case = cases["interpolated"] | {"bands": {"valence": 4, "conduction": 2}}
    result = solve(case)
    assert result.summary["symmetry_operations"] == 1
    energy, spectrum = errors(result, exact(case))
    assert energy < 5
    assert spectrum < 1.5


def test_work_done_with_symmetry_is_not_resumed_without(rough, tmp_path, monkeypatch):
    assert solve(rough, tmp_path, spectrum__lanczos_steps=3).summary["symmetry_operations"] == 48
    monkeypatch.setattr("parbse.system.symmetry._fault", lambda *_: "more excitons reach a cut level")
    resumed, straight = (solve(rough, folder, spectrum__lanczos_steps=8) for folder in (tmp_path, None))
    assert max(errors(resumed, straight)) < 0.02


def test_bands_that_a_rough_basis_mixes_are_turned_together(data):
    case = qe_case(data, "plain") | MODEL | {"kpoints": {"grid": [12] * 3, "tolerance": 0.05}}
    settings, system = prepare(read_input(case), comm := Communicator())
    representation = with_symmetry(system, settings, comm)[0].representation
    assert representation._matrices_inn == pytest.approx(representation._overlaps(representation._keys), abs=0.05)


def test_a_cut_level_at_the_gap_turns_it_off(rough):
    assert solve(rough, bands__valence=2).summary["symmetry_operations"] == 1


def test_a_chain_goes_on_in_its_sector(rough, tmp_path):
    solve(rough, tmp_path, spectrum__lanczos_steps=3, excitons__count=2)
    resumed, straight = (solve(rough, folder, spectrum__lanczos_steps=8) for folder in (tmp_path, None))
    assert max(errors(resumed, straight)) < 0.02
