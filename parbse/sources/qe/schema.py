"""The reader of data-file-schema.xml, as pw.x 6.4 to 7.x write it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from parbse import limits
from parbse.crystal.lattice import Lattice, Shape, as_shape
from parbse.crystal.symmetry import Symmetry
from parbse.dft.density import Sawtooth
from parbse.errors import InputError
from parbse.parallel.memory import require
from parbse.sources.filling import excited_state
from parbse.sources.fortran import parse_numbers
from parbse.states.checks import UNPAIRED, non_collinear

NAME = "data-file-schema.xml"
_META_GGA = r"(?i)SCAN|TPSS|M06|TB09|META|MGGA|XC(-\d{3}[IL]){4}-(?!000)"


@dataclass(frozen=True, eq=False)
class Run:
    """What the XML file says of a finished run. The atoms of the lattice lack their atomic numbers."""

    lattice: Lattice
    pseudopotentials: list[str]
    kinds: np.ndarray  # the index of each atom's pseudopotential
    symmetry: Symmetry
    spin_flips: Symmetry | None  # the operations that exchange the two spins of an antiferromagnet
    monkhorst_pack: tuple[list[int], list[float]] | None  # shape and shift; None for a list of k-points
    kpoints: np.ndarray  # reduced
    weights_k: np.ndarray
    counts_k: np.ndarray  # of plane waves
    energies_skn: np.ndarray  # for each spin of a collinear magnet
    occupations_skn: np.ndarray  # from 0 to 1
    occupations_from_input: bool
    components: int
    spin_orbit: bool
    electrons: float
    charge: float
    g_max: float
    beyond_projectors: str | None  # what else in the Hamiltonian is not local
    functional: str
    mesh: Shape  # of the density
    isolation: str  # assume_isolated, in lower case
    sawtooth: Sawtooth | None
    chose_bands: bool  # whether the input gave nbnd


def read_run(directory: Path) -> Run:
    """Read the XML file of a save folder, and refuse a run that is unfinished or not supported."""
    with _opened(directory) as root:
        _check_supported(root, directory.name)
        _check_orbitals_written(root, directory.name)
        return _run(root)


def read_atoms(directory: Path) -> tuple[Lattice, list[str], np.ndarray]:
    """Return the last structure of any run, with each atom's label and, if it is a magnet, its starting moment."""
    with _opened(directory) as root:
        output = _find(root, "output")
        lattice, labels = _structure(output)
        if _is_non_collinear_magnet(root):
            raise non_collinear(directory.name, "it has noncolin with a starting_magnetization")
        moments = {
            species.attrib["name"]: _optional_numbers(species, "starting_magnetization")[0]
            for species in output.findall("atomic_species/species")
        }
        is_magnet = _optional_numbers(output, "magnetization/absolute")[0] > UNPAIRED
        return lattice, labels, is_magnet * np.array([moments[label] for label in labels])


@contextmanager
def _opened(directory: Path) -> Iterator[ElementTree.Element]:
    """Parse the XML file of a save folder, and refuse it if that fails or if a part that is then read is missing."""
    path = directory / NAME
    if not path.is_file():
        inside = sorted(directory.glob("*.save")) if directory.is_dir() else []
        hint = (
            f"Did you mean {inside[0]}?"
            if inside
            else "Give the PREFIX.save folder of a finished run of pw.x 6.4 or later."
        )
        raise InputError(f"{directory} has no {NAME}. {hint}")
    require(10 * path.stat().st_size, f"reading {NAME}", "Check the file.")
    try:
        yield _parse(path)
    except (ElementTree.ParseError, OSError, ValueError, LookupError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Check that pw.x came to its end, and copy the folder again."
        ) from None


def _parse(path: Path) -> ElementTree.Element:
    """Parse the file, in which pw.x 7 leaves the user's own strings unescaped and in any encoding."""
    text = path.read_bytes().decode(errors="replace")
    text = re.sub(r"<(job|title|prefix|outdir|pseudo_dir)>.*?</\1>", "", text)  # parbse needs none of these
    text = re.sub(r' pseudo_dir="[^"]*"', "", text)
    return ElementTree.fromstring(re.sub(r"&(?!(?:amp|lt|gt|quot|apos|#\w+);)", "&amp;", text))


def _find(element: ElementTree.Element, path: str) -> ElementTree.Element:
    if (found := element.find(path)) is None:
        raise ValueError(f"it has no {path}")
    return found


def _numbers(element: ElementTree.Element, path: str = ".") -> np.ndarray:
    values = parse_numbers(_find(element, path).text or "")
    if not np.all(np.abs(values) < 1e12):
        raise ValueError(f"its {path} is not finite")
    return values


def _word(element: ElementTree.Element, path: str) -> str:
    """Return the text of an element in lower case, or an empty string if there is no such element."""
    return element.findtext(path, "").strip().lower()


