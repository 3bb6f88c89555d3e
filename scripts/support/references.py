"""The cases that have another program's result, as input for parbse. The tests use them too."""

import io
import json
import lzma
import shutil
import tarfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock
from xml.etree import ElementTree

import numpy as np

import parbse
from parbse.crystal.gvectors import locate
from parbse.dft.projectors import NUDGE, Projectors
from parbse.input.reader import read_input
from parbse.input.settings import Settings
from parbse.parallel.communicator import Communicator
from parbse.response.calculation import Progress, rpa_table
from parbse.response.plan import Plan
from parbse.response.table import DielectricTable
from parbse.screening.table_grid import TableGrid
from parbse.sources.opening import open_problem
from parbse.units import HARTREE
from support.harness import ROOT, distance

ABINIT_KERNELS: dict[str, dict[str, Any]] = {
    "tda": {},
    "tda_nonlocal": {},
    "triplet": {"interaction": "triplet"},
    "exchange_only": {"interaction": "rpa"},
    "coupled": {"coupling": True},
}
ABINIT_CASES = {"silicon": list(ABINIT_KERNELS), "gaas": ["tda", "coupled"], "hbn": ["tda"], "diamond4": ["tda"]}
EXCITING_KERNELS = {
    "singlet": "singlet-TDA-BAR",
    "triplet": "triplet-TDA-BAR",
    "rpa": "RPA-TDA-BAR",
    "independent": "IP",
}


@dataclass(frozen=True, eq=False)
class Reference:
    input: dict[str, dict[str, Any]]
    excitons: np.ndarray  # the lowest
    eps2: dict[str, np.ndarray]

    def errors(self, result: parbse.Result) -> tuple[float, float]:
        """Return the errors of the excitons in meV, and of eps2 in percent for the worst direction."""
        energy = 1000 * np.abs(result.excitons.energy - self.excitons).max()
        return energy, 100 * max(
            (distance(result.dielectric[key].imag, eps2) for key, eps2 in self.eps2.items()), default=0
        )


def unpack(target: Path) -> Path:
    """Decompress tests/data into a folder, and return that."""
    source = ROOT / "tests" / "data"
    for path in (path for path in source.rglob("*") if path.is_file()):
        copy = target / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.name.endswith(".tar.xz"):
            with tarfile.open(path) as archive:
                for member in archive:
                    (copy.parent / member.name).parent.mkdir(exist_ok=True)
                    (copy.parent / member.name).write_bytes((archive.extractfile(member) or io.BytesIO()).read())
        elif path.suffix == ".xz":
            copy.with_suffix("").write_bytes(lzma.decompress(path.read_bytes()))
        else:
            shutil.copyfile(path, copy)
    return target


def abinit_reference(folder: Path, kernel: str) -> Reference:
    known = json.loads((folder / "reference.json").read_text())
    columns = np.loadtxt(folder / f"eps_{kernel}.csv", delimiter=",", skiprows=1).T
    source: dict[str, Any] = {"kind": "abinit", "wavefunctions": folder / "WFK.nc", "screening": folder / "SCR.nc"}
    if (folder / "problem.h5").exists():
        source = {"kind": "hdf5", "file": folder / "problem.h5"}
    if kernel == "tda_nonlocal":
        source["velocities"] = [folder / f"{axis}_EVK.nc" for axis in (1, 2, 3)]
    tables: dict[str, dict[str, Any]] = {
        "source": source,
        "bands": {"valence": known["valence"], "conduction": known["conduction"], "scissor": known["scissor_eV"]},
        "kernel": {"head_shift": known["head_shift_eV"], **ABINIT_KERNELS[kernel]},
        "spectrum": _spectrum(columns[0], known["broadening_eV"]),
    }
    eps2 = dict(zip(("xx", "yy", "zz"), columns[2::2], strict=True))
    return Reference(tables, np.array(known["excitons_eV"][kernel][:10]), eps2)


def many_points_reference(folder: Path) -> Reference:
    """Return parbse's own result with far more points than are needed. It checks a fit, and not the physics."""
    excitons, columns = (
        np.loadtxt(folder / f"{name}_many_points.csv", delimiter=",", skiprows=1).T for name in ("excitons", "eps")
    )
    tables = tomllib.loads((folder / "input.toml").read_text())
    tables["source"]["file"] = folder / tables["source"]["file"]
    names = (folder / "eps_many_points.csv").read_text().partition("\n")[0].split(",")
    eps2 = {name[5:]: values for name, values in zip(names, columns, strict=True) if name.startswith("eps2_")}
    return Reference(tables, excitons[0], eps2)


