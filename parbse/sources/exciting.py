"""The reader of what exciting prepares for its own ISDF solver: an HDF5 file and a few text files."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.crystal.lattice import Lattice, as_shape
from parbse.crystal.mesh import Mesh
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.input.text import number
from parbse.kpoints.grid import KGrid
from parbse.response.table import DielectricTable
from parbse.sources.arrays import ArrayFile
from parbse.sources.fortran import parse_numbers
from parbse.sources.problem import Problem
from parbse.sources.sampled import coarse_mesh_warnings, orthonormal_plane_waves
from parbse.states.states import MeshStates, across_gap
from parbse.units import HARTREE

TEXT_FILES = ("input.xml", "LATTICE.OUT", "KPOINTS_QMT001.OUT", "EIGVAL_QMT001.OUT")

# Each array's name in exciting neon, and in later releases.
_NAMES = {
    "u": ("fastBSE_wfplot/u", "groundstate_properties/u"),
    "mesh": ("fastBSE_wfplot/r_sampling", "groundstate_properties/ngridr"),
    "bands": ("fastBSE_wfplot/h5ds_band_list", "groundstate_properties/band_list"),
    "transitions": ("fastBSE_transitions/energies", "groundstate_properties/transition_energies"),
    "dipoles": ("fastBSE_transitions/dmat", "groundstate_properties/matrix_elements"),
    "limits": ("fastBSE_transitions/uo_limits", "groundstate_properties/uo_limits"),
    "mask": ("fastBSE_transitions/mask", "groundstate_properties/mask"),
    "w": ("screened_coulomb_non_reduced_q/interaction", "screened_interaction/w_screened_hat"),
    "q": ("screened_coulomb_non_reduced_q/q_vectors_cartesian", "screened_interaction/q_cartesian"),
    "q+G": ("screened_coulomb_non_reduced_q/G+q_vectors_cartesian", "screened_interaction/G+q_cartesian"),
    "counts": ("screened_coulomb_non_reduced_q/number_of_G_per_q", "screened_interaction/N_G_per_q"),
    "ngridk": ("", "groundstate_properties/ngridk"),
    "lattice": ("", "groundstate_properties/lattice_vectors"),
    "energies": ("", "groundstate_properties/eigen_energies"),
}


@dataclass(frozen=True)
class _Run:
    """The files of one run, whose arrays are found by the keys of `_NAMES`."""

    directory: Path
    file: ArrayFile
    names: dict[str, str]  # of the arrays that the file has
    xml: ElementTree.Element

    def name(self, key: str) -> str:
        """Return the path of an array in the HDF5 file, and refuse a file that lacks it."""
        if key not in self.names:
            raise InputError(
                f"{self.file.name} has neither '{_NAMES[key][0]}' nor '{_NAMES[key][1]}'. Run exciting's tasks "
                "write_screened_coulomb, write_wfplot and fastBSE_setup_transitions (in later releases the "
                "last two are fastBSE_groundstate_properties)."
            )
        return self.names[key]

    def read(self, key: str) -> np.ndarray:
        return self.file.read(self.name(key))

    def text(self, name: str) -> str:
        try:
            return (self.directory / name).read_text(errors="replace")
        except OSError as error:
            raise InputError(f"cannot read {self.directory / name}: {error.strerror}. Copy it from the run.") from None


def exciting_files(directory: Path) -> list[Path]:
    """Return the files that a calculation depends on."""
    return [_hdf5_path(directory), *(directory / name for name in TEXT_FILES if (directory / name).exists())]


def read_exciting(directory: Path) -> Problem:
    """Return the problem that the folder of an exciting run holds."""
    run = _open(directory)
    try:
        return _problem(run)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"the files in {directory} are damaged or come from different runs ({error}). "
            "Copy them again from one run of exciting."
        ) from None


def _problem(run: _Run) -> Problem:
    """Assemble the problem. Raise ValueError or IndexError if the run's files do not fit together."""
    lattice = _lattice(run)
    grid, kpoints = _kpoints(run)
    valence, conduction = _bands(run)
    stored = [*valence, *conduction]
    shape = (grid.size, len(valence), len(conduction))
    scissor = number(_attribute(run.xml, "scissor", "0"))
    gaps_kvc = run.read("transitions").reshape(shape) - scissor
    energies_kn, absolute = _energies(run, gaps_kvc, stored)
    # exciting's d = i <c|p|v> / gap is the negative of parbse's dipole.
    velocities_xkvc = -1j * run.file.read_complex(run.name("dipoles")).reshape(3, *shape) * gaps_kvc
    mesh = Mesh(as_shape(run.read("mesh")))
    if run.file.shape(run.name("u"))[::2] != (grid.size, mesh.size):
        raise ValueError("the orbitals do not fit the grids")

    def values(k: int) -> np.ndarray:
        """Return the periodic parts u_nr at point k, in parbse's order of the mesh."""
        u_nr = run.file.read_complex(run.name("u"), k)[stored]
        return u_nr.reshape(-1, *mesh.shape[::-1]).transpose(0, 3, 2, 1).reshape(len(stored), -1)

    @lru_cache(maxsize=32)
    def all_plane_waves(k: int) -> tuple[np.ndarray, np.ndarray]:
        return orthonormal_plane_waves(mesh, values(k))

    states = MeshStates(
        name=run.file.name,
        kpoints=kpoints,
        energies_kn=energies_kn,
        occupied=len(valence),
        plane_waves=lambda k, bands: (all_plane_waves(k)[0], all_plane_waves(k)[1][bands, None]),
        velocities=lambda k, bands: velocities_xkvc[:, k, *across_gap(len(valence), bands)],
        shape=mesh.shape,
        first_band=int(run.read("bands")[valence[0]]),
        absolute_energies=absolute,
    )
    defaults: dict[str, object] = {
        "bands.valence": len(valence),
        "bands.conduction": len(conduction),
        "bands.scissor": scissor * HARTREE,
    }
    sample_knr = np.array([values(k) for k in range(0, grid.size, -(-grid.size // 8))])
    warnings = coarse_mesh_warnings(run.file.name, mesh, lattice.volume, sample_knr)
    electrons = _electrons(run, grid.size, states.first_band - 1 + len(valence))
    return Problem(lattice, grid, Symmetry(), states, electrons, _screening(run, lattice), defaults, warnings)


def _hdf5_path(directory: Path) -> Path:
    """Return the HDF5 file that input.xml names, or else the one with exciting's default name."""
    if not directory.is_dir():
        raise InputError(f"source.directory: {directory} is not a folder. Give the folder of an exciting run.")
    named = _attribute(_input_xml(directory), "h5fname", "")
    choices = [named] if named else ["bse_output.h5", "fastBSE_output.h5"]
    for name in choices:
        if (directory / name).exists():
            return directory / name
    raise InputError(f"source.directory: {directory} has no {choices[0]}. Give the folder of an exciting run.")


def _input_xml(directory: Path) -> ElementTree.Element:
    """Return the root of input.xml, or an empty element if the folder has no such file."""
    if not (directory / "input.xml").exists():
        return ElementTree.Element("input")
    try:
        return ElementTree.parse(directory / "input.xml").getroot()
    except (ElementTree.ParseError, OSError) as error:
        raise InputError(f"cannot read {directory / 'input.xml'} ({error}). Copy it again from the run.") from None


def _open(directory: Path) -> _Run:
    """Open the run's files and find its arrays. Refuse a run with spin or with a Coulomb cutoff."""
    file = ArrayFile(_hdf5_path(directory), "source.directory")
    xml = _input_xml(directory)
    if xml.find("groundstate/spin") is not None:
        raise InputError(
            f"{directory} holds a spin-polarised or spin-orbit run, which parbse does not support. "
            "Run exciting without the <spin> element."
        )
    bse = xml.find("xs/BSE")
    if bse is not None and (cutoff := bse.get("cuttype", "none").strip()) != "none":
        raise InputError(
            f'{directory} was run with <BSE cuttype="{cutoff}">, which cuts off the Coulomb factors of W but not the '
            "screening between them. Run exciting without cuttype. parbse screens a sheet's W again with the slab "
            "cutoff, given its screening.length."
        )
    root = _attribute(xml, "h5gname", "").strip("./")
    names = {}
    for key, choices in _NAMES.items():
        for group, _, array in (choice.partition("/") for choice in choices if choice):
            paths = [f"{root}/{group}"] if root else file.find_groups(group)
            if len(paths) > 1:
                raise InputError(f"{file.name} holds several runs. Add the input.xml whose h5gname names yours.")
            if paths and f"{paths[0]}/{array}" in file:
                names[key] = f"{paths[0]}/{array}"
    return _Run(directory, file, names, xml)


def _attribute(xml: ElementTree.Element, name: str, default: str) -> str:
    """Return an attribute of the element <xs>."""
    xs = xml.find("xs")
    return default if xs is None else xs.get(name, default)


def _electrons(run: _Run, kpoints: int, highest_valence: int) -> float:
    """Return the number of electrons in a cell.

    nstlbse may stop below the top of the valence bands, so the occupations are counted if they are there.
    """
    if not (run.directory / "EIGVAL_QMT001.OUT").exists():
        return 2.0 * highest_valence
    return float(_eigenvalue_rows(run)[:, 1].sum() / kpoints)


def _eigenvalue_rows(run: _Run) -> np.ndarray:
    """Return the energy and the occupation of every state, as two columns."""
    rows = re.findall(r"^ *\d+ +(\S+) +([\d.Ee+-]+)\s*$", run.text("EIGVAL_QMT001.OUT"), re.MULTILINE)
    return parse_numbers(" ".join(map(" ".join, rows))).reshape(-1, 2)


def _lattice(run: _Run) -> Lattice:
    if "lattice" in run.names:
        return Lattice(run.read("lattice"))
    rows = re.findall(r"vector a[123]\s*:(.*)", run.text("LATTICE.OUT"))
    return Lattice(parse_numbers(" ".join(rows)).reshape(3, 3))


def _kpoints(run: _Run) -> tuple[KGrid, np.ndarray]:
    """Return the grid, and its points in exciting's order, in which the first direction runs fastest."""
    if "ngridk" in run.names and not (run.directory / "KPOINTS_QMT001.OUT").exists():
        # Only differences of k matter. An arbitrary offset stops parbse from pairing k with -k.
        grid = KGrid(as_shape(run.read("ngridk")), (0.25, 0.25, 0.25))
        return grid, grid.points.reshape(*grid.shape, 3).transpose(2, 1, 0, 3).reshape(-1, 3)
    lines = run.text("KPOINTS_QMT001.OUT").strip().splitlines()[1:]
    kpoints = np.array([parse_numbers(" ".join(line.split()[1:4])) for line in lines])
    shape = as_shape([len(np.unique(column.round(6))) for column in kpoints.T])
    grid = KGrid(shape, tuple((kpoints[0] * shape).round(7) % 1))
    if not np.array_equal(np.sort(grid.index(kpoints)), np.arange(grid.size)):
        raise ValueError("KPOINTS_QMT001.OUT is not a complete grid")
    return grid, grid.snap(kpoints)


def _bands(run: _Run) -> tuple[range, range]:
    """Return the positions of the valence and conduction bands among the stored orbitals."""
    limits = run.read("limits")
    if np.any(limits != limits[0]) or not run.read("mask").all():
        raise InputError(
            f"the transitions in {run.file.name} differ from one k-point to the next, as in a metal or with an "
            "energy window. parbse needs an insulator, with the bands chosen by nstlbse."
        )
    return range(limits[0, 2] - 1, limits[0, 3]), range(limits[0, 0] - 1, limits[0, 1])


def _energies(run: _Run, gaps_kvc: np.ndarray, stored: list[int]) -> tuple[np.ndarray, bool]:
    """Return band energies that give the stored gaps, and whether their absolute level at each k is known too."""
    relative_kn = np.hstack([gaps_kvc[:, -1:, 0] - gaps_kvc[:, :, 0], gaps_kvc[:, -1]])
    if "energies" in run.names:
        kohn_sham_kn = run.read("energies")[:, stored]
    elif (run.directory / "EIGVAL_QMT001.OUT").exists():
        kohn_sham_kn = _eigenvalue_rows(run)[:, 0].reshape(len(gaps_kvc), -1)[:, run.read("bands")[stored] - 1]
    else:
        return relative_kn, False
    energies_kn = relative_kn + kohn_sham_kn[:, gaps_kvc.shape[1] - 1, None]
    # They differ if the gaps are from GW, or hold a scissor that could not be read.
    return (energies_kn, True) if np.allclose(energies_kn, kohn_sham_kn, atol=1e-6) else (relative_kn, False)


def _screening(run: _Run, lattice: Lattice) -> DielectricTable:
    """Return ε⁻¹ from exciting's W, whose head at q = 0 is an average over a cell of the grid."""
    coulomb = Coulomb(lattice)
    to_reduced = np.linalg.inv(lattice.reciprocal)
    qpoints = run.read("q") @ to_reduced
    counts = run.read("counts")
    # Rows beyond each count are uninitialised memory.
    lists = [rows[:count] @ to_reduced - q for rows, count, q in zip(run.read("q+G"), counts, qpoints, strict=True)]
    if not all(np.allclose(vectors, np.rint(vectors), atol=1e-4) for vectors in lists):
        raise ValueError("the G-vectors of W do not fit the lattice")
    lists = [np.rint(vectors).astype(int) for vectors in lists]

    def interaction(index: int) -> np.ndarray:
        used = slice(0, counts[index])
        return run.file.read_complex(run.name("w"), index, used, used).T

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        bare_g = coulomb(qpoints[index] + lists[index])
        root_g = np.sqrt(np.where(bare_g > 0, bare_g, np.inf))
        return lists[index], interaction(index) / np.outer(root_g, root_g) + np.diag(bare_g == 0)

    centre = int(np.argmin(lattice.length(qpoints)))
    zero = int(np.argmin(lattice.length(lists[centre])))
    return DielectricTable(
        name=run.file.name,
        qpoints=qpoints,
        vectors=np.unique(np.concatenate(lists), axis=0),
        read=read,
        symmetry=Symmetry(),
        coulomb=coulomb,
        approach=np.zeros(3),
        averaged_head=float(interaction(centre)[zero, zero].real),
    )
