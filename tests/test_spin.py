"""Spinors and collinear magnets, against runs without spin, the dense matrix, pw.x's other k-points and Yambo."""

import shutil

import h5py
import numpy as np
import pytest
from dense_helpers import orbital_errors
from helpers import converted, exact, qe_case, solve, spin_case, system_of
from support.harness import distance, errors
from support.references import screening_differences, yambo_reference, yambo_velocities

import parbse
from parbse import InputError, cli
from parbse.dft.potential import recovered_hamiltonian
from parbse.dft.projectors import Species, angular_momentum
from parbse.parallel.communicator import Communicator
from parbse.sources.qe.save import read_save
from parbse.units import HARTREE

MODEL = {"screening__model": "bulk", "screening__dielectric_constant": 6}


@pytest.mark.parametrize(("name", "triplets", "bands"), [("no_coupling", 3, 8), ("unpolarised", 1, 4)])
def test_without_coupling_or_magnetism_there_are_singlets_and_triplets(data, name, triplets, bands):
    """With the RPA of each run, so its sum over spins is tested too."""
    plain = qe_case(data, "plain") | {"excitons": {"count": 16}}
    singlet, triplet = (exact(plain, kernel__interaction=kind, screening__bands=8) for kind in ("singlet", "triplet"))
    source = {"kind": "qe", "directory": data / "spin" / f"{name}.save"}
    result = exact(
        plain | {"source": source},
        bands__valence=bands,
        bands__conduction=bands,
        screening__bands=2 * bands,
        excitons__count=9 * (1 + triplets),
    )
    expected = np.sort([*singlet.excitons.energy, *np.repeat(triplet.excitons.energy, triplets)])
    assert result.excitons.energy == pytest.approx(expected[: len(result.excitons.energy)], abs=2e-4)
    is_singlet = np.abs(result.excitons.energy[:, None] - triplet.excitons.energy).min(axis=1) > 5e-4
    assert result.excitons.singlet == pytest.approx(1.0 * is_singlet, abs=0.01)
    assert distance(result.dielectric["xx"], singlet.dielectric["xx"]) < 2e-3


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("carbide", {}),
        ("antiferromagnet", {}),
        ("antiferromagnet", {"kernel__coupling": True}),
        ("abinit spinors", {}),
        pytest.param("magnet", {}, marks=pytest.mark.slow),
        pytest.param("magnet", {"kernel__coupling": True}, marks=pytest.mark.slow),
        pytest.param("abinit spinors", {"kernel__coupling": True}, marks=pytest.mark.slow),
        pytest.param("carbide", {"kernel__coupling": True}, marks=pytest.mark.slow),
        pytest.param("carbide", {"isdf__symmetry": False}, marks=pytest.mark.slow),
    ],
)
def test_the_fit_gives_the_dense_result(data, name, overrides):
    result = solve(case := spin_case(data, name), **overrides)
    truth = exact(case, **overrides)
    cut = name == "abinit spinors"  # no window of that file holds whole levels
    assert (result.summary["symmetry_operations"] > 1) == overrides.get("isdf__symmetry", not cut)
    energy, spectrum = errors(result, truth)
    assert energy < 5
    assert spectrum < 2
    whole = np.flatnonzero(np.diff(truth.excitons.energy) > 0.02).max(initial=-1) + 1
    assert result.excitons.singlet[:whole].sum() == pytest.approx(truth.excitons.singlet[:whole].sum(), abs=0.03)


@pytest.mark.parametrize("name", ["carbide", "magnet"])
def test_the_recovered_hamiltonian_has_the_bands_of_pw_elsewhere(data, name):
    """The spin-orbit splittings of the carbide are 10 to 60 meV."""
    coarse, other = (read_save(data / "spin" / f"{stem}.save", 0) for stem in (name, f"{name}_other"))
    for own, wanted in zip(coarse.channels, other.channels, strict=True):
        hamiltonian = recovered_hamiltonian(own, 0.001 / HARTREE, Communicator())
        states = wanted.states
        for k in (1, len(states.kpoints) - 1):
            start = states.plane_waves(k, bands := slice(0, states.occupied + 2))
            energies_n, _ = hamiltonian.solved(states.kpoints[k], *start, bands, 1e-6)
            assert HARTREE * energies_n == pytest.approx(HARTREE * states.energies_kn[k, bands], abs=0.002)


