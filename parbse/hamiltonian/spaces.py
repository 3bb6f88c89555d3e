"""The spaces in which the solvers work: all vectors, or with symmetry one sector at a time."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from parbse.crystal.symmetry import axis_signs
from parbse.hamiltonian.basis import Basis
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem

if TYPE_CHECKING:
    from parbse.hamiltonian.sector import Sector

Space: TypeAlias = "Basis | Sector"


class Spaces:
    """The spaces of one system, each built when it is first needed. All ranks ask for the same ones together."""

    def __init__(self, system: DistributedSystem, precision: np.dtype, comm: Communicator) -> None:
        self._system = system
        self._precision = precision
        self._comm = comm
        self._whole = Basis(system)
        self._sectors: dict[tuple[tuple[int, ...], ...], Space] = {}

    def along(self, direction: tuple[float, ...]) -> Space:
        """Return the smallest space that holds the dipoles' component along this direction."""
        if (representation := self._system.representation) is None:
            return self._whole
        sign_s = axis_signs(representation.symmetry.cartesian(self._system.lattice), np.array(direction))
        return self._sector(tuple(np.flatnonzero(sign_s).tolist()), sign_s[sign_s != 0])

    def all(self) -> Iterator[tuple[Space, list[int]]]:
        """Yield spaces, each with the cosets that turn it into itself and its equivalents. Together these span all."""
        if (representation := self._system.representation) is None:
            yield self._whole, [0]
            return
        group = representation.group
        seen: set[tuple[int, ...]] = set()
        members, characters = group.real_abelian()
        turns = [group.conjugated(members, element) for element in group.cosets(members)[:, 0]]
        for character_a in characters:
            cosets = []
            for coset, turned in enumerate(turns):
                if (
                    set(turned) == set(members)
                    and (image := tuple(character_a[list(map(members.index, turned))])) not in seen
                ):
                    seen.add(image)
                    cosets.append(coset)
            if cosets and (sector := self._sector(members, character_a)).dimension:
                yield sector, cosets

    def like(self, space: Space) -> Space:
        """Return the counterpart of a space of the same system on other ranks."""
        if isinstance(space, Basis):
            return self._whole
        return self._sector(tuple(space.elements_ta[0].tolist()), space.character_a)

    def _sector(self, members: tuple[int, ...], character_a: np.ndarray) -> Space:
        """Return the sector on which the subgroup's `members` have these characters."""
        # The key is sorted, as a sector's coordinates must not depend on who asked for it first.
        if (key := tuple(sorted(zip(members, character_a.tolist(), strict=True)))) not in self._sectors:
            with self._comm.monitor.stage("symmetry"):
                from parbse.hamiltonian.sector import Sector  # SciPy's sparse matrices are slow to import

                self._sectors[key] = Sector(
                    self._system, tuple(sorted(members)), character_a[np.argsort(members)], self._precision
                )
        return self._sectors[key]
