"""W̃ from matrices that are kept at the table's points, against W̃ from the whole W at every fine q."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import fault, qe_case, solve
from support.harness import ROOT

from parbse.hamiltonian import direct
from parbse.hamiltonian.interpolated_pairs import InterpolatedPairs
from parbse.screening.interpolation import DielectricInterpolation

FIXED = {
    "isdf__points": {"vv": 12, "cc": 12, "vc": 8},
    "excitons__count": 3,
    "excitons__residual": 1e-4,
    "spectrum__lanczos_steps": 2,
    "spectrum__directions": ["x"],
}
SILICON = {
    "source": {"kind": "hdf5", "file": ROOT / "examples" / "silicon.h5"},
    "bands": {"valence": 3, "conduction": 3},
    "screening": {"cutoff": "2 Ha"},
}


@pytest.fixture
def cases(data):
    sheet = fault(data, "finer sheet")
    patch = {"centre": [0, 0, 0], "radius": "0.15 1/bohr"}
    return {
        "sheet": sheet,
        "lower cutoff": sheet | {"screening": {"cutoff": "0.7 Ha"}},
        "coupled": sheet | {"kernel": {"coupling": True}},
        "triclinic": qe_case(data, "triclinic") | {"kpoints": {"grid": [5, 4, 3]}},
        "patch": SILICON | {"kpoints": {"grid": [16] * 3, "patch": patch}},
    }


@pytest.mark.parametrize(
    "name",
    [
        "sheet",
        "lower cutoff",
        "coupled",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("triclinic", "patch")),
    ],
)
def test_both_forms_give_the_excitons_of_the_whole_matrices(cases, name, monkeypatch):
    energies = {}
    seen = []
    for all_near in (None, False, True):

        def form(interaction, *_, all_near=all_near):
            seen.append(interaction)
            return None if all_near is None else replace(interaction.short_range, all_near=all_near)

        monkeypatch.setattr(direct, "quickest_form", form)
        energies[all_near] = solve(cases[name], **FIXED).excitons.energy
    assert seen[-1].lowered == (name == "lower cutoff")
    assert energies[False] == pytest.approx(energies[None], abs=3e-4)
    assert energies[True] == pytest.approx(energies[None], abs=3e-4)
    assert not np.array_equal(energies[False], energies[None])


def counted(monkeypatch, owner, name):
    """The list of the arguments that a method will be called with."""
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self, argument: calls.append(argument) or original(self, argument))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize(("tolerance", "expected"), [(0.05, True), (0.0009, False)])
def test_a_fine_grid_takes_no_whole_matrix_for_each_q_unless_the_tolerance_is_tight(monkeypatch, tolerance, expected):
    whole = counted(monkeypatch, DielectricInterpolation, "screened")
    batches = counted(monkeypatch, InterpolatedPairs, "__call__")
    case = SILICON | {"kpoints": {"grid": [17] * 3}, "bands": {"valence": 4, "conduction": 4}}
    solve(case, isdf__tolerance=tolerance, excitons__count=0, spectrum__lanczos_steps=1, screening__cutoff="1 Ha")
    assert bool(batches) == expected
    assert (len(whole) < 165) == expected  # the irreducible points of 17³
