"""Converging the self-energy in its k-grid and its basis, at far less than the cost of raising both.

What a larger basis adds is of short range, and so hardly depends on the grid. Σ is therefore that of the smallest basis
on the finest grid, plus each step from one basis to the next on a coarse grid, plus the steps that would follow if they
fell as one over the number of G-vectors. The largest of three errors is lowered until their total meets the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.quasiparticles.energies import Energies
from parbse.quasiparticles.interpolation import corrections_at
from parbse.quasiparticles.self_energy import SelfEnergy
from parbse.quasiparticles.series import Basis, growing_bases, growing_grids
from parbse.states.window import choose_window
from parbse.units import HARTREE

CAUSES = {"k_grid": "the k-grid", "basis": "the bands and the cutoff", "coarse_grid": "the large bases' coarse grid"}
LEAST_GRID_SHARE = 0.5  # of the last change that counts as the grid's error
LEAST_TAIL_SHARE = 0.1  # of the extrapolated part that counts as the basis's error
FINER_SHARE = 0.25  # of a step's change from the first grid to the second, that is left on the second


class Source(Protocol):
    """The parts of `SelfEnergy`, which may come from a store."""

    def static(self, grid: KGrid) -> np.ndarray: ...

    def correlation(self, grid: KGrid, basis: Basis) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Converged:
    energies: Energies
    errors: dict[str, float | None]  # of the gaps in eV, by cause; None where the input holds a setting
    grid: KGrid
    bases: list[Basis]
    obstacle: str  # what kept the errors from meeting the tolerance, if anything did


class Convergence:
    """`_depth_b` has the index of each basis's finest grid so far. All ranks call the methods together."""

    def __init__(self, self_energy: SelfEnergy, source: Source) -> None:
        self._self_energy = self_energy
        self._source = source
        self._settings = settings = self_energy.settings
        self._grids = growing_grids(self_energy.ground, self_energy.coulomb, settings)
        self._bases = growing_bases(self_energy.ground, settings)
        self._step_on = cache(self._step)
        last = len(self._grids) - 1
        self._depth_b = [last if settings.grid else min(last, 1), min(last, 1), 0][: len(self._bases)]

    def run(self) -> Converged:
        tolerance = self._settings.gap_tolerance
        obstacles: dict[str, str] = {}
        energies, errors = self._estimate()
        while True:
            open_errors = {cause: error for cause, error in errors.items() if error and cause not in obstacles}
            if math.hypot(*open_errors.values()) <= tolerance:
                break
            cause = max(open_errors, key=open_errors.__getitem__)
            before = list(self._depth_b)
            try:
                with self._self_energy.comm.together():
                    self._refine(cause)
                    energies, errors = self._estimate()
            except InputError as refusal:
                self._depth_b = before
                obstacles[cause] = str(refusal)
        met = math.hypot(*filter(None, errors.values())) <= tolerance
        obstacle = "" if met else " ".join(obstacles.values())
        return Converged(energies, errors, self._grids[self._depth_b[0]], self._bases[: len(self._depth_b)], obstacle)

    def _refine(self, cause: str) -> None:
        depth_b = self._depth_b
        if cause == "k_grid" and depth_b[0] + 1 < len(self._grids):
            depth_b[0] += 1
        elif cause == "basis" and len(depth_b) < len(self._bases):
            depth_b.append(0)
        elif cause == "coarse_grid" and 0 in depth_b:
            depth_b[depth_b.index(0)] = 1
        else:
            remedy = " Raise the DFT run's ecutwfc for that." * (cause == "basis")
            raise InputError(f"The error of {CAUSES[cause]} cannot be lowered any further.{remedy}")

    def _estimate(self) -> tuple[Energies, dict[str, float | None]]:
        """Return the energies on the finest grid, and their errors. Rank 0's hold, so that all decide alike."""
        finest, *depths = self._depth_b
        smallest = self._energies(finest)
        steps = [self._step_on(basis, depth, finest) for basis, depth in enumerate(depths, start=1)]
        tail = self._tail_share(len(steps)) * steps[-1] if steps else 0
        energies = replace(smallest, correlation_eskn=smallest.correlation_eskn + sum(steps) + tail)

        def change(sigma_eskn: np.ndarray) -> float:
            return HARTREE * energies.change_of_gaps(energies.z * sigma_eskn[0])

        errors = {"k_grid": self._grid_error(energies, smallest), "basis": self._basis_error(steps, change)}
        if steps and len(self._grids) > 1:
            # The changes fall from basis to basis, so that the last one bounds the sum of all that follow.
            last = depths.count(1)
            moved = change(steps[last - 1] - self._step_on(last, 0, finest))
            errors["coarse_grid"] = moved if last < len(steps) else FINER_SHARE * moved
        return self._self_energy.comm.bcast((energies, errors))

    def _grid_error(self, energies: Energies, smallest: Energies) -> float | None:
        """Return what is left after the last change if that falls as 1/N_k, but at least a share of it."""
        if not self._self_energy.coulomb.dimension:
            return 0.0
        if self._settings.grid:
            return None
        finest = self._depth_b[0]
        before = self._carried(self._energies(finest - 1).correction, finest - 1, finest)
        growth = self._grids[finest].size / self._grids[finest - 1].size
        share = max(1 / (growth - 1), LEAST_GRID_SHARE) if finest > 1 else 1  # the first grid follows no law
        return share * HARTREE * energies.change_of_gaps(smallest.correction - before)

    def _basis_error(self, steps: list[np.ndarray], change: Callable[[np.ndarray], float]) -> float | None:
        """Return how far the last two extrapolations are apart, or with a held key the size of the last step."""
        if not steps:
            return None
        count = len(steps)
        if count < 2 or not self._tail_share(count):
            return change(steps[-1])
        earlier, last = (self._step_on(basis, self._depth_b[-1], self._depth_b[0]) for basis in (count - 1, count))
        apart = (1 + self._tail_share(count)) * last - self._tail_share(count - 1) * earlier
        return max(change(apart), LEAST_TAIL_SHARE * change(self._tail_share(count) * last))

    def _tail_share(self, basis: int) -> float:
        """Return the sum of all later steps over the step to this basis. With a held key they follow no law."""
        if self._settings.cutoff or self._settings.bands:
            return 0.0
        return 1 / (self._bases[basis].vectors / self._bases[basis - 1].vectors - 1)

    def _energies(self, grid: int) -> Energies:
        """Return the energies of the smallest basis on one grid."""
        crystal = self._self_energy.crystal(self._grids[grid])
        bands = self._self_energy.bands
        spins = [channel.states for channel in crystal.channels]
        exchange_skn, xc_skn = self._source.static(self._grids[grid])
        return Energies(
            crystal.states.kpoints,
            1 + np.arange(bands.start, bands.stop),
            np.array([states.channel for states in spins]),
            np.array([states.occupied for states in spins]),
            np.array([states.energies_kn[:, bands] for states in spins]),
            exchange_skn,
            xc_skn,
            self._source.correlation(self._grids[grid], self._bases[0])[:3],
        )

    def _step(self, basis: int, grid: int, target: int) -> np.ndarray:
        """Return what a basis adds to Σ_c beyond the one before it on one grid, at the states of the `target` grid."""
        smaller, larger = (self._source.correlation(self._grids[grid], self._bases[b]) for b in (basis - 1, basis))
        # A step adds poles at high energies only, so the smooth form serves, and has none of the continuation's noise.
        carried = [self._carried(each_skn, grid, target) for each_skn in (larger - smaller)[3:]]
        return np.array([*carried, 0 * carried[0]])

    def _carried(self, values_skn: np.ndarray, grid: int, target: int) -> np.ndarray:
        """Return values of the states of one grid at those of another, as a table's corrections are interpolated."""
        if grid == target:
            return values_skn
        table = self._energies(grid).table("GW", values_skn)
        bands = self._self_energy.bands
        coarse, fine = (self._self_energy.crystal(self._grids[each]).channels for each in (grid, target))
        result_skn = []
        for source, channel in zip(coarse, fine, strict=True):
            states = channel.states
            window = choose_window(states, states.occupied - bands.start, bands.stop - states.occupied)
            result_skn.append(corrections_at(table, source, channel, window, self._self_energy.comm))
        return np.array(result_skn)
