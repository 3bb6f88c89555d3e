"""Finite momentum, dispersions and circular light."""

import csv
import json

import numpy as np
import pytest
from dense_helpers import dense_states, dielectric_function
from helpers import exact, fault, qe_case, solve, spin_case, system_of
from support.harness import ROOT, distance, errors, write_input
from support.references import yambo_reference

import parbse
from parbse import InputError, cli
from parbse.hamiltonian import direct
from parbse.hamiltonian.dipoles import dipoles
from parbse.output.weights import Level, excited
from parbse.parallel.communicator import Communicator
from parbse.workflow import dispersion

MODEL = {"screening__model": "bulk", "screening__dielectric_constant": 12}


def bands_of(case, folder, *arguments):
    path = write_input(folder / "input.toml", case)
    assert cli.main(["dispersion", str(path), "-o", str(folder), *arguments]) == 0
    with open(folder / "dispersion.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    count = max(int(row["exciton"]) for row in rows)
    return rows[::count], np.array([row["energy_eV"] for row in rows], float).reshape(-1, count)


@pytest.mark.parametrize(
    ("name", "momentum"),
    [
        ("gaas", ["1/3", 0, "-1/3"]),
        ("tiny", [0.5, 0, 1]),
        ("carbide", [0, "1/3", 0]),
        ("antiferromagnet", ["1/3", 0, 0.5]),
        pytest.param("magnet", ["1/3", 0, 0.5], marks=pytest.mark.slow),
    ],
)
def test_the_fit_gives_the_dense_result(request, data, name, momentum):
    case = request.getfixturevalue(name) if name in ("gaas", "tiny") else spin_case(data, name)
    overrides = {"kernel__momentum": momentum, "kernel__long_range_exchange": True}
    result = solve(case, **overrides)
    truth = exact(case, **overrides)
    assert list(result.dielectric) == ["QQ"]
    energy, spectrum = errors(result, truth)
    assert energy < 5
    assert spectrum < 2


@pytest.mark.parametrize("name", ["sheet", "carbide"])
def test_symmetric_momenta_give_equal_results(data, name):
    case = fault(data, name) | {"bands": {"valence": 2, "conduction": 1}} if name == "sheet" else spin_case(data, name)
    momenta = ([[1, 0, 0], [-1, 1, 0], [0, -1, 0]] / np.array(6 if name == "sheet" else 3)).tolist()
    momenta[1] = momenta[1] if name == "sheet" else [1 / 3] * 3
    first, *others = (exact(case, kernel__momentum=each, kernel__long_range_exchange=True) for each in momenta)
    assert max(max(errors(other, first)) for other in others) < 0.2


def test_the_long_range_term_is_the_one_that_another_zone_includes(gaas):
    """There it goes through the pair densities on the mesh, and here through the plane waves."""
    inside, outside = (
        exact(gaas, kernel__momentum=[q, 0, 0], kernel__long_range_exchange=True) for q in (1 / 3, 4 / 3)
    )
    without = exact(gaas, kernel__momentum=[1 / 3, 0, 0])
    assert errors(inside, outside)[0] < 0.01
    assert errors(inside, without)[0] > 5
    assert inside.dielectric["QQ"] == pytest.approx(without.dielectric["QQ"])


@pytest.mark.slow
def test_a_small_momentum_gives_the_optical_dipoles():
    case = {
        "source": {"kind": "hdf5", "file": ROOT / "examples" / "silicon.h5"},
        "bands": {"valence": 4, "conduction": 4},
    }
    case |= {"kpoints": {"grid": [150, 1, 1], "shift": [0, 0.2, 0.3]}, "kernel": {"interaction": "independent"}}
    system = system_of(case, kernel__momentum=["1/150", 0, 0])
    along = system.lattice.reciprocal[0] / np.linalg.norm(system.lattice.reciprocal[0])
    finite, optical = (np.abs(along @ dipoles(each, Communicator())) ** 2 for each in (system, system_of(case)))
    assert finite.sum() == pytest.approx(optical.sum(), rel=0.03)


@pytest.mark.slow
def test_a_dispersion_is_its_single_runs_from_one_kernel(data, tmp_path, monkeypatch):
    case = fault(data, "sheet") | {"excitons": {"count": 3}}
    built = []
    assemble = direct.assemble
    monkeypatch.setattr(direct, "assemble", lambda *parts: built.append(parts[0].momentum) or assemble(*parts))
    stops, energies = bands_of(case, tmp_path, "--path", "GMK Gamma")
    assert "".join(stop["label"] for stop in stops) == "ΓMMKKΓ"
    assert len({tuple(momentum) for momentum in built}) == 1
    for index in (0, 1, len(stops) - 3):
        momentum = [float(stops[index][f"Q{axis}"]) for axis in "123"]
        single = exact(case, kernel__momentum=momentum, kernel__long_range_exchange=index > 0)
        assert energies[index] == pytest.approx(single.excitons.energy, abs=0.005)
    built.clear()
    assert bands_of(case, tmp_path, "--path", "0,0,0 M")[1].tolist() == energies[:4].tolist()
    assert not built
    assert json.loads((tmp_path / "dispersion.json").read_text())["format_version"] == 1


def test_a_dispersion_that_did_not_converge_says_so_when_it_is_resumed(tiny, tmp_path, monkeypatch):
    solved = dispersion._solved
    monkeypatch.setattr(dispersion, "_solved", lambda *arguments: (solved(*arguments)[0], False))
    for _ in range(2):
        bands_of(tiny | {"isdf": {"method": "none"}, "excitons": {"count": 1}}, tmp_path, "--path", "G X")
        assert any(
            "did not converge" in each for each in json.loads((tmp_path / "dispersion.json").read_text())["warnings"]
        )


def test_the_longitudinal_exciton_lies_above_the_transverse_ones(tiny, tmp_path):
    tiny |= {"isdf": {"method": "none"}, "excitons": {"count": 9, "residual": 1e-4}}
    shifts = bands_of(tiny, tmp_path, "--path", "G X")[1][0] - (optical := exact(tiny).excitons).energy
    assert shifts.min() > -1e-5
    assert 0.01 < shifts.sum() < optical.strength[:, 0].sum()


@pytest.mark.parametrize(
    ("overrides", "phrase"),
    [
        ({"kernel__momentum": [0.4, 0.1, 0]}, r'nearest momentum that is on it is \["1/2", 0, 0\]'),
        ({"kernel__momentum": [1, 0, 0]}, "reciprocal lattice vector"),
        ({"kernel__momentum": [0.5, 0, 0], "kernel__coupling": True}, "kernel.coupling"),
        ({"kernel__momentum": [0.5, 0, 0], "spectrum__directions": ["x"]}, "along Q"),
        ({"kernel__long_range_exchange": True}, "needs the direction"),
    ],
)
def test_momenta_are_refused_by_name(tiny, overrides, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(tiny, **overrides)


@pytest.mark.parametrize(("path", "phrase"), [("G K", "nearest momentum"), ("G M", "has the points"), ("X", "no line")])
def test_paths_are_refused_by_name(tiny, tmp_path, capsys, path, phrase):
    assert cli.main(["dispersion", str(write_input(tmp_path / "a.toml", tiny)), "--path", path]) == 2
    assert phrase in capsys.readouterr().err


@pytest.mark.parametrize("name", ["sheet", "triclinic"])
def test_circular_light_gives_the_sum_over_the_dense_states(data, name):
    """The sheet's states are chiral, and the triclinic crystal has ε_xx ≠ ε_yy and ε_xy ≠ 0."""
    case = fault(data, name) if name == "sheet" else qe_case(data, name)
    overrides = {"bands__valence": 2} if name == "sheet" else MODEL  # one valence band would cut a level
    result = exact(case, **overrides, spectrum__directions=["sigma+", "sigma-"], spectrum__broadening=0.3)
    states = dense_states(system_of(case, **overrides))
    z = result.energy + 0.3j
    for label, sign in (("sigma+", 1), ("sigma-", -1)):
        assert distance(result.dielectric[label], dielectric_function(states, [1, sign * 1j, 0], z)) < 1e-3
    if name == "triclinic":  # no linear polarisation in the plane would pass for it
        for linear in ([1, 0, 0], [0, 1, 0], [1, 1, 0]):
            assert distance(result.dielectric["sigma+"], dielectric_function(states, linear, z)) > 0.01


def test_each_helicity_of_light_excites_one_valley(data, tmp_path):
    """At K, a band turns by 120° with the phase of its angular momentum, and σ+ adds one unit of that."""
    case = fault(data, "finer sheet")
    result = solve(case, tmp_path)
    system = system_of(case)
    valleys = system.grid.index(np.array([[1, 1, 0], [-1, -1, 0]]) / 3)
    symmetry = system.problem.symmetry
    mesh = system.orbitals.mesh
    turn = np.argmin(
        np.linalg.norm(symmetry.cartesian(system.lattice)[:, :, 0] - (-0.5, 0.75**0.5, 0), axis=1)
        - symmetry.cartesian(system.lattice)[:, 2, 2]
        - np.linalg.det(symmetry.rotations)
    )
    pair_r = np.prod([(psi := system.on_mesh(valleys[0])[:, 0])[1], psi[0].conj()], axis=0)
    phase = np.vdot(pair_r, pair_r[mesh.images(symmetry, np.arange(mesh.size))[turn]])
    helicity = round(np.angle(phase) / (2 * np.pi / 3))
    for sign, (bright, dark) in ((helicity, valleys), (-helicity, valleys[::-1])):
        weight_k = excited(Level(result.excitons.x[:2], result.excitons.dipole[:2]), np.array([1, sign * 1j, 0]))[1]
        assert weight_k[bright] > 100 * weight_k[dark]
    assert cli.main(["plot", "valleys", str(tmp_path), "-o", str(tmp_path / "valleys.png")]) == 0


def test_a_result_at_finite_momentum_is_stored_resumed_and_drawn(data, tmp_path):
    case = qe_case(data, "plain") | {"kernel": {"momentum": [0, 0, 0.5]}, "isdf": {"tolerance": 0.05}}
    solve(case, tmp_path, **MODEL)
    assert solve(parbse.load(tmp_path).input, tmp_path).summary["matvecs"] == 0
    assert "loss_QQ" in (tmp_path / "optics.csv").read_text()
    assert "strength_QQ" in (tmp_path / "excitons.csv").read_text()
    assert cli.main(["plot", "density", str(tmp_path), "-o", str(tmp_path / "density.png")]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(("crystal", "run"), [("si", "q5"), ("si", "q7_full"), ("gaas", "q2"), ("hbn", "q2_full")])
def test_matches_yambo(large_data, crystal, run):
    reference = yambo_reference(large_data / "qe" / crystal, run)
    assert max(reference.errors(exact(reference.input))) < 1
