"""The special points of the Brillouin zone, and the memory that a patch of it takes."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from parbse import InputError
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.grid import KGrid
from parbse.kpoints.patch import Patch
from parbse.kpoints.path import named_points

CUBIC = Lattice(10 * np.eye(3))
CELLS = [
    [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
    [[0, -1, 0], [1, 0, 0], [0, 0, 1]],
    [[1, 1, 0], [0, 1, 0], [0, 0, 1]],
    [[2, -1, 0], [-1, 1, 0], [0, 0, 1]],
    [[0, 0, 1], [0, 1, 0], [-1, 2, 0]],
]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("first", "second", "degrees", "corners"),
    [
        (7, 5, 75, {"H", "H1"}),
        (5, 7, 104, {"H", "H1"}),
        (9, 4, 50, {"H", "H1"}),
        (6, 6, 75, {"X", "A1"}),
        (6, 6, 140, {"X", "A1"}),
        (7, 5, 90, {"S"}),
        (5, 5, 120, {"K"}),
    ],
)
def test_a_sheets_special_points_are_the_corners_and_the_middles_of_the_zones_edges(
    cell, first, second, degrees, corners
):
    angle = np.radians(degrees)
    vectors = np.array([[first, 0, 0], [second * np.cos(angle), second * np.sin(angle), 0], [0, 0, 30]])
    lattice = Lattice(cell @ vectors @ Rotation.from_rotvec([0.4, -0.9, 0.7]).as_matrix())
    periodic = np.eye(3, dtype=int)[np.array(cell)[:, 2] == 0]
    points, _ = named_points(lattice, periodic)
    lattice_points = np.array(list(product(range(-8, 9), repeat=2))) @ periodic
    assert corners < set(points)
    for name, point in points.items():
        # Γ is among the nearest points of the reciprocal lattice: with one more on an edge, and more at a corner.
        distances = lattice.length(point - lattice_points)
        assert lattice.length(point) == pytest.approx(distances.min(), abs=1e-6), name
        nearest = np.count_nonzero(distances < distances.min() + 1e-6)
        assert min(nearest, 3) == (1 if name == "G" else 3 if name in corners else 2), name


@pytest.fixture
def peak_memory():
    """Give the function that returns the most bytes that were allocated during the test."""
    import scipy.fft  # noqa: F401  (so that its import is not counted)

    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


def test_a_patch_that_cannot_fit_is_refused_before_it_takes_memory(monkeypatch, peak_memory):
    monkeypatch.setattr("parbse.parallel.memory.headroom", lambda _: (8e9, "the test", False))
    with pytest.raises(InputError, match="Lower the patch's radius"):
        Patch.of(KGrid((2000, 2000, 2000)), CUBIC, Symmetry(), np.zeros(3), 0.04)
    assert peak_memory() < 1e6


@pytest.mark.parametrize(("shape", "radius"), [((2000, 2000, 2000), 0.008), ((1, 5000, 5000), 0.02)])
def test_a_patch_takes_little_more_memory_than_it_keeps(peak_memory, shape, radius):
    patch = Patch.of(KGrid(shape), CUBIC, Symmetry(), np.zeros(3), radius)
    steps = radius * 10 / (2 * np.pi) * shape[1]
    assert patch.size == pytest.approx(np.pi * steps**2 if 1 in shape else 4 / 3 * np.pi * steps**3, rel=0.01)
    assert peak_memory() < 150 * patch.size
    assert patch.box.difference_p.nbytes > (peak_memory() - 150 * patch.size) / 1.3


def test_patches_of_one_grid_are_equal_only_with_the_same_points():
    small, again, large = (Patch.of(KGrid((20, 20, 20)), CUBIC, Symmetry(), np.zeros(3), r) for r in (0.1, 0.1, 0.2))
    assert small == again and len({small, again, large, small.whole}) == 3
