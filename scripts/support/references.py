"""The cases that have another program's result, as input for parbse. The tests use them too."""

import json
import lzma
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

import parbse
from parbse.units import HARTREE
from support.harness import ROOT, distance

ABINIT_KERNELS: dict[str, dict[str, Any]] = {
    "tda": {},
    "tda_nonlocal": {},
    "triplet": {"interaction": "triplet"},
    "exchange_only": {"interaction": "rpa"},
    "coupled": {"coupling": True},
}
EXCITING_KERNELS = {
    "singlet": "singlet-TDA-BAR",
    "triplet": "triplet-TDA-BAR",
    "rpa": "RPA-TDA-BAR",
    "independent": "IP",
}


@dataclass(frozen=True, eq=False)
class Reference:
    input: dict[str, dict[str, Any]]
    excitons: np.ndarray  # the ten lowest
    eps2: dict[str, np.ndarray]

    def errors(self, result: parbse.Result) -> tuple[float, float]:
        """Of the excitons in meV, and of eps2 in percent for the worst direction."""
        energy = 1000 * np.abs(result.excitons.energy - self.excitons).max()
        return energy, 100 * max(distance(result.dielectric[key].imag, eps2) for key, eps2 in self.eps2.items())


def unpack(target: Path) -> Path:
    """tests/data, decompressed."""
    source = ROOT / "tests" / "data"
    for path in (path for path in source.rglob("*") if path.is_file()):
        copy = target / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".xz":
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
