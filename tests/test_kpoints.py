"""k-points that are interpolated from a coarse run, parts of a stored grid, and patches."""

import json
import shutil

import h5py
import numpy as np
import pytest
from dense_helpers import orbital_errors
from helpers import converted, dense_matrices, exact, keys, qe_case, random_vector, solve, system_of
from support.harness import ROOT, distance, errors
from support.synthetic import RYDBERG, hydrogenic

import parbse
from parbse import InputError
from parbse.hamiltonian.build import build, fit_kinds
from parbse.hamiltonian.dense import dense_kernels
from parbse.input.reader import read_input
from parbse.isdf.fit import Fitter
from parbse.parallel.communicator import Communicator
from parbse.units import HARTREE
from parbse.workflow.pipeline import prepare

MODEL = {"screening__model": "bulk", "screening__dielectric_constant": 12}


def patch(centre, radius):
    return {"centre": centre, "radius": f"{radius} 1/bohr"}


@pytest.fixture
def silicon():
    return {"source": {"kind": "hdf5", "file": ROOT / "examples" / "silicon.h5"}}


def test_interpolated_bands_are_those_of_pw(silicon, data):
    reference = json.loads((data / "qe" / "silicon_bands.json").read_text())
    system = system_of(silicon, kernel__interaction="independent", bands__scissor=0, kpoints__grid=reference["grid"])
    interpolated_kn = system.energies_kn[system.grid.index(np.array(reference["kpoints"]))]
    assert (
        np.abs(interpolated_kn - reference["energies"]).max() < 2 * system.problem.states.energy_error < 0.005 / HARTREE
    )
    assert np.ptp(system.energies_kn[0, 1:4]) == 0  # the level at Γ


def test_interpolated_orbitals_give_the_excitons_and_spectrum_of_pws_own(silicon, data):
    case = silicon | {"bands": {"valence": 4, "conduction": 4, "scissor": 0.8}, "screening": {"cutoff": "1.5 Ha"}}
    interpolated = exact(case, **MODEL, kpoints__grid=[2, 2, 2], kpoints__shift=[0.5] * 3)
    energy, spectrum = errors(
        interpolated, exact(case, **MODEL, source__file=data / "interpolation" / "silicon_other.h5")
    )
    assert energy < 4  # the default tolerance of 2 meV, for the electron's band and for the hole's
    assert spectrum < 1


@pytest.mark.parametrize(
    ("coarse", "other", "grid"),
    [
        ("plain", "shifted", {"kpoints__shift": [0.5] * 3}),
        ("triclinic", "triclinic_other", {"kpoints__grid": [2, 2, 3], "kpoints__shift": [0.5] * 3}),
    ],
)
def test_at_a_low_cutoff_the_orbitals_stay_near_pws_and_the_run_owns_to_rough_bands(data, coarse, other, grid):
    """At 8 and 9 Ry, pw.x's own bands jump with its set of plane waves, so the orbitals are judged apart from them."""
    overrides = MODEL | grid | {"kpoints__tolerance": 0.01}
    interpolated = system_of(qe_case(data, coarse), **overrides)
    truth = system_of(qe_case(data, other), **MODEL)
    energy, spectrum = orbital_errors(interpolated, truth)
    assert energy < 10
    assert spectrum < 5
    summary = exact(qe_case(data, coarse), **overrides).summary
    assert summary["made_bands"]["error_eV"] > HARTREE * np.abs(interpolated.energies_kn - truth.energies_kn).max()
    error_n = HARTREE * np.abs(interpolated.energies_kn - truth.energies_kn).max(axis=0)
    assert np.all(error_n < 2 * np.array(summary["made_bands"]["band_errors_eV"]))
    assert min(summary["made_bands"]["band_errors_eV"]) < max(summary["made_bands"]["band_errors_eV"])
    assert any("good to" in text for text in summary["warnings"])


@pytest.mark.slow
def test_an_interpolated_grid_corrects_the_coarse_dielectric_constant(silicon, data):
    reference = json.loads((data / "qe" / "silicon_bands.json").read_text())["dielectric_constant"]
    quick = {"isdf__points": {"vv": 8, "cc": 8, "vc": 8}, "excitons__count": 0, "spectrum__lanczos_steps": 1}
    summary = solve(silicon, **quick, kpoints__grid=[4, 4, 4]).summary
    assert summary["dielectric_tensor"] == pytest.approx(reference * np.eye(3), abs=0.03 * reference)


@pytest.mark.slow
def test_the_fit_on_interpolated_orbitals_gives_the_dense_product(data):
    case = qe_case(data, "plain")
    overrides = MODEL | {"kpoints__grid": [3, 3, 2], "kpoints__shift": [0.2, 0, 0.5]}
    a = dense_matrices(case, **overrides)[0]
    x = random_vector(18 * 16)
    many = {"isdf__points": {"vv": 104, "cc": 160, "vc": 160}}  # a random vector needs more than excitons do
    product = parbse.linear_operator(case, overrides=keys(overrides | many), quiet=True) @ x
    assert np.linalg.norm(product - a @ x) < 0.005 * np.linalg.norm(x)


def test_a_part_of_a_stored_grid_is_the_run_on_that_part(data):
    folder = data / "faults" / "sheet"
    fine, coarse = (
        {"source": {"kind": "abinit", "wavefunctions": folder / name, "screening": folder / "SCR.nc"}}
        | {"bands": {"valence": 1, "conduction": 1, "scissor": 2.5}}
        for name in ("WFK_12.nc", "WFK_6.nc")
    )
    energy, spectrum = errors(exact(fine, kpoints__grid=[6, 6, 1]), exact(coarse))
    assert energy < 0.01
    assert spectrum < 0.5  # the window cuts a level at Γ, of which each file has another member