def _optional_numbers(element: ElementTree.Element, path: str) -> np.ndarray:
    """Return the numbers of all elements on a path, or a single zero if there are none."""
    return parse_numbers(" ".join(found.text or "" for found in element.findall(path)).strip() or "0")


def _check_supported(root: ElementTree.Element, name: str) -> None:
    """Refuse an unfinished run, ultrasoft and PAW potentials, an excited state and a non-collinear magnet."""
    status = _word(root, "exit_status") or _word(root, "status") or "0"  # renamed in 7.x
    self_consistent = _word(root, "input/control_variables/calculation") not in ("nscf", "bands")
    # open_grid.x copies the input of a converged run, and then reports no iteration and no convergence.
    iterated = _word(root, "output/convergence_info/scf_conv/n_scf_steps") != "0"
    failed = _word(root, "output/convergence_info/scf_conv/convergence_achieved") == "false"
    unconverged = self_consistent and iterated and failed
    if status != "0" or unconverged or root.find("output/band_structure") is None:
        raise InputError(
            f"{name} is from an unfinished run: pw.x was stopped or did not converge (exit status {status}). "
            "Run it to its end."
        )
    for path, kind in (("paw", "a PAW"), ("uspp", "an ultrasoft")):
        if _word(root, f"output/algorithmic_info/{path}") == "true":
            raise InputError(
                f"{name} is from {kind} run, whose orbitals lack their on-site parts. "
                f"`parbse init {name} --pseudopotentials DIR` sets up the same crystal with norm-conserving potentials."
            )
    if _word(root, "input/twoch_/twochem") == "true" and _optional_numbers(root, "input/twoch_/nelec_cond").any():
        raise excited_state(name, "twochem with nelec_cond")
    if _is_non_collinear_magnet(root):
        raise non_collinear(name, "it has noncolin with a starting_magnetization")


def _check_orbitals_written(root: ElementTree.Element, name: str) -> None:
    """Refuse a run that has not left the orbitals of its final atoms, whatever files the folder holds."""
    if _word(root, "output/band_structure/wf_collected") == "false":
        raise InputError(f"{name} holds no orbitals. Run pw.x with its default disk_io.")
    if (disk_io := _word(root, "input/control_variables/disk_io")) in ("nowf", "minimal", "none"):
        raise InputError(
            f"{name} was run with disk_io = '{disk_io}', which writes no orbitals. Any that it holds are left over "
            "from an earlier run. Run pw.x with its default disk_io."
        )
    if (calculation := _word(root, "input/control_variables/calculation")) in ("md", "vc-md"):
        raise InputError(
            f"{name} is from molecular dynamics (calculation = '{calculation}'), which moves the atoms once more "
            "after it has computed the orbitals and energies. Run calculation = 'scf' on the positions that you want."
        )


def _is_non_collinear_magnet(root: ElementTree.Element) -> bool:
    """Tell whether the run has spinors and a magnetisation."""
    spinors = _word(root, "output/band_structure/noncolin") == "true"
    if not spinors or _word(root, "output/magnetization/do_magnetization") != "true":
        return False
    creator = root.find("general_info/creator")
    version = "" if creator is None else creator.get("VERSION", "")
    if _word(root, "output/band_structure/spinorbit") == "true" or not re.match(r"6\.[0-6](?!\d)", version):
        return True
    # Without spin-orbit coupling, these versions set do_magnetization whether there is a magnetisation or not.
    starting = _optional_numbers(root, "*/atomic_species/species/starting_magnetization")
    return bool(np.abs(starting).max() > 1e-6 or _optional_numbers(root, "output/magnetization/absolute")[0] > UNPAIRED)


def _structure(output: ElementTree.Element) -> tuple[Lattice, list[str]]:
    """Return the cell with its atoms, and the label of each."""
    vectors = np.array([_numbers(output, f"atomic_structure/cell/a{axis}") for axis in (1, 2, 3)]).reshape(3, 3)
    atoms = output.findall("atomic_structure/atomic_positions/atom")
    limits.check_limit(len(atoms), limits.ATOMS, f"atoms in {NAME}", "Check the file.")
    positions = np.array([_numbers(atom) for atom in atoms]).reshape(len(atoms), 3) @ np.linalg.inv(vectors)
    return Lattice(vectors, positions), [atom.attrib["name"] for atom in atoms]


