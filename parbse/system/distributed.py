"""A system as the solvers see it: divided among the ranks, and reduced by the point group."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from parbse.crystal.symmetry import Symmetry
from parbse.kpoints.local import LocalKpoints, star_owners
from parbse.parallel.communicator import Communicator
from parbse.parallel.process_grid import ProcessGrid
from parbse.states.representation import Representation
from parbse.system.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class DistributedSystem(System):
    """A system together with this rank's k-points, and the action of the symmetry on the bands there."""

    local: LocalKpoints
    representation: Representation | None = None  # of the operations that the product uses

    @classmethod
    def of(cls, system: System, ranks: ProcessGrid) -> "DistributedSystem":
        """Divide a system's k-points among the ranks, in whole stars."""
        problem = system.problem
        owner_p = star_owners(problem.states.kpoints, problem.grid, problem.symmetry, ranks)
        physics = {each.name: getattr(system, each.name) for each in fields(System)}
        return cls(**physics, local=LocalKpoints.of(owner_p[problem.unfolding.parent], ranks))

    def on(self, comm: Communicator) -> "DistributedSystem":
        """Return the same system, divided among other ranks."""
        return self.with_same_symmetry(self, ProcessGrid(comm, self.grid.size))

    def with_same_symmetry(self, system: System, ranks: ProcessGrid) -> "DistributedSystem":
        """Return another system on these ranks, whose product uses the operations that this one's does."""
        other = DistributedSystem.of(system, ranks)
        if self.representation is None:
            return other
        operations = self.representation.operations
        return replace(other, representation=Representation(other.problem, other.orbitals, operations, other.local))

    @property
    def used_symmetry(self) -> Symmetry:
        """Return the operations that the product uses."""
        return self.representation.symmetry if self.representation else Symmetry()

    @property
    def symmetry_is_broken(self) -> bool:
        """Say whether cut levels break the symmetry. A product that uses the point group leaves them out instead."""
        return self.cuts_levels and self.representation is None

    @cached_property
    def cut(self) -> np.ndarray:
        """Return the flat indices of the allowed transitions that symmetry leaves out, as the window cuts a level."""
        if self.representation is None:
            return np.zeros(0, int)
        ks = np.flatnonzero(self.representation.lost_pn[self.orbitals.unfolding.parent].any(axis=1))
        return np.setdiff1d(self.entries(ks)[self.representation.left_out(ks).ravel()], self.blocked)
