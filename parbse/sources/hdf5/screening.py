"""The group `screening` of a problem file, and screening.h5, in which a run keeps the RPA's table."""

from pathlib import Path

import h5py
import numpy as np

from parbse import limits
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.screening.coulomb import Coulomb
from parbse.screening.table import DielectricTable, OpticalLimit
from parbse.sources.hdf5.common import CheckedFile, read_crystal, read_symmetry, rows

NAME, FORMAT, VERSION = "screening.h5", "parbse-screening", 1
DEFAULT_APPROACH = (1e-5, 0.0, 0.0)


def read_stored_screening(path: Path, partly: bool = False) -> DielectricTable:
    file = CheckedFile(path, "source.screening", FORMAT, VERSION)
    if not (partly or file.attribute("complete")):
        raise InputError(f"{path} is from a run that was stopped. Let that run go on to its end.")
    return read_table(file, *read_crystal(file))


def read_table(file: CheckedFile, lattice: Lattice, symmetry: Symmetry) -> DielectricTable:
    qpoints, name = file.checked("screening/qpoints", None, 3).astype(float), "screening/inverse_dielectric"
    width = file.shape(name)[-1]
    limits.check_limit(width, limits.G_VECTORS, f"G-vectors in {file.name}", "Check the file.")
    file.expect(name, len(qpoints), width, width)
    lists = file.vector_lists("screening", len(qpoints), width)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        used = slice(0, len(lists[index]))
        return lists[index].astype(int), file.read(name, index, used, used).astype(complex)

    optical = None
    if "screening/optical_head" in file:
        origin = int(np.argmin(np.abs(qpoints).sum(axis=1)))
        file.expect("screening/optical_wings", len(lists[origin]), 3)
        optical = OpticalLimit(file.checked("screening/optical_head", 3, 3), file.read("screening/optical_wings"))
    head = "screening/averaged_head"
    return DielectricTable(
        name=file.name,
        qpoints=qpoints,
        vectors=np.unique(np.concatenate(lists), axis=0).astype(int),
        read=read,
        symmetry=read_symmetry(file, "screening", lattice) or symmetry,
        coulomb=Coulomb.slab(lattice) if file.checked("screening/slab", default=False) else Coulomb(lattice),
        approach=file.checked("screening/approach", 3, default=DEFAULT_APPROACH),
        averaged_head=float(file.checked(head)) if head in file else None,
        optical=optical,
        warnings=file.lines("warnings", "screening"),
    )


def write_table(group: h5py.Group, table: DielectricTable) -> None:
    count = len(table.qpoints)
    group["counts"] = counts = [len(table.read(q)[0]) for q in range(count)]
    vectors = rows(group, "gvectors", np.int16, count, max(counts), 3)
    matrices = rows(group, "inverse_dielectric", np.complex64, count, max(counts), max(counts))
    for q, used in enumerate(counts):
        vectors[q, :used], matrices[q, :used, :used] = table.read(q)
    group.update(qpoints=table.qpoints, slab=table.coulomb.dimension == 2, approach=table.approach)
    group.update(rotations=table.symmetry.rotations, translations=table.symmetry.translations)
    if table.averaged_head is not None:
        group["averaged_head"] = table.averaged_head
    if table.optical is not None:
        group.update(optical_head=table.optical.head_xx, optical_wings=table.optical.wings_gx)
    if table.warnings:
        group.attrs["warnings"] = "\n".join(table.warnings)