def _run(root: ElementTree.Element) -> Run:
    """Collect what parbse needs from the file. Raise ValueError or LookupError if a part is missing."""
    output = _find(root, "output")
    structure = _find(output, "atomic_structure")
    bands = _find(output, "band_structure")
    lattice, labels = _structure(output)
    species = output.findall("atomic_species/species")
    names = [element.attrib["name"] for element in species]
    points = bands.findall("ks_energies")
    if not (len(points) == int(_numbers(bands, "nks")[0]) > 0 and labels):
        raise ValueError("it lacks k-points or atoms")
    grid = bands.find("starting_k_points/monkhorst_pack")
    monkhorst_pack = None
    if grid is not None:
        monkhorst_pack = [int(grid.attrib[f"nk{i}"]) for i in "123"], [int(grid.get(f"k{i}", 0)) / 2 for i in "123"]
    cartesian_kx = np.array([_numbers(point, "k_point") for point in points])  # in units of 2π / alat

    def by_spin(name: str) -> np.ndarray:
        values_kn = np.array([_numbers(point, name) for point in points])
        return np.array(np.hsplit(values_kn, 2 if _word(bands, "lsda") == "true" else 1))

    return Run(
        lattice=lattice,
        pseudopotentials=[(_find(element, "pseudo_file").text or "").strip() for element in species],
        kinds=np.array(list(map(names.index, labels))),
        symmetry=_symmetry(output, flipping=False) or Symmetry(),
        spin_flips=_symmetry(output, flipping=True) if _word(bands, "lsda") == "true" else None,
        monkhorst_pack=monkhorst_pack,
        kpoints=cartesian_kx @ lattice.vectors.T / float(structure.attrib["alat"]),
        weights_k=np.array([parse_numbers(_find(point, "k_point").get("weight", "1"))[0] for point in points]),
        counts_k=np.array([int(_numbers(point, "npw")[0]) for point in points]),
        energies_skn=by_spin("eigenvalues"),
        occupations_skn=by_spin("occupations"),
        occupations_from_input=_word(bands, "occupations_kind") == "from_input",
        components=2 if _word(bands, "noncolin") == "true" else 1,
        spin_orbit=_word(bands, "spinorbit") == "true",
        electrons=float(_numbers(bands, "nelec")[0]),
        charge=float(_optional_numbers(root, "input/bands/tot_charge")[0]),
        g_max=float(np.sqrt(2 * abs(_numbers(output, "basis_set/ecutwfc")[0]))),
        beyond_projectors=_beyond_projectors(root),
        functional=" ".join(output.findtext("dft/functional", "").split()),
        mesh=as_shape([int(_find(output, "basis_set/fft_grid").attrib[f"nr{i}"]) for i in "123"]),
        isolation=_word(root, "*/boundary_conditions/assume_isolated"),  # Quantum ESPRESSO 7 has it in the output alone
        sawtooth=_sawtooth(root),
        chose_bands=root.find("input/bands/nbnd") is not None,
    )


def _sawtooth(root: ElementTree.Element) -> Sawtooth | None:
    """Return the field of tefield, if there is one."""
    field = root.find("input/electric_field")
    if field is None or not _word(field, "electric_potential").startswith("sawtooth"):
        return None
    names = (
        "electric_field_direction",
        "potential_max_position",
        "potential_decrease_width",
        "electric_field_amplitude",
    )
    direction, position, width, amplitude = (float(_optional_numbers(field, name)[0]) for name in names)
    return Sawtooth(round(direction) - 1, position, width, amplitude, _word(field, "dipole_correction") == "true")


def _symmetry(output: ElementTree.Element, flipping: bool) -> Symmetry | None:
    """Return the crystal's operations that flip the spins, or those that keep them. Return None if there are none.

    The file's list goes on with operations of the bare lattice. pw.x subtracts its translations, where parbse adds
    them.
    """
    operations = [item for item in output.findall("symmetries/symmetry") if _word(item, "info") == "crystal_symmetry"]
    operations = [item for item in operations if (_find(item, "info").get("time_reversal") == "true") == flipping]
    if not operations:
        return None
    rotations = np.array([_numbers(item, "rotation").reshape(3, 3) for item in operations])
    translations = np.array([_numbers(item, "fractional_translation").reshape(3) for item in operations])
    return Symmetry(np.rint(rotations).astype(int), 0.0 - translations)


def _beyond_projectors(root: ElementTree.Element) -> str | None:
    """Name the terms of the Hamiltonian that are neither ½p², a local potential nor the projectors, if any."""
    dft = _find(root, "output/dft")
    field = [_optional_numbers(root, f"input/electric_field/electric_field_{name}") for name in ("vector", "amplitude")]
    # The sawtooth of tefield is a local potential, but the field of lelfield couples neighbouring k-points.
    berry_field = _word(root, "input/electric_field/electric_potential").startswith("homogen")
    terms = {
        "exact exchange": dft.find("hybrid") is not None,
        "a Hubbard U": dft.find("dftU") is not None,
        "a meta-GGA": re.search(_META_GGA, _word(dft, "functional")),
        "a modified kinetic energy (ecfixed, qcutz)": _optional_numbers(root, "input/ekin_functional/qcutz").any(),
        "a finite electric field (lelfield)": berry_field and np.concatenate(field).any(),
    }
    return " and ".join(name for name, present in terms.items() if present) or None
