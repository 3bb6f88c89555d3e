"""Files that ABINIT 10 wrote, against its own output and against pw.x on the same crystal and GTH potential."""

import numpy as np
import pytest
from helpers import exact, solve, system_of
from support.harness import errors

from parbse import InputError
from parbse.sources.abinit.wavefunctions import read_abinit
from parbse.sources.qe.save import read_save


@pytest.fixture
def silicon(data, tiny):
    folder = data / "abinit10"
    files = {"wavefunctions": folder / "WFK.nc", "screening": folder / "SCR.nc"}
    return tiny | {"source": {"kind": "abinit", "velocities": [folder / f"{i}_EVK.nc" for i in "123"]} | files}


def test_the_result_is_that_of_pws_orbitals(data, silicon):
    from_pw = silicon | {"source": {"kind": "qe", "directory": data / "qe7" / "gth.save"}}
    overrides = {"screening__model": "bulk", "screening__dielectric_constant": 12, "screening__cutoff": "2 Ha"}
    del silicon["source"]["screening"]
    energy, spectrum = errors(exact(silicon, **overrides), exact(from_pw, **overrides))
    assert energy < 1
    assert spectrum < 0.5


def test_the_velocities_are_those_of_the_gth_projectors(data, silicon):
    """Their squares are summed over whole levels, so that the gauge drops out.

    Γ is left out. There ABINIT's velocity from the lowest band jumps away from its own limit k -> 0.
    """
    source = silicon["source"]
    abinit = read_abinit(source["wavefunctions"], source["velocities"], None).states
    pw = read_save(data / "qe7" / "gth.save", 0).states
    strengths = [[np.sum(np.abs(states.velocities(k, slice(0, 8))) ** 2) for k in (1, 2)] for states in (abinit, pw)]
    assert strengths[1] == pytest.approx(strengths[0], rel=1e-4)


def test_the_screening_has_the_constant_that_abinit_prints(silicon):
    table = system_of(silicon).problem.screening
    assert 1 / table.read(0)[1][0, 0].real == pytest.approx(79.5491, abs=1e-3)


def test_the_screening_is_that_of_parbses_rpa(silicon):
    overrides = {"kernel__head_shift": 0.2}
    from_file = exact(silicon, **overrides)
    del silicon["source"]["screening"]
    own = exact(silicon, **overrides, screening__model="rpa", screening__bands=14, screening__cutoff="2 Ha")
    energy, spectrum = errors(from_file, own)
    assert energy < 2
    assert spectrum < 1


@pytest.mark.parametrize(("name", "phrase"), [("quasi_fermi", "occopt 9"), ("from_input", "occ puts")])
def test_excited_occupations_are_refused(data, name, phrase):
    with pytest.raises(InputError, match=f"excited state: {phrase}"):
        solve({"source": {"kind": "abinit", "wavefunctions": data / "abinit10" / f"{name}_WFK.nc"}})
