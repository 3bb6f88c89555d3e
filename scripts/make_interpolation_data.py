"""Make tests/data/interpolation again: pw.x's own orbitals on grids that the tests reach by interpolation.

The cutoffs are converged. At a low one, pw.x's bands jump with its set of plane waves, and no sharp comparison can be
made. It needs Quantum ESPRESSO, and takes about a minute.
"""

import lzma
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from support import qe_runs as qe
from support.harness import ROOT, parser

import parbse

TARGET = ROOT / "tests" / "data" / "interpolation"
STEP = 2.0**-16  # to which the coefficients are rounded, so that they compress


def store(save: Path, name: str, bands: dict[str, object]) -> None:
    """Write a save folder as a compressed problem file."""
    path = save.with_name(f"{name}.h5")
    case = {"source": {"kind": "qe", "directory": save}, "bands": bands}
    parbse.convert(case | {"screening": {"model": "bulk", "dielectric_constant": 6}}, path)

    def round_coefficients(key: str, item: h5py.HLObject) -> None:
        if key.endswith("coefficients"):
            item[...] = STEP * np.round(item[()] / STEP)

    with h5py.File(path, "a") as file:
        file.visititems(round_coefficients)
    TARGET.mkdir(exist_ok=True)
    (TARGET / f"{name}.h5.xz").write_bytes(lzma.compress(path.read_bytes()))


def main() -> None:
    work = parser(__doc__).parse_args().output.absolute() / "interpolation"

    silicon = replace(qe.SILICON, cutoff=24)  # as in examples/silicon.h5, which is the coarse run
    density = qe.pw(work, "silicon_scf", silicon, "6 6 6 0 0 0")
    other = qe.pw(work, "silicon_other", silicon, "2 2 2 1 1 1", 10, density=density)
    store(other, "silicon_other", {"valence": 4, "conduction": 4})

    nitrogen = qe.Structure(qe.hexagonal(1.1), 5.6, "N 0 0 0", 60)
    magnetic = "nspin = 2, tot_magnetization = 3"
    density = qe.pw(work, "magnet_scf", nitrogen, "3 3 3 0 0 0", system=magnetic)
    for name, grid in (("magnet", "3 3 2 0 0 0"), ("magnet_other", "2 2 3 0 0 0")):
        save = qe.pw(work, name, nitrogen, grid, 7, magnetic, density=density)
        store(save, name, {"valence": [4, 1], "conduction": [2, 3]})


if __name__ == "__main__":
    main()
