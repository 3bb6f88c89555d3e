"""Degenerate levels that the window or the gap cuts, and k-grids that overweight the gap."""

import re

import numpy as np
import pytest
from helpers import exact, fault_input, qe_case, solve, spin_case, system_of
from support.harness import distance

from parbse import InputError
from parbse.input.reader import read_input
from parbse.parallel.communicator import Communicator
from parbse.workflow.pipeline import Pipeline
from parbse.workflow.stages.ground_state import ground_state_stage
from parbse.workflow.store import Store


def reported(result, pattern):
    """Return the number that the pattern's group matches in a warning, or None."""
    found = re.search(pattern, "\n".join(result.summary["warnings"]))
    return found and float(found[1])


def test_a_cut_level_has_its_splitting_and_its_anisotropy_told(tiny):
    result = exact(tiny, bands__valence=2)
    eps2 = [result.dielectric[label].imag for label in ("xx", "yy", "zz")]
    largest = max(distance(a, b) for a in eps2 for b in eps2)
    assert largest > 0.05
    assert reported(result, r"differs by ([\d.]+)%") == pytest.approx(100 * largest, rel=0.2)
    assert reported(result, r"split by ([\d.]+) meV") > 100
    for label, direction in (("yy", "y"), ("zz", "z")):  # each is solved for, and none is copied from x
        alone = exact(tiny, bands__valence=2, spectrum__directions=[direction])
        assert distance(result.dielectric[label], alone.dielectric[label]) < 1e-3
    assert reported(exact(tiny), r"split by ([\d.]+) meV") is None


def test_a_users_cut_triplet_is_split_by_what_the_warning_says(large_data):
    result = solve(fault_input(large_data, "cut_level"))
    assert reported(result, r"split by ([\d.]+) meV") == pytest.approx(254, abs=1)
    assert distance(result.dielectric["xx"].imag, result.dielectric["zz"].imag) > 0.05


@pytest.mark.parametrize("name", ["cut_level", "gamma_supercell"])
def test_the_default_window_cuts_no_level_that_matters(large_data, name):
    case = {"source": {"kind": "qe", "directory": fault_input(large_data, name).with_name("x.save")}}
    result = exact(case, screening__cutoff="0.8 Ha", excitons__count=6)
    assert not any("splits excitons" in text for text in result.summary["warnings"])
    assert (reported(result, r"split by ([\d.]+) meV") or 0) < 5


@pytest.mark.parametrize("table", [False, True])
def test_inverted_bands_are_refused_by_name(large_data, table):
    path = fault_input(large_data, "inverted_bands")
    with pytest.raises(InputError, match="band inversion"):
        system_of(path, **{"bands__energies": path.with_name("gw.csv")} if table else {})


def overweights(result):
    return any("overweights the smallest gap" in text for text in result.summary["warnings"])


def test_a_supercell_at_gamma_is_warned_of_its_dielectric_constant(large_data):
    result = solve(fault_input(large_data, "gamma_supercell"))
    assert overweights(result)
    assert any("more k-points in the DFT run" in text for text in result.summary["warnings"])


@pytest.mark.slow
def test_the_correction_at_small_q_covers_the_folded_bands_of_a_supercell(large_data):
    comm = Communicator()
    given = read_input(fault_input(large_data, "gamma_supercell"), {"kpoints.grid": [2, 2, 2]})
    table = Pipeline(ground_state_stage(given, comm), comm, Store(None, 0, False, comm)).response
    without_local_fields = 1 - 4 * np.pi * np.trace(table.optical.head_xx) / 3
    assert without_local_fields == pytest.approx(13.4, rel=0.15)


def test_only_a_grid_that_overweights_the_gap_is_warned_of(data):
    """Silicon's ε∞ is 13, and 2x2x2 points give four times that. Solid nitrogen's wide gap needs few points."""
    assert overweights(exact(qe_case(data, "plain")))
    assert not overweights(exact(qe_case(data, "plain"), screening__dielectric_constant=12))
    assert not overweights(exact(spin_case(data, "magnet")))
