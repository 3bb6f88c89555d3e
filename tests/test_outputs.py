"""Derived quantities, files and pictures."""

import io
import json

import numpy as np
import pytest
from helpers import command, dense_matrices, exact, solve, system_of
from support.harness import distance, write_input

import parbse
from parbse.output.electron import electron_density
from parbse.output.optics import optical_constants
from parbse.parallel import monitor
from parbse.parallel.communicator import Communicator
from parbse.sources.tables import read_measured
from parbse.units import HARTREE


def sum_over_states(case, energy, eta, **overrides):
    """ε as [a, b, energy], and each state's strengths."""
    system = system_of(case, **overrides)
    levels, vectors = np.linalg.eigh(dense_matrices(case, **overrides)[0])
    moments = system.orbitals.dipoles(Communicator()).reshape(3, -1) @ vectors.conj()
    strengths = 8 * np.pi * HARTREE / system.volume * (moments[:, None] * moments.conj()).real
    z = energy + 1j * eta
    return np.eye(3)[..., None] + strengths @ (1 / (levels[:, None] - z) + 1 / (levels[:, None] + z)), np.diagonal(
        strengths
    )


@pytest.mark.parametrize(("file", "chains"), [("plain_WFK.nc", 1), ("half_shift_WFK.nc", 2)])
def test_symmetry_spares_directions_without_changing_the_tensor(data, tiny, file, chains):
    tiny["source"]["wavefunctions"] = data / "runs" / file
    result = exact(tiny, spectrum__tensor=True, spectrum__directions=["x", [1, -2, 2]])
    eps, _ = sum_over_states(tiny, result.energy, 0.3)
    direction = np.array([1, -2, 2]) / 3
    assert len(result.summary["lanczos_steps"]) == chains
    assert result.dielectric.pop("1_-2_2") == pytest.approx(direction @ eps.T @ direction, abs=0.02)
    assert sorted(result.dielectric) == ["xx", "xy", "xz", "yy", "yz", "zz"]
    for label, values in result.dielectric.items():
        assert values == pytest.approx(eps[tuple(map("xyz".index, label))], abs=0.02)


def test_strengths_amplitudes_and_binding_energies(gaas):
    result = exact(gaas)
    system = system_of(gaas)
    excitons = result.excitons
    x = result.excitons.x.reshape(10, -1).T
    assert excitons.strength == pytest.approx(sum_over_states(gaas, result.energy, 0.15)[1][:10], rel=0.01, abs=1e-4)
    assert dense_matrices(gaas)[0] @ x == pytest.approx(x * excitons.energy, abs=1e-4)
    assert excitons.energy + excitons.binding_energy == pytest.approx(system.transitions().min() * HARTREE)


@pytest.mark.parametrize("crystal", ["gaas", "tiny"])
def test_coupled_strengths_add_up_to_the_spectrum(request, crystal):
    overrides = {"bands__valence": 1, "bands__conduction": 1, "kernel__coupling": True, "spectrum__directions": ["y"]}
    case = request.getfixturevalue(crystal) | {"spectrum": {"range": [0, 8], "broadening": 0.2}}
    if crystal == "tiny":
        overrides |= {"bands__valence": 4, "bands__conduction": 4}
    result = exact(case, excitons__count=200, **overrides)
    levels = result.excitons.energy[:, None]
    z = result.energy + 0.2j
    assert (
        distance(1 + result.excitons.strength[:, 1] @ (1 / (levels - z) + 1 / (levels + z)), result.dielectric["yy"])
        < 1e-3
    )


def test_the_independent_curve_is_that_of_the_independent_kernel(gaas):
    free = solve(gaas, kernel__interaction="independent", spectrum__tolerance=1e-5)
    assert distance(solve(gaas, kernel__interaction="rpa").independent["zz"], free.dielectric["zz"]) < 1e-3


def test_optical_constants():
    constants = optical_constants(np.array([2.0]), np.array([(3 + 0.5j) ** 2]))
    wavelength = 1.239842e-4 / 2  # cm
    expected = {"n": 3, "k": 0.5, "absorption_per_cm": 4 * np.pi * 0.5 / wavelength, "loss": 3 / 9.25**2}
    assert {name: values[0] for name, values in constants.items()} == pytest.approx(expected, rel=1e-5)