def yambo_reference(folder: Path, run: str, screening: str | None = "screen", save: str = "qe") -> Reference:
    """Return Yambo's run, with its `screening`, or for None with parbse's own from the same bands and G-vectors."""
    known = json.loads((folder / "reference.json").read_text())
    own = known["runs"][run]
    first, last = known["window_bands"]
    columns = np.loadtxt(folder / own.get("spectrum", "eps_independent.csv"), delimiter=",", skiprows=1).T
    occupied = np.array(known["occupied_bands"])
    direction = "QQ" if "Q_reduced" in own else "xx"
    window = {"valence": (occupied - first + 1).tolist(), "conduction": (last - occupied).tolist()}
    tables: dict[str, dict[str, Any]] = {
        "source": {"kind": "qe", "directory": next((folder / save).glob("*.save"))},
        "bands": window | {"scissor": known["scissor_eV"]},
        "kernel": {"head_shift": known["head_shift_eV"], "interaction": "triplet" if run == "triplet" else "singlet"},
        "spectrum": _spectrum(columns[0], 0.15),
        "excitons": {"count": 12},
    }
    if "Q_reduced" in own:
        tables["kernel"] |= {"momentum": own["Q_reduced"], "long_range_exchange": run.endswith("_full")}
    else:
        tables["spectrum"]["directions"] = ["x"]
    if screening is None:
        cutoff = (known["screening_cutoff"]["last_shell_Ha"] + known["screening_cutoff"]["next_shell_Ha"]) / 2
        tables["screening"] = {"bands": known["screening_bands"], "cutoff": f"{cutoff} Ha"}
    else:
        tables["source"]["screening"] = folder / "yambo" / screening
    if run.endswith("_qp"):
        tables["bands"] |= {"scissor": 0, "energies": folder / "yambo" / "gw" / "ndb.QP"}
    eps2 = {direction: columns[2]} if "spectrum" in own else {}
    return Reference(tables, np.array(own["excitons_eV"]), eps2)


@contextmanager
def yambo_velocities() -> Iterator[None]:
    """Leave the plane wave k + G = 0 out of the non-local commutator, as Yambo 5 does (DIPOLE_kb_Ylm.F)."""
    bras = Projectors.bras

    def without_origin(self: Projectors, k_gx: np.ndarray, phases_tg: np.ndarray) -> np.ndarray:
        return bras(self, k_gx, phases_tg) * (np.linalg.norm(k_gx, axis=1) > 2 * NUDGE)

    # pw.x's orbitals do not belong to these projectors, so that check has to go.
    with (
        mock.patch.object(Projectors, "bras", without_origin),
        mock.patch("parbse.sources.qe.save.check_orbitals_belong"),
    ):
        yield


def screening_differences(folder: Path, screening: str, run: str = "singlet") -> list[float]:
    """Return the largest difference between parbse's ε⁻¹ and Yambo's at each of Yambo's finite q."""
    theirs = open_problem(read_input(yambo_reference(folder, run, screening).input)).screening
    keys = read_input(yambo_reference(folder, run, None).input)
    table = rpa_table(
        Plan.of(open_problem(keys), Settings.from_keys(keys).screening), Progress(), Communicator(), lambda: None
    )
    assert isinstance(theirs, DielectricTable)
    ours = TableGrid(table, theirs.coulomb)
    differences = []
    for index, q in enumerate(theirs.qpoints[1:], start=1):
        # On the zone boundary, only an image with no reciprocal vector added has the same G-vectors.
        images = np.einsum("sab,ib->isa", table.symmetry.reciprocal, table.qpoints)
        sign, stored, operation = np.argwhere(np.abs([images - q, images + q]).max(axis=-1) < 1e-4)[0]
        vectors, matrix = ours.read(stored)
        vectors = vectors @ table.symmetry.reciprocal[operation].T
        phase = np.exp(-2j * np.pi * vectors @ table.symmetry.translations[operation])
        matrix = phase[:, None] * matrix * phase.conj()
        wanted, reference = theirs.read(index)
        order = locate(wanted, -vectors if sign else vectors)
        differences.append(float(np.abs((matrix.conj() if sign else matrix)[np.ix_(order, order)] - reference).max()))
    return differences


def exciting_reference(folder: Path, kernel: str) -> Reference:
    stem = f"BSE-{EXCITING_KERNELS[kernel]}_SCR-full_OC"
    paths = {2 * axis: folder / f"EPSILON/EPSILON_{stem}{n}{n}.OUT" for n, axis in enumerate("xyz", start=1)}
    spectra = {label: np.loadtxt(path).T for label, path in paths.items() if path.exists()}
    broadening = float(next(ElementTree.parse(folder / "input.xml").iter("xs")).attrib["broad"]) * HARTREE
    tables: dict[str, dict[str, Any]] = {
        "source": {"kind": "exciting", "directory": folder},
        "kernel": {"interaction": kernel},
        "spectrum": _spectrum(spectra["xx"][0], broadening) | {"directions": list(spectra)},
    }
    excitons = np.loadtxt(folder / f"EXCITON/EXCITON_{stem}11.OUT")[:10, 1]
    return Reference(tables, excitons, {label: columns[2] for label, columns in spectra.items()})


def _spectrum(energy: np.ndarray, broadening: float) -> dict[str, Any]:
    return {"range": [energy[0], energy[-1]], "step": np.ptp(energy) / (len(energy) - 1), "broadening": broadening}
