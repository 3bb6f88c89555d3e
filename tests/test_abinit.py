"""The ABINIT source: against ABINIT's own BSE, and with files as users bring them."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import exact, solve, system_of
from scipy.io import netcdf_file
from support.harness import errors, peaks
from support.references import abinit_reference

from parbse import InputError
from parbse.parallel.communicator import Communicator
from parbse.units import HARTREE


@pytest.mark.parametrize(
    ("case", "kernel", "millielectronvolts", "percent"),
    [
        ("silicon", "tda", 1.5, 0.5),
        ("silicon", "tda_nonlocal", 1.5, 0.5),
        ("silicon", "triplet", 1.5, 0.5),
        ("silicon", "exchange_only", 1.5, 0.5),
        ("silicon", "coupled", 1.5, 0.5),
        ("gaas", "tda", 1.5, 0.5),
        ("gaas", "coupled", 1.5, 0.5),
        ("hbn", "tda", 2.5, 0.7),
        ("diamond4", "tda", 5, 2),
    ],
)
def test_matches_the_reference(data, case, kernel, millielectronvolts, percent):
    reference = abinit_reference(data / case, kernel)
    energy, spectrum = reference.errors(solve(reference.input, isdf__tolerance=0.001))
    assert energy < millielectronvolts
    assert spectrum < percent


@pytest.mark.parametrize("case", ["silicon", "gaas"])
def test_a_run_without_excitons_keeps_its_peaks_within_the_tolerance(data, case):
    reference = abinit_reference(data / case, "tda")
    result = solve(reference.input, excitons__count=0)
    for label, eps2 in reference.eps2.items():
        assert peaks(result.energy, result.dielectric[label].imag) == pytest.approx(
            peaks(result.energy, eps2), abs=0.005
        )


def test_dense_reference_matches_abinit_closely(data):
    reference = abinit_reference(data / "gaas", "coupled")
    result = exact(reference.input)
    energy, spectrum = reference.errors(result)
    assert energy < 0.05
    assert spectrum < 0.05
    eps1 = np.loadtxt(data / "gaas" / "eps_coupled.csv", delimiter=",", skiprows=1)[:, 1]
    assert result.dielectric["xx"].real == pytest.approx(eps1, abs=0.05)


@pytest.mark.parametrize("case", ["silicon", "gaas"])
def test_head_shift_is_near_abinits(data, case):
    tables = abinit_reference(data / case, "tda").input
    assert system_of(tables).interaction.head_shift * HARTREE == pytest.approx(tables["kernel"]["head_shift"], rel=0.15)


@pytest.mark.parametrize(
    ("folder", "variant", "plain"),
    [
        ("variants", "half_sphere", "plain"),
        ("runs", "full_zone", "plain"),
        ("runs", "smearing", "plain"),
        ("runs", "half_shift", "half_shift_full_zone"),
    ],
)
def test_other_storage_gives_the_same_result(data, tiny, folder, variant, plain):
    files = [data / folder / f"{name}_WFK.nc" for name in (variant, plain)]
    results = [exact(tiny, source__wavefunctions=file, source__screening=data / folder / "SCR.nc") for file in files]
    energy, spectrum = errors(*results)
    assert energy < 0.1
    assert spectrum < 0.05


def test_the_static_one_of_several_frequencies_is_used(data, tiny):
    several, static = (
        system_of(tiny, source__screening=data / "runs" / name) for name in ("frequencies_SCR.nc", "SCR.nc")
    )
    assert several.interaction.read(1)[1] == pytest.approx(static.interaction.read(1)[1], abs=1e-3)


def test_netcdf4_orbitals_read_like_classic_ones(tiny, tmp_path):
    with netcdf_file(tiny["source"]["wavefunctions"], mmap=False) as old, h5py.File(tmp_path / "WFK.nc", "w") as new:
        new.update({name: variable.data for name, variable in old.variables.items()})
    assert errors(exact(tiny, source__wavefunctions=tmp_path / "WFK.nc"), exact(tiny)) == pytest.approx(
        (0, 0), abs=1e-6
    )


def test_velocities_are_unfolded_with_their_orbitals(data, tiny):
    """The non-local part rescales the dipoles a little. Phases that disagree would reshape the spectrum."""
    files = [data / "runs" / f"{axis}_EVK.nc" for axis in (3, 1, 2)]
    velocity, momentum = (system_of(tiny, source__velocities=chosen) for chosen in (files, []))

    first, second = (system.orbitals.dipoles(Communicator()).reshape(3, 8, -1) for system in (velocity, momentum))
    cosine = (
        np.sum(first.conj() * second, axis=(0, 2)).real
        / np.linalg.norm(first, axis=(0, 2))
        / np.linalg.norm(second, axis=(0, 2))
    )
    assert np.all((cosine > 0.98) & (cosine < 1 - 1e-6))


@pytest.mark.parametrize(
    ("key", "file", "phrase"),
    [
        ("wavefunctions", "variants/fortran_binary_WFK", "Fortran binary"),
        ("wavefunctions", "variants/four_shifts_WFK.nc", "nshiftk"),
        ("wavefunctions", "variants/paw_WFK.nc", "PAW"),
        ("wavefunctions", "runs/unconverged_WFK.nc", "not converged"),
        ("wavefunctions", "runs/wide_buffer_WFK.nc", "not converged"),
        ("wavefunctions", "runs/SCR.nc", "is ABINIT's SCR file"),
        ("wavefunctions", "runs/1_EVK.nc", "is ABINIT's EVK file"),
        ("wavefunctions", "runs/missing.nc", "No such file"),
        ("wavefunctions", "gaas/reference.json", "neither a netCDF"),
        ("screening", "runs/plain_WFK.nc", "is ABINIT's WFK file"),
        ("screening", "gaas/SCR.nc", "different crystals"),
    ],
)
def test_files_are_refused_by_name(data, tiny, key, file, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(tiny, **{f"source__{key}": data / file})


@pytest.mark.parametrize("name", ["odd_metal_WFK.nc", "even_metal_WFK.nc"])
def test_metals_are_refused(data, name):
    with pytest.raises(InputError, match="metal"):
        solve({"source": {"kind": "abinit", "wavefunctions": data / "runs" / name}}, kernel__interaction="rpa")


@pytest.mark.parametrize(
    ("wavefunctions", "velocities", "phrase"),
    [
        ("runs/rerun_WFK.nc", ["runs/1", "runs/2", "runs/3"], "different runs"),
        ("runs/plain_WFK.nc", ["silicon/1", "silicon/2", "silicon/3"], "different runs"),
        ("runs/plain_WFK.nc", ["runs/1", "runs/2", "runs/2"], "one for each direction"),
    ],
)
def test_velocities_of_another_run_are_refused(data, tiny, wavefunctions, velocities, phrase):
    files = [data / f"{name}_EVK.nc" for name in velocities]
    with pytest.raises(InputError, match=phrase):
        solve(tiny, source__wavefunctions=data / wavefunctions, source__velocities=files)


@pytest.mark.parametrize(
    ("overrides", "phrase"),
    [
        ({"bands__valence": 5}, "4 occupied bands"),
        ({"bands__conduction": 7}, "6 empty bands"),
        ({"bands__conduction": 5}, "buffer that was not converged"),
    ],
)
def test_too_many_bands_are_refused(tiny, overrides, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(tiny, **overrides)


def test_the_default_buffer_of_spinors_is_four_bands(data):
    source = {"kind": "abinit", "wavefunctions": data / "variants" / "spinor_WFK.nc"}  # 8 of its 16 bands are empty
    case = {"source": source, "screening": {"dielectric_constant": 12, "cutoff": "2 Ha"}}
    with pytest.raises(InputError, match="buffer that was not converged"):
        system_of(case, bands__conduction=6)
    assert system_of(case, bands__conduction=4).problem.states.unconverged == 4
    assert system_of(case, bands__conduction=6, source__buffer_bands=2).problem.states.unconverged == 2


@pytest.mark.parametrize("key", ["wavefunctions", "screening"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.98])
def test_truncated_files_are_refused(tiny, tmp_path, key, share):
    content = tiny["source"][key].read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"truncated|empty"):
        solve(tiny, **{f"source__{key}": tmp_path / "cut.nc"})


@pytest.mark.parametrize(
    ("array", "index", "value"),
    [
        ("coefficients_of_wavefunctions", (0, 2, 3, 0, 5, 0), np.nan),
        ("coefficients_of_wavefunctions", (0, 2), 0.0),
        ("coefficients_of_wavefunctions", (0, 1, 2), 9.97e36),
        ("eigenvalues", (0, 1, 4), np.nan),
        ("primitive_vectors", (0, 0), np.nan),
    ],
)
def test_damaged_orbitals_are_refused(tiny, tmp_path, array, index, value):
    copy = shutil.copy(tiny["source"]["wavefunctions"], tmp_path)
    with netcdf_file(copy, "a", mmap=False) as file:
        file.variables[array][index] = value
    with pytest.raises(InputError, match="damaged"):
        solve(tiny, source__wavefunctions=copy)


@pytest.mark.parametrize(("array", "value", "phrase"), [("gwgamma", 1, "gwgamma 0"), ("gw_icutcoul", 1, "Coulomb")])
def test_other_kinds_of_screening_are_refused(tiny, tmp_path, array, value, phrase):
    screening = shutil.copy(tiny["source"]["screening"], tmp_path)
    with h5py.File(screening, "a") as file:
        file[array][()] = value
    with pytest.raises(InputError, match=phrase):
        solve(tiny, source__screening=screening)


def test_nans_in_the_screening_and_the_velocities_are_refused(data, tiny, tmp_path):
    screening, velocity = (shutil.copy(data / "runs" / name, tmp_path) for name in ("SCR.nc", "3_EVK.nc"))
    with h5py.File(screening, "a") as scr, h5py.File(velocity, "a") as evk:
        scr["inverse_dielectric_function"][2, 0, 0, 0, 3, 4, 0] = np.nan
        evk["h1_matrix_elements"][0, 1, 3, 4, 0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        solve(tiny, source__screening=screening)
    with pytest.raises(InputError, match="NaN"):
        solve(tiny, source__velocities=[data / "runs" / "1_EVK.nc", data / "runs" / "2_EVK.nc", velocity])
