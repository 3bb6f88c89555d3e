"""Yambo's databases, and parbse's screening against Yambo's. The runs are in $PARBSE_DATA."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import converted, exact, qe_case, solve, system_of
from support.references import screening_differences, yambo_reference

from parbse import InputError
from parbse.sources.yambo.screening import static_matrix_is_not_first


@pytest.fixture
def si(large_data):
    return large_data / "qe" / "si"


@pytest.fixture
def copy(si, tmp_path):
    """Return an input whose databases are copies, which a test may damage."""
    shutil.copytree(si / "yambo", tmp_path / "yambo", copy_function=shutil.copyfile)
    for folder in tmp_path.rglob("*/"):
        folder.chmod(0o755)
    case = yambo_reference(si, "singlet_qp").input
    case["source"]["screening"] = tmp_path / "yambo/screen"
    case["bands"]["energies"] = tmp_path / "yambo/gw/ndb.QP"
    return case


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crystal", "run", "screening", "millielectronvolts"),
    [("si", "singlet_qp", "screen", 1), ("si", "singlet", None, 1), ("hbn", "singlet", "screen", 3)],
)
def test_matches_yambos_dense_solver(large_data, crystal, run, screening, millielectronvolts):
    reference = yambo_reference(large_data / "qe" / crystal, run, screening, "qe" if screening else "qe_full_symmetry")
    energy, spectrum = reference.errors(exact(reference.input))
    assert energy < millielectronvolts
    assert spectrum < 0.5


@pytest.mark.parametrize(("crystal", "screening"), [("si", "screen"), ("hbn", "screen")])
def test_our_screening_is_yambos(large_data, crystal, screening):
    assert max(screening_differences(large_data / "qe" / crystal, screening)) < 2e-4


def test_every_way_to_a_sheets_screening_length_agrees(large_data):
    def system(name):
        case = yambo_reference(large_data / "qe" / "hbn", "singlet", name).input
        del case["kernel"]
        return system_of(case)

    for found in map(system, ("screen", "screen_rim", "screen_nocut")):
        assert 1 + 4 * np.pi * found.interaction.limit.tensor[0, 0] == pytest.approx(2.20206, rel=0.004)
        assert found.interaction.coulomb.truncation == "slab"


def test_a_plasmon_pole_database_gives_its_static_part(copy):
    before = system_of(copy).interaction.read(3)[1]
    folder = copy["source"]["screening"]
    for path in list(folder.iterdir()):
        with h5py.File(path.rename(folder / path.name.replace("em1s", "pp")), "a") as file:
            for name in [name for name in file if name.startswith("X_Q")]:
                static = file.pop(name)[()]
                file[name] = np.concatenate([static, static / 2])
    assert system_of(copy).interaction.read(3)[1] == pytest.approx(before)


def test_conversion_keeps_the_databases(copy, tmp_path):
    kept = system_of({"source": converted(copy, tmp_path / "problem.h5")["source"]})
    original = system_of(copy)
    assert kept.energies_kn == pytest.approx(original.energies_kn)
    assert kept.interaction.head == pytest.approx(original.interaction.head, rel=1e-5)


@pytest.mark.parametrize(
    ("file", "name", "change", "phrase"),
    [
        ("screen/ndb.em1s", "SERIAL_NUMBER", lambda old: old + 1, "serial numbers"),
        ("gw/ndb.QP", "SERIAL_NUMBER", lambda old: old + 1, "serial numbers"),
        ("SAVE/ns.db1", "EIGENVALUES", lambda old: 1.02 * old, "band energies differ"),
        ("gw/ndb.QP", "QP_Eo", lambda old: 1.02 * old, "band energies differ"),
        ("SAVE/ns.db1", "ATOM_POS", lambda old: 1.01 * old, "atomic positions"),
        ("screen/ndb.em1s", "SPIN_VARS", lambda old: old * (1, 2), "treatment of spin"),
        ("screen/ndb.em1s", "CUTOFF", lambda _: np.frombuffer(b"box z".ljust(100), "S1"), "box z"),
        ("screen/ndb.em1s_fragment_2", "X_Q_2", lambda old: 9.97e36 + 0 * old, "unwritten"),
        ("screen/ndb.em1s_fragment_1", "FREQ_sec_iq1", lambda old: old + np.array([0.05, 0]), "no static screening"),
        ("screen/ndb.em1s_fragment_3", "FREQ_sec_iq3", lambda old: old + np.array([0, 0.05]), "no static screening"),
        ("screen/ndb.em1s_fragment_8", None, None, "lacks ndb.em1s_fragment_8"),
        ("SAVE/ns.db1", None, None, "which has its units"),
    ],
)
def test_databases_are_refused_by_name(copy, tmp_path, file, name, change, phrase):
    if name is None:
        (tmp_path / "yambo" / file).unlink()
    else:
        with h5py.File(tmp_path / "yambo" / file, "a") as database:
            database[name] = change(database.pop(name)[()])
    with pytest.raises(InputError, match=phrase):
        solve(copy)


def test_another_crystal_or_ground_state_is_refused(data, large_data, si):
    with pytest.raises(InputError, match="different crystals"):
        solve(yambo_reference(si, "singlet").input, source__screening=large_data / "qe/hbn/yambo/screen")
    with pytest.raises(InputError, match="different runs"):  # silicon in the same cell, from another pseudopotential
        solve(qe_case(data, "plain"), source__screening=si / "yambo" / "screen")


def test_a_dynamic_database_without_zero_frequency_is_refused(large_data):
    with pytest.raises(InputError, match=r"no static screening: its lowest frequency is 1\.5 eV"):
        system_of(large_data / "faults/qe/yambo_em1d/input.toml")


def test_a_dynamic_database_gives_its_zero_frequency_wherever_that_is(copy):
    before = system_of(copy).interaction.read(3)[1]
    folder = copy["source"]["screening"]
    assert not static_matrix_is_not_first(system_of(copy).problem.screening_files)
    for path in list(folder.glob("ndb.em1s*")):
        with h5py.File(path.rename(folder / path.name.replace("em1s", "em1d")), "a") as file:
            for name in list(file):
                if name.startswith("X_Q"):
                    static = file.pop(name)[()]
                    file[name] = np.concatenate([static / 2, static])
                elif name.startswith("FREQ_sec"):
                    del file[name]
                    file[name] = [[-0.1, 0.003], [0, 0.003]]
    system = system_of(copy)
    assert system.interaction.read(3)[1] == pytest.approx(before)
    assert static_matrix_is_not_first(system.problem.screening_files)


@pytest.mark.parametrize("name", ["yambo_mpa", "yambo_unfragmented"])
def test_multipole_and_unfragmented_databases_give_yambos_dielectric_constant(large_data, name):
    tensor = solve(large_data / "faults/qe" / name / "input.toml").summary["dielectric_tensor"]
    assert tensor == pytest.approx(57.94 * np.eye(3), abs=0.01)


def test_an_unfinished_unfragmented_database_is_refused(large_data, tmp_path):
    folder = large_data / "faults/qe/yambo_unfragmented"
    for name in ("SAVE/ns.db1", "nofrag/ndb.em1s"):
        (tmp_path / name).parent.mkdir()
        shutil.copyfile(folder / name, tmp_path / name)
    with h5py.File(tmp_path / "nofrag/ndb.em1s", "a") as file:
        del file["X_Q_3"]
    with pytest.raises(InputError, match="lacks q-point 3"):
        system_of(folder / "input.toml", source__screening=tmp_path / "nofrag")


def test_a_species_whose_label_is_no_element_is_matched_by_position(large_data):
    folder = large_data / "faults/qe/yambo_label"
    with h5py.File(folder / "screen/ndb.em1s_fragment_1") as file:
        constant = 1 / (1 + file["X_Q_1"][0, 0, 0, 0])
    assert solve(folder / "input.toml").summary["dielectric_tensor"] == pytest.approx(constant * np.eye(3), abs=1e-3)


def test_two_elements_in_each_others_places_are_refused(large_data, tmp_path):
    folder = large_data / "faults/qe/slab_direction"
    shutil.copytree(folder / "yambo", tmp_path / "yambo", copy_function=shutil.copyfile)
    with h5py.File(tmp_path / "yambo/SAVE/ns.db1", "a") as file:
        file["atomic_numbers"][:] = file["atomic_numbers"][()][::-1]
    with pytest.raises(InputError, match="atomic positions"):
        system_of(folder / "input.toml", source__screening=tmp_path / "yambo/x")


@pytest.mark.parametrize("beside", ["its own SAVE", "the SAVE of the spinors"])
def test_scalar_screening_serves_spinors(large_data, tmp_path, beside):
    """Relabel the spinor run's database as a scalar run's, which must leave W the same."""
    case = yambo_reference(large_data / "qe" / "gaas", "spinor").input
    before = system_of(case).interaction.read(1)[1]
    shutil.copytree(large_data / "qe/gaas/yambo", tmp_path / "yambo", copy_function=shutil.copyfile)
    with h5py.File(tmp_path / "yambo/screen/ndb.em1s", "a") as file:
        file["SPIN_VARS"][:] = 1
        file["SERIAL_NUMBER"][0] = 17
    if beside == "its own SAVE":
        with h5py.File(tmp_path / "yambo/SAVE/ns.db1", "a") as file:
            file["DIMENSIONS"][0] = 17
            file["DIMENSIONS"][11] = 1
            file["EIGENVALUES"] = file.pop("EIGENVALUES")[:, :, ::2]
    case["source"]["screening"] = tmp_path / "yambo/screen"
    interaction = system_of(case).interaction
    assert interaction.read(1)[1] == pytest.approx(before)
    assert any("SAVE of another run" in warning for warning in interaction.warnings) == (beside != "its own SAVE")
