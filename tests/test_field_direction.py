"""The limit at q -> 0 of a sheet or a chain, from tables whose field points in any direction."""

import numpy as np
import pytest
from helpers import exact, system_of

from parbse import InputError
from parbse.coulomb.bare import Coulomb
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.response.table import DielectricTable
from parbse.screening.limit import table_limit
from parbse.screening.released import limit_was_corrected
from parbse.screening.table_grid import TableGrid

SHEET = Coulomb.slab(Lattice(np.diag([9.0, 9.0, 20.0])))
CHAIN = Coulomb(Lattice(np.diag([9.0, 14.0, 15.0])), np.array([[1, 0, 0]]))
ALPHA = np.diag([0.1, 0.1, 0.06])  # of the cell, without local fields
LEANING = np.array([[0.1, 0, 0.04], [0, 0.1, 0], [0.04, 0, 0.06]])


def table_of(coulomb, direction, cut_off, radius=1.1, alpha_xx=ALPHA):
    """Return the table of a dielectric that is uniform along the material, and a Gaussian across it.

    Its response is χ₀(Q, Q') = -Q·α·Q' w(Q - Q'). A field along it meets no local fields, so α₀ is α itself.
    """
    lattice = coulomb.lattice
    vectors = lattice.sphere(radius)
    own = coulomb if cut_off else Coulomb(lattice)
    qpoints = lattice.shortest(KGrid(tuple(np.where(coulomb.periodic.any(axis=0), 4, 1))).points)
    approach = 1e-5 * np.array(direction) @ np.linalg.inv(lattice.reciprocal)
    difference = (vectors[:, None] - vectors) @ lattice.reciprocal
    profile = np.exp(-np.sum(difference**2, axis=-1) / 2 + 1j * difference @ (0.7, -1.3, 2.1))
    profile *= np.linalg.norm(difference @ coulomb.projector, axis=-1) < 1e-9

    def read(index):
        q = vectors + (qpoints[index] if index else approach)
        weighted = np.sqrt(own(q))[:, None] * (q @ lattice.reciprocal)
        return vectors, np.linalg.inv(np.eye(len(q)) + weighted @ alpha_xx @ weighted.T * profile)

    table = DielectricTable("model", qpoints, vectors, read, Symmetry(), own, approach)
    return TableGrid(table, coulomb)


def limit_of(coulomb, direction, cut_off, radius=1.1, alpha_xx=ALPHA):
    return table_limit(table_of(coulomb, direction, cut_off, radius, alpha_xx), True, lambda: 1.2 * alpha_xx)


@pytest.mark.parametrize(("coulomb", "cut_off"), [(SHEET, True), (SHEET, False), (CHAIN, False)])
@pytest.mark.parametrize("direction", [(1, 0, 0), (1, 1, 1), (-2, 0.5, 1), (1, 0, -1)])
def test_the_limit_does_not_depend_on_the_direction_of_the_field(coulomb, cut_off, direction):
    limit = limit_of(coulomb, direction, cut_off)
    assert limit.tensor[0, 0] == pytest.approx(ALPHA[0, 0], rel=0.01)
    assert not limit.warnings


@pytest.mark.parametrize("cut_off", [True, False])
@pytest.mark.parametrize(("direction", "radius"), [((0, 0, 1), 1.1), ((1, 0, 5), 1.1), ((1, 1, 1), 0.1)])
def test_a_field_whose_part_across_cannot_be_removed_is_refused(cut_off, direction, radius):
    with pytest.raises(InputError, match="field is tilted out of the sheet"):
        limit_of(SHEET, direction, cut_off, radius)


def test_a_steep_field_gets_a_warning():
    assert "so steeply" in limit_of(SHEET, (1, 0, 2.8), True).warnings[0]


@pytest.mark.parametrize("coulomb", [SHEET, CHAIN])
def test_a_tilted_field_gets_a_warning_where_the_responses_along_and_across_mix(coulomb):
    assert "low symmetry" in limit_of(coulomb, (1, 0.3, 0.5), False, alpha_xx=LEANING).warnings[0]
    assert not any("tilted" in text for text in limit_of(coulomb, (1, 0, 0), False, alpha_xx=LEANING).warnings)


def test_yambos_field_along_a_diagonal_gives_the_exciton_of_one_in_the_plane(large_data):
    folder = large_data / "faults" / "qe" / "slab_direction"
    tilted, in_plane = (
        exact(folder / "input.toml", source__screening=folder / "yambo" / name).excitons.energy[0]
        for name in ("xyz", "x")
    )
    assert tilted == pytest.approx(in_plane, abs=0.002)
    assert tilted == pytest.approx(4.987, abs=0.002)


@pytest.mark.parametrize(
    ("coulomb", "direction", "cut_off", "alpha_xx", "corrected"),
    [
        (SHEET, (1, 1, 1), True, ALPHA, True),
        (SHEET, (1, 1, 0), True, ALPHA, False),
        (SHEET, (1, 1, 1), False, ALPHA, False),
        (SHEET, (1, 0, 0), False, ALPHA, False),
        (SHEET, (1, 0, 0), True, LEANING, False),
        (SHEET, (1, 0, 0), False, LEANING, True),
        (CHAIN, (1, 1, 1), False, ALPHA, False),
        (CHAIN, (1, 0, 0), False, LEANING, True),
    ],
)
def test_the_tables_that_the_first_release_misread_are_recognised(coulomb, direction, cut_off, alpha_xx, corrected):
    assert limit_was_corrected(table_of(coulomb, direction, cut_off, alpha_xx=alpha_xx)) == corrected


@pytest.mark.parametrize(("name", "corrected"), [("xyz", True), ("x", False)])
def test_of_yambos_two_tables_only_the_tilted_one_was_misread(large_data, name, corrected):
    folder = large_data / "faults" / "qe" / "slab_direction"
    system = system_of(folder / "input.toml", source__screening=folder / "yambo" / name)
    assert limit_was_corrected(TableGrid(system.problem.screening, system.interaction.coulomb)) == corrected