@pytest.mark.slow
def test_an_interpolated_magnet_gives_the_result_of_pw_on_that_grid(data):
    folder = data / "interpolation"
    case = spin_case(data, "magnet") | {"source": {"kind": "hdf5", "file": folder / "magnet.h5"}}
    interpolated = solve(case, **MODEL, kpoints__grid=[2, 2, 3], isdf__tolerance=0.001)
    energy, spectrum = errors(interpolated, exact(case, **MODEL, source__file=folder / "magnet_other.h5"))
    assert energy < 5  # 2 meV for each of two bands, and 1 meV for the fit
    assert spectrum < 1


@pytest.mark.parametrize("name", ["carbide", "magnet"])
@pytest.mark.slow
def test_interpolated_spin_states_at_a_low_cutoff_are_near_those_of_pw(data, name):
    """The bands are rough there, and the reported error must cover that. The carbide's orbitals are judged apart."""
    case = spin_case(data, name)
    interpolated = system_of(case, **MODEL, kpoints__tolerance=0.05, kpoints__grid=[2, 2, 3])
    truth = system_of(case, **MODEL, source__directory=data / "spin" / f"{name}_other.save")
    assert interpolated.problem.states.energy_error > np.abs(interpolated.energies_kn - truth.energies_kn).max()
    if name == "carbide":
        energy, spectrum = orbital_errors(interpolated, truth)
        assert energy < 10  # its smallest spin-orbit splitting
        assert spectrum < 5


def test_spin_orbit_projectors_have_the_multiplets_of_j():
    for degree in (1, 2, 3):
        l_x, l_y, l_z = angular_momentum(degree)
        assert l_x @ l_y - l_y @ l_x == pytest.approx(1j * l_z)
        species = Species(np.array([degree]), np.eye(1), np.zeros((1, 4)), np.array([degree + 0.5]))
        values = np.linalg.eigvalsh(species.spinor_strength().reshape(4 * degree + 2, -1))
        assert values == pytest.approx([0] * 2 * degree + [1] * (2 * degree + 2))


def test_the_spin_of_unfolded_orbitals_is_that_on_the_mesh(data):
    system = system_of(spin_case(data, "carbide"), **MODEL)
    ks = np.arange(system.grid.size)
    psi_knar = np.array([system.orbitals.on_mesh(k) for k in ks])
    direct = np.einsum("knar,kmbr->knamb", psi_knar.conj(), psi_knar) / psi_knar.shape[-1]
    assert system.orbitals.spin_overlaps(ks) == pytest.approx(direct, abs=1e-8)
    assert system.orbitals.at_points(np.arange(0, 90, 7))(ks) == pytest.approx(psi_knar[..., 0:90:7])


def test_an_antiferromagnet_is_the_same_with_one_spin_stored_or_both(data):
    one, both = (exact(spin_case(data, name)) for name in ("antiferromagnet", "both_spins"))
    assert max(errors(one, both)) < 1
    assert one.spins.tolist() == [1, -1, 1, -1]
    assert one.excitons.spin_up[:2].sum() == pytest.approx(1, abs=1e-3)
    ours = exact(
        spin_case(data, "antiferromagnet"),
        screening__model="rpa",
        screening__bands=4,
        screening__cutoff="1.5 Ha",
        kernel__head_shift=0,
    )
    assert errors(ours, exact(spin_case(data, "both_spins"), kernel__head_shift=0))[0] < 3  # ABINIT's own screening


