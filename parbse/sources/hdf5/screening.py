"""The group `screening` of a problem file, and screening.h5, in which a run keeps the RPA's table."""

from pathlib import Path

import h5py
import numpy as np

from parbse import limits
from parbse.coulomb.bare import Coulomb
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.response.table import DielectricTable, OpticalLimit, overlaid
from parbse.sources.arrays import ArrayFile
from parbse.sources.hdf5.common import CheckedFile, read_crystal, read_symmetry, rows

NAME = "screening.h5"
FORMAT = "parbse-screening"
VERSION = 1
REFINED = "refined"  # the group with the smallest q from a denser k-grid
DEFAULT_APPROACH = (1e-5, 0.0, 0.0)


def read_stored_screening(path: Path, partly: bool = False) -> DielectricTable:
    """Return the table with its correction at small q. With `partly`, omit that, and accept an unfinished file."""
    file = CheckedFile(path, "source.screening", FORMAT, VERSION)
    if not (partly or file.attribute("complete")):
        raise InputError(f"{path} is from a run that was stopped. Let that run go on to its end.")
    table = read_table(file, *read_crystal(file))
    if partly or REFINED not in file:
        return table
    return overlaid(table, read_refinement(path), file.attribute("grid", REFINED))


def read_origin(path: Path) -> tuple[str, int, float | None] | None:
    """Return the digest of a stored RPA, its number of bands and its fit's tolerance, or None for a foreign file."""
    file = ArrayFile(path, "source.screening")
    if file.attribute("format") != FORMAT or not isinstance(bands := file.attribute("bands"), np.integer):
        return None
    tolerance = file.attribute("tolerance")
    return str(file.attribute("fingerprint")), int(bands), tolerance if isinstance(tolerance, float) else None


def read_refinement(path: Path) -> DielectricTable:
    """Return the entries at the smallest q, as a denser k-grid has corrected them."""
    file = CheckedFile(path, "source.screening", FORMAT, VERSION)
    if not file.attribute("grid", REFINED):  # it is the last that is written, in a file that may have no checksum
        raise InputError(f"{path} is truncated or damaged. Copy it again, or let its run compute it anew.")
    return read_table(file, *read_crystal(file), REFINED)


def read_table(file: CheckedFile, lattice: Lattice, symmetry: Symmetry, group: str = "screening") -> DielectricTable:
    """Return the table in a group. Its matrices are read when they are asked for."""
    qpoints = file.checked(f"{group}/qpoints", None, 3).astype(float)
    name = f"{group}/inverse_dielectric"
    width = file.shape(name)[-1]
    limits.check_limit(width, limits.G_VECTORS, f"G-vectors in {file.name}", "Check the file.")
    file.expect(name, len(qpoints), width, width)
    lists = file.vector_lists(group, len(qpoints), width)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        used = slice(0, len(lists[index]))
        return lists[index].astype(int), file.read(name, index, used, used).astype(complex)

    optical = None
    if f"{group}/optical_head" in file:
        origin = int(np.argmin(np.abs(qpoints).sum(axis=1)))
        file.expect(f"{group}/optical_wings", len(lists[origin]), 3)
        optical = OpticalLimit(file.checked(f"{group}/optical_head", 3, 3), file.read(f"{group}/optical_wings"))
    head = f"{group}/averaged_head"
    return DielectricTable(
        name=file.name,
        qpoints=qpoints,
        vectors=np.unique(np.concatenate(lists), axis=0).astype(int),
        read=read,
        symmetry=read_symmetry(file, group, lattice) or symmetry,
        coulomb=Coulomb.slab(lattice) if file.checked(f"{group}/slab", default=False) else Coulomb(lattice),
        approach=file.checked(f"{group}/approach", 3, default=DEFAULT_APPROACH),
        averaged_head=float(file.checked(head)) if head in file else None,
        optical=optical,
        warnings=file.lines("warnings", group),
        refined_on=str(file.attribute("refined_on", group) or ""),
    )


def write_table(group: h5py.Group, table: DielectricTable, compact: bool = False) -> None:
    """Write a table in single precision, with a chunk for each q-point."""
    count = len(table.qpoints)
    group["counts"] = counts = [len(table.read(q)[0]) for q in range(count)]
    vectors = rows(group, "gvectors", np.int16, count, max(counts), 3)
    matrices = rows(group, "inverse_dielectric", np.complex64, count, max(counts), max(counts), compact=compact)
    for q, used in enumerate(counts):
        vectors[q, :used], matrices[q, :used, :used] = table.read(q)
    group.update(qpoints=table.qpoints, slab=table.coulomb.dimension == 2, approach=table.approach)
    group.update(rotations=table.symmetry.rotations, translations=table.symmetry.translations)
    if table.averaged_head is not None:
        group["averaged_head"] = table.averaged_head
    if table.optical is not None:
        group.update(optical_head=table.optical.head_xx, optical_wings=table.optical.wings_gx)
    if table.refined_on:
        group.attrs["refined_on"] = table.refined_on
    if table.warnings:
        group.attrs["warnings"] = "\n".join(table.warnings)
