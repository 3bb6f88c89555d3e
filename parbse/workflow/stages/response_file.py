"""screening.h5: the RPA's sum on the source's grid, and its smallest q as a denser grid corrects them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from parbse.output import storage
from parbse.parallel.communicator import Communicator
from parbse.parallel.files import atomically
from parbse.parallel.shared import gathered_on_hosts
from parbse.response.calculation import Progress, as_table
from parbse.response.plan import Plan
from parbse.response.refinement import nearest_stars
from parbse.response.table import DielectricTable
from parbse.sources.hdf5 import screening as files
from parbse.sources.hdf5.common import write_crystal
from parbse.workflow.store import StoredFile

SCREENING = StoredFile(files.NAME, files.FORMAT, files.VERSION)


@dataclass
class StoredResponse:
    summed: Progress = field(default_factory=Progress)
    refined: Progress = field(default_factory=Progress)
    refined_on: str = ""  # the denser k-grid
    refined_digest: str = ""

    def complete(self, plan: Plan) -> bool:
        """Say whether the sum has reached all q-points."""
        return len(self.summed.matrices) == len(plan.stars.qpoints)

    def write(self, path: Path, plan: Plan, digest: str) -> None:
        """Replace the file, whole or not at all."""
        with atomically(path) as (draft,), storage.creating(draft, files.FORMAT, files.VERSION) as file:
            file.attrs.update(fingerprint=digest, complete=self.complete(plan), bands=plan.bands)
            if plan.tolerance is not None:
                file.attrs["tolerance"] = plan.tolerance
            write_crystal(file.create_group("crystal"), plan.crystal.lattice, plan.crystal.symmetry)
            files.write_table(file.create_group("screening"), as_table(plan, self.summed))
            file["screening"].attrs["warnings"] = "\n".join(plan.warnings())
            if self.refined_on:
                files.write_table(file.create_group(files.REFINED), as_table(plan, self.refined, nearest_stars(plan)))
                file[files.REFINED].attrs.update(grid=self.refined_on, digest=self.refined_digest)

    @classmethod
    def read(cls, path: Path) -> "StoredResponse":
        """Return all that a file holds. Raise `InputError` if it is damaged."""
        with storage.reading(path, files.FORMAT, files.VERSION) as file:
            stored = cls(_progress(files.read_stored_screening(path, partly=True)))
            if files.REFINED in file:
                stored.refined = _progress(files.read_refinement(path))
                stored.refined_on = file[files.REFINED].attrs["grid"]
                stored.refined_digest = file[files.REFINED].attrs.get("digest", "")
            return stored

    @staticmethod
    def from_root(read: "Callable[[], StoredResponse | None]", comm: Communicator) -> "StoredResponse | None":
        """Call `read` on rank 0, and give all ranks its result, with one copy of the sum for each host."""
        own = read() if comm.is_root else None
        matrices = own.summed.matrices if own else []
        stored = comm.bcast(own and replace(own, summed=replace(own.summed, matrices=[])))
        if stored is not None and (shape := comm.bcast(matrices[0].shape if matrices else None)):
            own_qgg = np.array(matrices, np.complex64).reshape(-1, *shape)
            matrices.clear()
            stored.summed.matrices = list(gathered_on_hosts(own_qgg, comm))
        return stored


def _progress(table: DielectricTable) -> Progress:
    return Progress([table.read(q)[1].astype(np.complex64) for q in range(len(table.qpoints))], table.optical)
