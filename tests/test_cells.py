"""Vacuum and cutoffs, and that nothing depends on how a crystal is set in its cell."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SAME, TURN, converted, exact, fault, recast, solve, system_of, write_problem

from parbse import InputError
from parbse.coulomb.bare import Coulomb
from parbse.coulomb.truncation import choose_coulomb
from parbse.crystal.lattice import Lattice
from parbse.crystal.vacuum import Material
from parbse.kpoints.grid import KGrid
from parbse.units import HARTREE

HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("finer sheet", {"origin": (0.21, -0.4, 0.37)}),
        ("finer sheet", {"cell": [[0, 0, 1], [0, 1, 0], [1, 0, 0]], "turn": TURN}),
        pytest.param("finer sheet", {"cell": [[2, 1, 0], [3, 2, 0], [0, 0, 1]], "turn": -TURN}, marks=pytest.mark.slow),
        pytest.param(
            "finer sheet", {"cell": [[1, 0, 1], [0, 1, 0], [0, 0, 1]], "origin": (0, 0, 0.5)}, marks=pytest.mark.slow
        ),
        ("chain", {"origin": (0.3, 0.5, 0.98), "turn": TURN}),
        ("chain", {"cell": [[0, 1, 2], [1, 0, 0], [0, 1, 1]], "turn": -TURN}),
    ],
)
def test_a_sheet_or_chain_is_the_same_in_any_cell(data, tmp_path, name, change):
    case = converted(fault(data, name), tmp_path / "problem.h5")
    before = exact(case, excitons__count=4)
    recast(tmp_path / "problem.h5", **change)
    after = exact(case, excitons__count=4)
    assert after.excitons.energy == pytest.approx(before.excitons.energy, abs=2e-4)
    assert sum(after.dielectric.values()) == pytest.approx(sum(before.dielectric.values()), rel=0.005)


@pytest.mark.parametrize(
    "change",
    [
        {"cell": [[1, 0, 0], [2, 1, 0], [1, -1, 1]], "origin": (0.13, -0.31, 0.22)},
        {"cell": [[0, 1, 0], [1, 0, 0], [1, 1, 1]], "turn": TURN},
    ],
)
def test_a_bulk_crystal_is_the_same_in_any_cell(data, tmp_path, change):
    case = converted(fault(data, "strained"), tmp_path / "problem.h5")
    quick = {"isdf__points": {"vv": 72, "cc": 40, "vc": 56}, "spectrum__lanczos_steps": 2, "excitons__count": 3}
    before = solve(case, **quick)
    recast(tmp_path / "problem.h5", **change)
    after = solve(case, **quick)
    turn = change.get("turn", SAME)
    assert after.excitons.energy == pytest.approx(before.excitons.energy, abs=5e-4)
    assert after.summary["dielectric_tensor"] == pytest.approx(
        turn @ before.summary["dielectric_tensor"] @ turn.T, abs=0.01
    )


def ring(count, radius, cell):
    angle = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]) @ np.linalg.inv(cell)


@pytest.mark.parametrize(
    ("cell", "positions", "periodic"),
    [
        (HEXAGONAL * (4.7, 4.7, 12.7), [[0, 0, 0.25], [0, 0, 0.75]], SAME),  # graphite's spacing
        (5.8 * (1 - SAME), [[0, 0, 0]], SAME),  # solid xenon
        (HEXAGONAL * (6, 6, 25), [[0, 0, 0], [1 / 3, 2 / 3, 0.12], [1 / 3, 2 / 3, 0.88]], SAME[:2]),
        (HEXAGONAL * (18, 18, 4.7), ring(12, 4, HEXAGONAL * (18, 18, 4.7)), SAME[2:]),  # a tube, with no empty plane
        ([[20, 0, 0], [20, 5, 0], [0, 0, 20]], [[0.9, 0.3, 0.5]], [[1, -1, 0]]),
        (30 * SAME, ring(20, 6, 30 * SAME), SAME[:0]),
    ],
)
def test_vacuum_is_recognised(cell, positions, periodic):
    lattice = Lattice(np.array(cell, float), np.array(positions, float) % 1)
    found = Material.of_atoms(lattice).periodic
    assert Coulomb(lattice, found).same_as(Coulomb(lattice, np.array(periodic)))


def gaussian_crystal(path, cell, shape, exponent=0.25, atoms=((0, 0, 0),)):
    """Write a problem with an s and a p orbital on each site, no hopping, and a table that screens nothing."""
    lattice = Lattice(np.array(cell, float))
    grid = KGrid(shape)
    kpoints = lattice.shortest(grid.points)
    vectors = lattice.sphere(3.4)
    table = lattice.sphere(2.4)
    q = (kpoints[:, None] + vectors) @ lattice.reciprocal
    coefficients = (
        np.stack([1 + 0j * q[..., 2], 1j * q[..., 2]], axis=1)
        * np.exp(-np.sum(q * q, axis=-1) / (4 * exponent))[:, None]
    )
    coefficients /= np.linalg.norm(coefficients, axis=2, keepdims=True)
    return write_problem(
        path,
        crystal={"lattice": lattice.vectors} | ({"positions": atoms} if atoms else {}),
        orbitals={"grid": shape, "kpoints": kpoints, "energies": [[0, 1]] * grid.size, "occupied": 1}
        | {"gvectors": vectors, "coefficients": coefficients},
        screening={
            "qpoints": kpoints,
            "gvectors": table,
            "inverse_dielectric": [np.eye(len(table), dtype="f")] * grid.size,
        },
    )


@pytest.mark.parametrize(
    ("cell", "shape", "atoms", "overrides", "truncation"),
    [
        (np.diag([8.9, 8.9, 15]), (4, 4, 1), [[0, 0, 0]], {"screening__length": "1e-6 bohr"}, "slab"),
        (HEXAGONAL * (15, 15, 8.9), (1, 1, 6), None, {"screening__dielectric_constant": 1 + 1e-6}, "wire"),
        (np.diag([14, 8.9, 16]), (1, 5, 1), [[0, 0, 0]], {"screening__dielectric_constant": 1 + 1e-6}, "wire"),
        (np.diag([14, 15, 16]), (1, 1, 1), None, {}, "box"),
        (11 * (1 - SAME), (1, 1, 1), [[0, 0, 0]], {}, "box"),
    ],
)
def test_an_isolated_pair_feels_the_coulomb_integral(tmp_path, cell, shape, atoms, overrides, truncation):
    case = gaussian_crystal(tmp_path / "model.h5", cell, shape, atoms=atoms)
    result = exact(case, kernel__interaction="triplet", excitons__count=1, spectrum__lanczos_steps=1, **overrides)
    assert result.summary["truncation"] == truncation
    assert result.excitons.binding_energy[0] / HARTREE == pytest.approx(5 / 3 * np.sqrt(0.25 / np.pi), rel=0.003)


@pytest.mark.parametrize(
    ("cell", "shape", "atoms", "overrides", "phrase"),
    [
        ([[6, 0, 0], [0, 6, 0], [2, 0, 12]], (2, 2, 1), [[0, 0, 0]], {}, "perpendicular"),
        (np.diag([6, 6, 22]), (2, 2, 1), [[0, 0, 0], [0, 0, 0.27], [0, 0, 0.54]], {}, "Add at least 8 bohr of vacuum"),
        (np.diag([6, 6, 12]), (2, 2, 2), [[0, 0, 0]], {"kernel__truncation": "slab"}, "one k-point across"),
        (np.diag([6, 6, 12]), (2, 2, 1), [[0, 0, 0]], {"screening__model": "bulk"}, "holds a sheet"),
    ],
)
def test_cells_that_a_cutoff_cannot_serve_are_refused(tmp_path, cell, shape, atoms, overrides, phrase):
    with pytest.raises(InputError, match=phrase):
        system_of(gaussian_crystal(tmp_path / "model.h5", cell, shape, atoms=atoms), **overrides)


def test_k_points_across_the_vacuum_get_a_warning(tmp_path):
    case = gaussian_crystal(tmp_path / "model.h5", np.diag([8.9, 8.9, 14]), (2, 2, 2))
    summary = solve(case, kernel__interaction="independent").summary
    assert summary["truncation"] == "none"
    assert any("several points across that vacuum" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("name", "shift", "remedy"),
    [
        ("sheet", (0.5, 0.5, 0.5), "[0.5, 0.5, 0]"),
        ("sheet", (0.5, 0.5, 0), None),
        ("chain", (0, 0.25, 0), "[0, 0, 0]"),
        ("chain", (0.5, 0, 0), None),
    ],
)
def test_a_shift_across_the_vacuum_gets_a_warning(data, name, shift, remedy):
    crystal = system_of(fault(data, name)).problem
    _, warnings = choose_coulomb(replace(crystal, grid=KGrid(crystal.grid.shape, shift)), None, None)
    remedies = [warning.rpartition(" = ")[2] for warning in warnings if "across the vacuum" in warning]
    assert remedies == ([f"{remedy}."] if remedy else [])


def test_a_shift_across_the_vacuum_is_named_where_it_cannot_be_computed(data):
    with pytest.raises(InputError, match=r"across the vacuum.*shift = \[0.5, 0.5, 0\]"):
        system_of(fault(data, "finer sheet"), kpoints__grid=[6, 6, 1], kpoints__shift=[0.5, 0.5, 0.5])


def test_a_molecules_interaction_on_many_vectors_is_that_on_few():
    """Many vectors share their factors along each axis, and few are summed one by one."""
    lattice = Lattice(np.array([[9.0, 0.5, 0], [1, 10, 0.7], [-2, 0.3, 11]]))
    coulomb = Coulomb(lattice, np.zeros((0, 3), int))
    vectors_gx = lattice.sphere(3.0)
    few_g = np.random.default_rng(0).choice(len(vectors_gx), 30, replace=False)
    nudged_gx = vectors_gx[few_g] + 1e-9 * np.random.default_rng(1).standard_normal((30, 3))
    assert coulomb(vectors_gx)[few_g] == pytest.approx(coulomb(nudged_gx), rel=1e-5, abs=1e-7)
