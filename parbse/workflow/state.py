"""What a job has achieved so far. A checkpoint holds it, and so does result.h5."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path

import h5py
import numpy as np

from parbse.crystal.transitions import Transitions
from parbse.input.settings import DEFAULT_CUTOFF, Settings
from parbse.isdf.fit import Fit
from parbse.output.polarisation import Vector
from parbse.output.result import Excitons
from parbse.output.storage import read_fields, write_fields
from parbse.solvers.lanczos import Chain

# Raised whenever a correction changes the Hamiltonian of unchanged input. A file without one has 1.
REVISION = 2


@dataclass
class State:
    fingerprint: str = ""
    revision: int = REVISION
    fits: dict[str, Fit] | None = None
    error_estimate: float = 0.0  # Ha
    transitions: Transitions | None = None
    echo: Transitions | None = None  # for the error of the k-grid
    left_out: Transitions | None = None  # those that no chain holds
    chains: dict[Vector, Chain] = field(default_factory=dict)
    settled: dict[Vector, float] = field(default_factory=dict)  # the tolerance at which a chain was stopped
    excitons: Excitons | None = None
    excitons_settled: float = np.inf  # the residual in eV for which their solver came to its end

    def write(self, file: h5py.File) -> None:
        """A result has the excitons that were asked for. If an earlier run found more, those are kept beside them."""
        file.attrs.update(fingerprint=self.fingerprint, revision=REVISION, excitons_settled=self.excitons_settled)
        if self.fits is not None:
            file.create_group("fit", track_order=True).attrs["error_estimate"] = self.error_estimate
            for kind, fit in self.fits.items():
                write_fields(file["fit"].create_group(kind), fit)
        for name, binned in (("transitions", self.transitions), ("echo", self.echo), ("left_out", self.left_out)):
            if binned is not None:
                write_fields(file.create_group(name), binned)
        lanczos = file.create_group("lanczos", track_order=True)
        for index, (direction, chain) in enumerate(self.chains.items()):
            group = lanczos.create_group(str(index))
            group.attrs.update(direction=direction, settled=self.settled.get(direction, np.inf))
            write_fields(group, chain)
        if self.excitons is not None and len(file.get("excitons/energy", ())) < len(self.excitons.energy):
            write_fields(file.create_group("spare_excitons" if "excitons" in file else "excitons"), self.excitons)

    @classmethod
    def read(cls, file: h5py.File) -> "State":
        state = cls(
            file.attrs["fingerprint"],
            int(file.attrs.get("revision", 1)),
            excitons_settled=float(file.attrs["excitons_settled"]),
        )
        if "fit" in file:
            state.fits = {kind: read_fields(group, Fit) for kind, group in file["fit"].items()}
            state.error_estimate = float(file["fit"].attrs["error_estimate"])
        state.transitions, state.echo, state.left_out = (
            read_fields(file[name], Transitions) if name in file else None
            for name in ("transitions", "echo", "left_out")
        )
        for group in file["lanczos"].values():
            direction = tuple(group.attrs["direction"].tolist())
            state.chains[direction], state.settled[direction] = (
                read_fields(group, Chain),
                float(group.attrs["settled"]),
            )
        for name in ("excitons", "spare_excitons"):
            if len(file.get(f"{name}/energy", ())):
                state.excitons = read_fields(file[name], Excitons)
        return state


def fingerprint(settings: Settings, files: list[Path], lowered: bool) -> str:
    """A digest of all that decides the Hamiltonian: the keys that bear on it, and the content of the files."""
    tables = {
        name: asdict(getattr(settings, name)) for name in ("source", "kpoints", "bands", "screening", "kernel", "isdf")
    }
    del tables["source"]["velocities"], tables["source"]["buffer_bands"]
    if settings.kpoints.patch is not None:
        tables["kpoints"]["patch"]["radius"] = f"{settings.kpoints.patch['radius']:.10g}"
    if settings.isdf.symmetry:
        del tables["isdf"]["symmetry"]
    if settings.isdf.points is not None:
        del tables["isdf"]["tolerance"]
    if settings.screening.cutoff is None:
        tables["screening"]["cutoff"] = DEFAULT_CUTOFF
    elif settings.screening.cutoff == DEFAULT_CUTOFF and lowered:
        tables["screening"]["lowered"] = True  # the default has the same value, but leaves a file's alone
    # Unset keys are left out, so that a later release with more keys still knows these files.
    keys = {
        f"{table}.{name}": f"{value:.10g}" if isinstance(value, float) else value
        for table, entries in tables.items()
        for name, value in entries.items()
        if value is not None and not isinstance(value, Path)
    }
    return digest(keys, files)


def digest(keys: object, files: list[Path]) -> str:
    contents = sorted(
        _content(path, path.stat().st_mtime_ns, path.stat().st_ctime_ns, path.stat().st_size) for path in files
    )
    return hashlib.sha256(json.dumps([keys, contents], sort_keys=True).encode()).hexdigest()


@cache
def _content(path: Path, *_: int) -> str:
    """The RPA and the BSE both ask, and orbitals can take gigabytes."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
