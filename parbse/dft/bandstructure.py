"""The states on any grid, from Shirley's basis. Each rank solves its local k-points, and others on demand."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from parbse.dft.basis import Basis
from parbse.dft.eigensolver import fixed_gauge
from parbse.dft.growth import SPARE_BANDS, grown_basis
from parbse.dft.kohn_sham import KohnSham
from parbse.dft.projections import Projections
from parbse.kpoints.grid import KGrid
from parbse.kpoints.local import star_owners
from parbse.kpoints.unfolding import irreducible
from parbse.kpoints.wedge import centre_of, into_wedge, outline
from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import require
from parbse.parallel.process_grid import ProcessGrid
from parbse.states.crystal import Crystal
from parbse.states.states import InterpolatedStates


@dataclass(frozen=True, eq=False)
class Bandstructure:
    """The lowest bands of a coarse run, anywhere in the irreducible wedge or in a patch."""

    coarse: Crystal
    basis: Basis
    projections: Projections
    count: int  # of bands, with some spare ones on top
    error_n: np.ndarray  # Ha, of each band; one that was not wanted gets the largest
    _energies: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def serving(
        cls, coarse: Crystal, hamiltonian: KohnSham, grid: KGrid, wanted: slice, tolerance: float, comm: Communicator
    ) -> "Bandstructure":
        """Return a band structure that meets the tolerance on this grid, and on all others over the same region."""
        region_kx = outline(coarse.lattice, coarse.symmetry, grid)
        grown = grown_basis(coarse, hamiltonian, region_kx, wanted, tolerance, comm)
        projections = Projections.fitted(grown.basis, region_kx, wanted.stop, tolerance / 20, comm)
        error_n = np.pad(grown.error_n, (wanted.start, SPARE_BANDS), constant_values=grown.error) + projections.error
        return cls(coarse, grown.basis, projections, wanted.stop + SPARE_BANDS, error_n)

    @property
    def error(self) -> float:
        return float(self.error_n.max())

    def states(self, grid: KGrid, comm: Communicator) -> InterpolatedStates:
        """Return the interpolated states at the irreducible points of a grid."""
        symmetry = self.coarse.symmetry
        kpoints = into_wedge(irreducible(symmetry, grid), self.coarse.lattice, symmetry, centre_of(grid))
        size = len(kpoints) * self.count * (16 * len(self.basis) / comm.size + 24)
        require(size, f"the bands on the {grid} grid", "Use fewer k-points, or more hosts.", comm.ranks_on_host)
        return self.states_at(kpoints, comm, star_owners(kpoints, grid, symmetry, ProcessGrid(comm, grid.size)))

    def states_at(
        self, kpoints: np.ndarray, comm: Communicator, owner_k: np.ndarray | None = None
    ) -> InterpolatedStates:
        """Return the states at points of the wedge. `owner_k` says which rank is to solve each."""
        coarse = self.coarse
        basis = self.basis
        occupied = coarse.states.occupied
        lattice = coarse.lattice
        solved = cache(lambda k: self.at(kpoints[k]))
        energies_kn = np.zeros((len(kpoints), self.count))
        local_k = np.flatnonzero((np.arange(len(kpoints)) % comm.size if owner_k is None else owner_k) == comm.rank)
        for k in comm.monitor.track(local_k.tolist()):
            energies_kn[k] = solved(k)[0]
        g_max = float(lattice.length(basis.vectors_gx + kpoints[0]).max() + lattice.length(kpoints - kpoints[0]).max())

        def weights(k: int, bands: slice) -> np.ndarray:
            return solved(int(k))[1][bands]

        def velocities(k: int, bands: slice) -> np.ndarray:
            return self.velocities(kpoints[k], weights(k, bands), occupied - bands.start)

        return InterpolatedStates(
            name=coarse.states.name,
            kpoints=kpoints,
            energies_kn=self._with_degeneracies(kpoints, comm.allreduce(energies_kn)),
            occupied=occupied,
            plane_waves=lambda k, bands: (basis.vectors_gx, basis.orbitals(weights(k, bands))),
            g_max=coarse.states.g_max,
            velocities=velocities,
            unconverged=SPARE_BANDS,
            components=coarse.states.components,
            channel=coarse.states.channel,
            energy_error=self.error,
            error_n=self.error_n,
            vectors_gx=basis.vectors_gx,
            functions_mag=basis.functions_mag,
            weights=weights,
            g_excess=g_max - coarse.states.g_max,
        )

    def at(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the energies at k, and the orbitals as [n, m] in a fixed gauge."""
        energies_n, orbitals_nm = self.basis.bands(k, self.projections(k @ self.coarse.lattice.reciprocal), self.count)
        return energies_n, fixed_gauge(energies_n, orbitals_nm @ self._anchors_mn) @ orbitals_nm

    def energies(self, k: np.ndarray) -> np.ndarray:
        """Return the energies at k. They are kept, since a search meets many images of one point."""
        if (key := tuple(k.round(9).tolist())) not in self._energies:
            self._energies[key] = self.at(k)[0]
        return self._energies[key]

    def velocities(self, k: np.ndarray, orbitals_nm: np.ndarray, valence: int) -> np.ndarray:
        """Return <c|dH/dk|v> as [x, v, c], where the first `valence` orbitals are v."""
        cartesian = k @ self.coarse.lattice.reciprocal
        projections = self.projections(cartesian), self.projections.slopes(cartesian)
        return self.basis.velocities(*projections, orbitals_nm[:valence], orbitals_nm[valence:])

    @cached_property
    def _anchors_mn(self) -> np.ndarray:
        """Return the overlaps of the basis with fixed random functions."""
        functions_mg = self.basis.functions_mag.reshape(len(self.basis), -1)
        return functions_mg @ np.random.default_rng(0).standard_normal((functions_mg.shape[1], self.count))

    def _with_degeneracies(self, kpoints: np.ndarray, energies_kn: np.ndarray) -> np.ndarray:
        """Give one energy to bands that lie within the error of each other, at the points that have a symmetry.

        The basis has no symmetry, so it splits degenerate levels slightly.
        """
        rotations = self.coarse.symmetry.reciprocal
        sampled = np.ptp(kpoints, axis=0) > 0
        symmetric_k = np.zeros(len(kpoints), bool)
        for rotation in np.concatenate([rotations, -rotations]):
            if np.any((rotation - np.eye(3))[:, sampled]) or not sampled.any():  # a sheet's mirror fixes every k
                offset_kx = kpoints @ rotation.T - kpoints
                symmetric_k |= np.abs(offset_kx - np.rint(offset_kx)).max(axis=1) < 1e-7
        for k in np.flatnonzero(symmetric_k & np.any(np.diff(energies_kn) < self.error, axis=1)):
            level_n = np.cumsum(np.diff(energies_kn[k], prepend=-np.inf) >= self.error) - 1
            energies_kn[k] = (np.bincount(level_n, energies_kn[k]) / np.bincount(level_n))[level_n]
        return energies_kn
