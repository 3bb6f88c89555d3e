"""How large the fits are: for each kind a number of free points or, with symmetry, a number of orbits of points."""

import math
from collections.abc import Mapping
from dataclasses import replace

from parbse.errors import InputError
from parbse.hamiltonian.build import fit_kinds
from parbse.hamiltonian.layout import LANES, fit_sides
from parbse.input.settings import Settings
from parbse.isdf.fit import CAPACITIES, Fit, Fitter
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE

Sizes = dict[str, int]

FIRST_GUESS = 12  # times isdf.tolerance; the fit's own error measure overstates that of energies about this much
EXCHANGE_MARGIN = 2  # free exchange points cost little in a product, so they are not spared
ORBIT_POWER = 0.7  # an orbit does the work of as many free points as this power of its size
MOST_EQUIVALENT_RANK = 9  # of one orbit
SMALL_GRID = 1000  # k-points, below which the fit takes longer than the solvers


class Fits:
    """The fits of all kinds that a system needs, in any size. With symmetry, only W_A's columns stay free points."""

    def __init__(self, settings: Settings, system: DistributedSystem, comm: Communicator) -> None:
        self._isdf = settings.isdf
        self._system = system
        self._monitor = comm.monitor
        self._rows, self._columns = fit_sides(system.window, coupling=False)
        self._fitters = {
            kind: Fitter(system, kind, self._isdf.method, 100 * self._isdf.seed, comm)
            for kind in fit_kinds(settings, system)
        }

    def given(self) -> Sizes | None:
        """Return the user's sizes, if there are any. It takes no work, and only guesses the number of orbits."""
        if (given := self._isdf.points) is None:
            return None
        if missing := set(map(_key, self._fitters)) - set(given):
            raise InputError(f"isdf.points lacks {' and '.join(sorted(missing))}, which this kernel needs. Add it.")
        if max(given.values()) > CAPACITIES[-1]:
            raise InputError(f"isdf.points may be at most {CAPACITIES[-1]} of each kind. Lower them.")
        return {
            kind: self._size(kind, given[_key(kind)]) if self.in_orbits(kind) else given[_key(kind)]
            for kind in self._fitters
        }

    def as_given(self) -> dict[str, Fit]:
        """Fit with the user's points, or with as many orbits as fit equally well."""
        assert self._isdf.points is not None
        fits = {}
        with self._monitor.stage("fit"):
            for kind, fitter in self._fitters.items():
                count = self._isdf.points[_key(kind)]
                if self.in_orbits(kind):
                    fit = fitter.orbit_fit(self._rounded(kind, fitter.orbits_for(count)))
                    fits[kind] = replace(fit, equivalent_rank=min(count, len(fit)))
                else:
                    fits[kind] = fitter.fit(count)
        return fits

    def first_guess(self) -> Sizes:
        """Guess the sizes from the fits' own errors, on the sample that they have. At first that is a small one."""
        target = FIRST_GUESS * self._isdf.tolerance / HARTREE
        with self._monitor.stage("fit"):
            counts = {
                kind: fitter.count_for(
                    target / (EXCHANGE_MARGIN if kind == "exchange" and not self.in_orbits(kind) else 1)
                )
                for kind, fitter in self._fitters.items()
                if kind != "vc"
            }
        if "vc" in self._fitters:  # B is a small correction, so it may be rougher than A
            counts["vc"] = round(0.8 * math.sqrt(counts["vv"] * counts["cc"]))
        sizes = {kind: self._size(kind, count) for kind, count in counts.items()}
        if self._rows in sizes and self._system.grid.size < SMALL_GRID:  # spare orbits cost less than an iteration
            sizes[self._rows] += -sizes[self._rows] % LANES
        return sizes

    def reserve(self, sizes: Sizes) -> None:
        with self._monitor.stage("fit"):
            for kind, size in sizes.items():
                self._fitters[kind].reserve(round(size * self._equivalent_rank(kind)))

    def of(self, sizes: Sizes) -> dict[str, Fit]:
        with self._monitor.stage("fit"):
            return {
                kind: (self._fitters[kind].orbit_fit if self.in_orbits(kind) else self._fitters[kind].fit)(size)
                for kind, size in sizes.items()
            }

    def rated(self, fits: dict[str, Fit]) -> dict[str, Fit]:
        """Return the fits with the equivalent rank of their orbits."""
        with self._monitor.stage("fit"):
            return fits | {
                kind: replace(
                    fit, equivalent_rank=min(self._fitters[kind].equivalent_rank_of(len(fit.wedge_m)), len(fit))
                )
                for kind, fit in fits.items()
                if self.in_orbits(kind)
            }

    def text(self, sizes: Sizes) -> str:
        return ", ".join(f"{kind} {size}" + " orbits" * self.in_orbits(kind) for kind, size in sizes.items())

    def scaled(self, sizes: Sizes, factor: float) -> Sizes:
        """Return the sizes times a factor, rounded up and kept within the largest sample."""
        most = {kind: self._rounded(kind, CAPACITIES[-1] / self._equivalent_rank(kind)) for kind in sizes}
        return {kind: min(self._rounded(kind, size * factor), most[kind]) for kind, size in sizes.items()}

    def in_orbits(self, kind: str) -> bool:
        return self._system.representation is not None and kind != self._columns

    def _equivalent_rank(self, kind: str) -> float:
        return (
            min(len(self._system.used_symmetry.rotations) ** ORBIT_POWER, MOST_EQUIVALENT_RANK)
            if self.in_orbits(kind)
            else 1
        )

    def _size(self, kind: str, count: int) -> int:
        return self._rounded(kind, count / self._equivalent_rank(kind))

    def _rounded(self, kind: str, size: float) -> int:
        """Round a size up to what costs nothing more: an even number, or whole lanes for free rows and the exchange.

        There is at least one block of orbits. Fewer would often do, but have too few functions for the totally
        symmetric densities that a bright exciton feels most.
        """
        if kind == self._columns:
            return 2 * math.ceil(size / 2)
        if kind == "exchange" or not self.in_orbits(kind):
            return LANES * math.ceil(size / LANES)
        return math.ceil(size) if kind == "vc" else max(LANES, 2 * math.ceil(size / 2))


def sizes_of(fits: Mapping[str, Fit]) -> Sizes:
    return {kind: len(fit.wedge_m) for kind, fit in fits.items()}


def _key(kind: str) -> str:
    return "vc" if kind == "exchange" else kind
