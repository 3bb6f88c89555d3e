"""What a job has achieved so far. A checkpoint holds it, and so does result.h5."""

import json
from dataclasses import asdict, dataclass, field, replace

import h5py
import numpy as np

from parbse.accuracy.search import Progress
from parbse.isdf.fit import Fit
from parbse.output.polarisation import Vector
from parbse.output.result import Excitons
from parbse.output.spread import Spread, read_block
from parbse.output.storage import read_fields, write_fields
from parbse.parallel.communicator import Communicator
from parbse.parallel.rows import Rows
from parbse.response.transitions import Transitions
from parbse.solvers.lanczos import Chain

# Raised whenever a correction changes the Hamiltonian of unchanged input. A file without one has 1.
REVISION = 2
VECTORS, AMPLITUDES = ("previous", "current", "metric"), ("x", "y")  # of chains and excitons; spread over the ranks


@dataclass
class State:
    """The same on all ranks, but for the vectors and amplitudes, of which each has some rows."""

    fingerprint: str = ""
    revision: int = REVISION
    fits: dict[str, Fit] | None = None
    search: Progress = field(default_factory=Progress)  # until there are fits
    error_estimate: float = 0.0  # Ha
    transitions: Transitions | None = None
    finite_size: Transitions | None = None  # for the error of the k-grid
    left_out: Transitions | None = None  # those that no chain holds
    chains: dict[Vector, Chain] = field(default_factory=dict)
    chain_rows: dict[Vector, Rows] = field(default_factory=dict)
    settled: dict[Vector, float] = field(default_factory=dict)  # the tolerance at which a chain was stopped
    excitons: Excitons | None = None
    exciton_rows: Rows | None = None  # k-points
    excitons_settled: float = np.inf  # the residual in eV for which their solver came to its end

    def write(self, file: h5py.File) -> None:
        """All but what is `spread`. If an earlier run found more excitons than a result lists, they are kept too."""
        file.attrs.update(fingerprint=self.fingerprint, revision=REVISION, excitons_settled=self.excitons_settled)
        if self.fits is None:
            file.attrs["search"] = json.dumps(asdict(self.search))
        else:
            file.create_group("fit", track_order=True).attrs["error_estimate"] = self.error_estimate
            for kind, fit in self.fits.items():
                write_fields(file["fit"].create_group(kind), fit)
        for name, binned in (
            ("transitions", self.transitions),
            ("echo", self.finite_size),
            ("left_out", self.left_out),
        ):
            if binned is not None:
                write_fields(file.create_group(name), binned)
        lanczos = file.create_group("lanczos", track_order=True)
        for index, (direction, chain) in enumerate(self.chains.items()):
            group = lanczos.create_group(str(index))
            group.attrs.update(direction=direction, settled=self.settled.get(direction, np.inf))
            write_fields(group, chain, VECTORS)
        if self.excitons is not None and len(file.get("excitons/energy", ())) < len(self.excitons.energy):
            write_fields(
                file.create_group("spare_excitons" if "excitons" in file else "excitons"), self.excitons, AMPLITUDES
            )

    def spread(self, listed: int | None = None) -> dict[str, Spread]:
        """The large arrays by their names in a checkpoint, or in a result that lists so many excitons."""
        arrays = {}
        for index, (direction, chain) in enumerate(self.chains.items()):
            for name in VECTORS:
                rows = self.chain_rows[direction] if chain.coupled or name != "metric" else Rows(np.zeros(0, int), 0)
                arrays[f"lanczos/{index}/{name}"] = Spread(getattr(chain, name), rows)
        for name in AMPLITUDES:
            if self.exciton_rows is not None and (values := getattr(self.excitons, name)) is not None:
                arrays[f"excitons/{name}"] = Spread(values[:listed], self.exciton_rows)
                if len(values[:listed]) < len(values):
                    arrays[f"spare_excitons/{name}"] = Spread(values, self.exciton_rows)
        return arrays

    def read_spread(self, file: h5py.File | None, readers: int, comm: Communicator) -> None:
        for index, (direction, chain) in enumerate(self.chains.items()):
            arrays = {name: read_block(file, f"lanczos/{index}/{name}", readers, comm) for name in VECTORS}
            self.chains[direction] = replace(chain, **{name: array.values for name, array in arrays.items()})  # type: ignore[arg-type]
            self.chain_rows[direction] = arrays["current"].rows
        if self.excitons is not None:
            group = "spare_excitons" if comm.bcast(file is not None and "spare_excitons" in file) else "excitons"
            for name in comm.bcast([name for name in AMPLITUDES if file is not None and name in file[group]]):
                array = read_block(file, f"{group}/{name}", readers, comm)
                self.excitons, self.exciton_rows = replace(self.excitons, **{name: array.values}), array.rows

    def move_chain(self, direction: Vector, rows: Rows, comm: Communicator) -> None:
        chain, old = self.chains[direction], self.chain_rows[direction]
        moved = {name: Spread(getattr(chain, name), old).moved_to(rows, comm) for name in VECTORS[: 2 + chain.coupled]}
        self.chains[direction], self.chain_rows[direction] = replace(chain, **moved), rows  # type: ignore[arg-type]

    def move_excitons(self, rows: Rows, comm: Communicator) -> None:
        if self.excitons is not None and (old := self.exciton_rows) is not None and old is not rows:
            held = {name: values for name in AMPLITUDES if (values := getattr(self.excitons, name)) is not None}
            moved = {name: Spread(values, old).moved_to(rows, comm) for name, values in held.items()}
            self.excitons, self.exciton_rows = replace(self.excitons, **moved), rows

    @classmethod
    def read(cls, file: h5py.File) -> "State":
        """`read_spread` must follow."""
        state = cls(
            file.attrs["fingerprint"],
            int(file.attrs.get("revision", 1)),
            excitons_settled=float(file.attrs["excitons_settled"]),
        )
        state.search = Progress(**json.loads(file.attrs.get("search", "{}")))
        if "fit" in file:
            state.fits = {kind: read_fields(group, Fit) for kind, group in file["fit"].items()}
            state.error_estimate = float(file["fit"].attrs["error_estimate"])
        state.transitions, state.finite_size, state.left_out = (
            read_fields(file[name], Transitions) if name in file else None
            for name in ("transitions", "echo", "left_out")
        )
        for group in file["lanczos"].values():
            direction = tuple(group.attrs["direction"].tolist())
            state.chains[direction], state.settled[direction] = (
                read_fields(group, Chain, VECTORS),
                float(group.attrs["settled"]),
            )
        for name in ("excitons", "spare_excitons"):
            if len(file.get(f"{name}/energy", ())):
                state.excitons = read_fields(file[name], Excitons, AMPLITUDES)
        return state