@pytest.mark.parametrize(
    ("grid", "shift", "region", "valleys"),
    [
        (8, 0, patch([0, 0, 0], 0.15), 1),
        (10, 0.5, patch([0, 0, 0], 0.15), 1),
        (9, 0.3, patch([0, 0, 0], 0.15), 1),
        (16, 0, patch([0.5, 0.5, 0], 0.07), 3),
        (20, 0.5, patch([0.25, 0.25, 0], 0.05), 6),
    ],
)
def test_the_convolution_over_a_patch_gives_the_dense_product(data, grid, shift, region, valleys):
    case = qe_case(data, "plain") | {"kpoints": {"grid": [grid] * 3, "shift": [shift] * 3, "patch": region}}
    overrides = MODEL | {"bands__valence": 2, "bands__conduction": 1, "kpoints__tolerance": 0.05}
    settings, system = prepare(
        read_input(case, keys(overrides | {"kernel__coupling": grid < 9})), comm := Communicator()
    )
    assert len(system.grid.centres_vx) == valleys
    assert system.grid.box.grid.size < grid**3
    fits = {kind: Fitter(system, kind, "weighted", 0, comm).fit(64) for kind in fit_kinds(settings, system)}
    a, b = dense_kernels(system)
    kernel = np.block([[a, b], [-b.conj(), -a.conj()]]) if system.coupling else a
    x = random_vector(len(kernel))
    hamiltonian = build(settings, system, fits, comm)
    diagonal = np.concatenate([hamiltonian.diagonal, -hamiltonian.diagonal])[: len(x)]
    assert distance(hamiltonian.apply(x) - diagonal * x, kernel @ x) < 0.01


def test_a_patch_is_a_block_of_the_whole_matrix(data):
    case = {"source": {"kind": "abinit", "wavefunctions": data / "faults" / "sheet" / "WFK_12.nc"}}
    case |= {"bands": {"valence": 1, "conduction": 1}, "screening": {"length": "12 bohr", "cutoff": 20}}
    region = patch([0.333, 0.333, 0], 0.3)
    members = system_of(case, kpoints__patch=region).grid.members
    part = dense_matrices(case, kpoints__patch=region)[0]
    whole = dense_matrices(case)[0][np.ix_(members, members)]
    assert 20 < len(members) < 72
    assert np.linalg.eigvalsh(part) == pytest.approx(np.linalg.eigvalsh(whole), abs=1e-5)


@pytest.mark.slow
def test_parabolic_bands_on_a_patch_give_hydrogens_ground_state(tmp_path):
    few = {"excitons__count": 1, "spectrum__lanczos_steps": 1}
    wide, narrow = (solve(hydrogenic(tmp_path / "h.h5", 90, width), **few) for width in (6.2, 2))
    assert wide.excitons.binding_energy[0] == pytest.approx(RYDBERG, rel=0.02)
    assert not any("patch boundary" in text for text in wide.summary["warnings"])
    assert any("patch boundary" in text for text in narrow.summary["warnings"])
    lost = RYDBERG - narrow.excitons.binding_energy[0]
    assert lost < narrow.summary["patch"]["lost_binding_eV"] < 4 * lost
    boundary = 0.1 * HARTREE + 6.2**2 * RYDBERG
    assert boundary - 0.2 < wide.summary["patch"]["valid_below_eV"] < boundary


def test_a_patch_away_from_the_gap_is_warned_of(data):
    overrides = {"kernel__interaction": "independent", "kpoints__tolerance": 0.05, "kpoints__grid": [20] * 3}
    summary = solve(qe_case(data, "plain"), **overrides, kpoints__patch=patch([0.5, 0.5, 0], 0.05)).summary
    assert any("misses the smallest direct gap" in text for text in summary["warnings"])
    assert summary["patch"]["valid_below_eV"] < summary["gap_eV"]


def test_orbitals_of_no_local_potential_are_refused(data, tmp_path):
    """The empty bands are lifted, as a hybrid functional would, and the file does not say so."""
    case = converted(qe_case(data, "plain"), tmp_path / "hybrid.h5")
    with h5py.File(tmp_path / "hybrid.h5", "a") as file:
        file["orbitals/energies"][:, 4:] += 1 / HARTREE
    with pytest.raises(InputError, match="no local potential gives"):
        solve(case, kpoints__grid=[3, 3, 3])
    case = qe_case(data, "plain")
    case["source"]["directory"] = folder = shutil.copytree(case["source"]["directory"], tmp_path / "u.save")
    schema = folder / "data-file-schema.xml"
    schema.write_text(schema.read_text().replace("</functional>", "</functional><dftU></dftU>"))
    with pytest.raises(InputError, match="Hubbard U"):
        solve(case, kpoints__grid=[3, 3, 3])


@pytest.mark.parametrize(
    ("overrides", "phrase"),
    [
        ({"kpoints__grid": [3, 3, 3]}, "does not divide"),
        ({"kpoints__shift": [0.5, 0, 0]}, "is shifted off"),
        ({"kpoints__patch": patch([0.2, 0.1, 0], 0.01)}, "no point of the 2x2x2 grid"),
        ({"kpoints__patch": {"centre": [0, 0, 0], "radius": 0.1}}, "with its unit"),
    ],
)
def test_grids_that_a_source_cannot_give_are_refused(tiny, overrides, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(tiny, **overrides)


@pytest.mark.parametrize("region", [{}, {"kpoints__patch": patch([0, 0, 0], 0.5)}])
def test_a_huge_grid_is_refused_before_any_work(data, region):
    with pytest.raises(InputError, match="at most"):
        solve(qe_case(data, "plain"), kpoints__grid=[2000] * 3, **region)