def test_the_electron_density_is_the_sum_over_transitions(gaas):
    system = system_of(gaas)
    x = exact(gaas).excitons.x[0]
    mesh = system.orbitals.mesh
    grid = system.grid
    density = electron_density(system, x[None], mesh.points[100], (3, 3, 3))

    def amplitude(cell, point):
        psi = [system.orbitals.on_mesh(k)[:, 0] for k in range(grid.size)]
        phases = np.exp(2j * np.pi * grid.points @ cell)
        return sum(phases[k] * psi[k][:3, 100].conj() @ x[k] @ psi[k][3:, point] for k in range(grid.size))

    places = [((0, 0, 0), 100), ((1, -1, 0), 7), ((-1, 0, 1), 555)]
    expected = np.array([abs(amplitude(cell, point)) ** 2 for cell, point in places])
    indices = [np.rint((cell + mesh.points[point] - density.origin) * mesh.shape).astype(int) for cell, point in places]
    found = np.array([density.values[tuple(index)] for index in indices])
    assert found / found[0] == pytest.approx(expected / expected[0], rel=1e-4)


@pytest.mark.slow
def test_the_command_writes_every_file_and_plots_them(rough, tmp_path):
    write_input(tmp_path / "si.toml", rough)
    assert command("run", "si.toml", cwd=tmp_path).returncode == 0
    folder = tmp_path / "si.out"
    result = parbse.load(folder)
    summary = json.loads((folder / "summary.json").read_text())
    spectrum, excitons = (
        np.genfromtxt(folder / name, delimiter=",", names=True) for name in ("spectrum.csv", "excitons.csv")
    )
    assert spectrum.dtype.names == ("energy_eV", "eps1_xx", "eps2_xx", "eps1_yy", "eps2_yy", "eps1_zz", "eps2_zz")
    assert spectrum["energy_eV"] == pytest.approx(np.linspace(0, 10, 501))
    assert spectrum["eps2_zz"] == pytest.approx(result.dielectric["zz"].imag)
    assert excitons["energy_eV"] == pytest.approx(solve(result.input).excitons.energy)
    assert summary["matvecs"] > 0 < summary["matvec_seconds"] and summary["dimension"] == 128

    (tmp_path / "measured.csv").write_text("eV;eps2\n3,0;10\n4,0;30\n")
    assert command("plot", "spectrum", "si.out", "--measured", "measured.csv", cwd=tmp_path).returncode == 0
    assert command("plot", "weights", "si.out", cwd=tmp_path).returncode == 0
    assert command("plot", "density", "si.out", "--hole", 0.1, 0.1, 0.1, cwd=tmp_path).returncode == 0
    for picture in (
        folder / "spectrum.png",
        *(tmp_path / f"{name}.png" for name in ("spectrum", "weights", "density")),
    ):
        assert picture.read_bytes().startswith(b"\x89PNG")
    lines = (tmp_path / "density.cube").read_text().splitlines()
    atoms = int(lines[2].split()[0])
    axes = np.loadtxt(lines[3:6])
    values = np.array(" ".join(lines[6 + atoms :]).split(), float)
    assert (atoms, len(values)) == (16, np.prod(axes[:, 0]))
    assert values.sum() * abs(np.linalg.det(axes[:, 1:])) == pytest.approx(1, rel=1e-4)


def test_measured_n_and_k_become_eps2(tmp_path):
    (tmp_path / "film.yml").write_text("DATA:\n  - type: tabulated nk\n    data: |\n      0.31 5 3\n      0.62 4 0.5\n")
    assert np.array(read_measured(tmp_path / "film.yml")) == pytest.approx(np.array([[2, 4], [4, 30]]), rel=1e-3)
    (tmp_path / "film.yml").write_text("tabulated nk\n0 5 3\n0.62 4 0.5\n")
    with pytest.raises(parbse.InputError, match="wavelength of 0"):
        read_measured(tmp_path / "film.yml")


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_only_on_a_terminal(monkeypatch, terminal):
    monkeypatch.setattr(monitor, "BAR_INTERVAL", 0)
    monkeypatch.setattr(monitor, "LINE_INTERVAL", 0)
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    shown = monitor.Monitor(stream)
    with shown.stage("fit"):
        shown.progress(0.5)
    assert "50%" in stream.getvalue() and "left" in stream.getvalue()
    assert ("\r" in stream.getvalue(), "\n" in stream.getvalue()) == (terminal, not terminal)