@pytest.mark.parametrize("name", ["carbide", "magnet", "antiferromagnet"])
@pytest.mark.slow
def test_spin_survives_conversion_and_a_restart(data, name, tmp_path):
    stored = converted(case := spin_case(data, name), tmp_path / "problem.h5")
    assert max(errors(exact(stored), exact(case))) < 0.1
    stored["isdf"] = {"points": {"vv": 16, "cc": 16, "vc": 16}}
    solve(stored, tmp_path, spectrum__lanczos_steps=3, excitons__count=2)
    resumed, straight = (solve(stored, folder, spectrum__lanczos_steps=8) for folder in (tmp_path, None))
    assert max(errors(resumed, straight)) < 0.2
    assert parbse.load(tmp_path).excitons.singlet.tolist() == resumed.excitons.singlet.tolist()
    assert "singlet,spin_up" in (tmp_path / "excitons.csv").read_text()
    for picture in (["weights"], ["density", "--cells", "1", "1", "1"]):
        assert cli.main(["plot", picture[0], str(tmp_path), *picture[1:], "-o", str(tmp_path / "picture.png")]) == 0


def test_a_magnet_takes_quasiparticle_energies_for_each_spin(data, tmp_path):
    case = spin_case(data, "magnet")
    problem = read_save(data / "spin" / "magnet.save", 0)
    rows = [
        [*point, n + 1, word, energy * HARTREE + lift * (n >= states.occupied)]
        for states, word, lift in ((problem.states, "up", 0), (problem.down, "Down", 0.5))
        for point, energies in zip(states.kpoints, states.energies_kn, strict=True)
        for n, energy in enumerate(energies)
    ]
    (path := tmp_path / "gw.csv").write_text(
        "\n".join(["k1,k2,k3,band,spin,energy_eV", *(",".join(map(str, row)) for row in rows)])
    )
    plain, lifted = (system_of(case, **MODEL, **keys) for keys in ({}, {"bands__energies": path}))
    assert HARTREE * (lifted.energies_kn - plain.energies_kn) == pytest.approx(np.tile([0] * 6 + [0.5] * 3, (18, 1)))
    path.write_text("k1,k2,k3,band,energy_eV\n0,0,0,4,1.5")
    with pytest.raises(InputError, match="Add a column spin"):
        solve(case, bands__energies=path)


def test_non_collinear_magnets_are_refused(data, tmp_path):
    case = spin_case(data, "carbide")
    stored = converted(case, tmp_path / "problem.h5")
    with h5py.File(tmp_path / "problem.h5", "a") as file:
        file["orbitals/coefficients"][0, 7] = file["orbitals/coefficients"][0, 9]
    with pytest.raises(InputError, match="non-collinear"):
        solve(stored)
    case["source"]["directory"] = folder = shutil.copytree(case["source"]["directory"], tmp_path / "a.save")
    schema = folder / "data-file-schema.xml"
    schema.write_text(schema.read_text().replace("<do_magnetization>false", "<do_magnetization>true"))
    with pytest.raises(InputError, match="non-collinear"):
        solve(case)


@pytest.mark.parametrize(
    ("name", "counts", "phrase"),
    [
        ("carbide", [2, 2], "one set of bands"),
        ("magnet", [3, 2], "1 occupied bands of spin down"),
        ("magnet", [1], "up, down"),
    ],
)
def test_windows_that_do_not_fit_the_spins_are_refused(data, name, counts, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(spin_case(data, name), bands__valence=counts)


@pytest.mark.slow
@pytest.mark.parametrize(("crystal", "run"), [("gaas", "spinor"), ("nspin", "spin_conserving")])
def test_matches_yambo(large_data, crystal, run):
    reference = yambo_reference(large_data / "qe" / crystal, run)
    with yambo_velocities():
        energy, spectrum = reference.errors(exact(reference.input))
    assert energy < 1
    assert spectrum < 0.5
    assert max(screening_differences(large_data / "qe" / crystal, "screen", run)) < 2e-4


def test_velocities_are_continuous_at_gamma(data):
    """At Γ the plane wave k + G = 0 has no direction. Yambo leaves it out, so its velocities jump there."""
    problem = read_save(data / "spin" / "magnet.save", 0)
    waves = problem.states.plane_waves(0, slice(0, 6))
    at, beside = (problem.projectors.velocities(np.array([k, 0, 0]), *waves, 4) for k in (0, 1e-4))
    assert at == pytest.approx(beside, abs=1e-3)
