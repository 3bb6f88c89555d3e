"""Choosing the numbers of interpolation points, and estimating the error that they leave.

The estimate is how far the probes move between the Hamiltonian in use and one with STEP times fewer points
of every kind. That is about the error of the coarser one, so it errs on the safe side. If it is above the
tolerance, the points grow by STEP and the comparison is repeated.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from parbse.accuracy.cut_levels import check_cut_levels
from parbse.accuracy.probes import Probes
from parbse.errors import InputError
from parbse.hamiltonian.build import build, fit_kinds
from parbse.hamiltonian.layout import LANES, fit_sides
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space
from parbse.input.settings import Settings
from parbse.isdf.fit import CAPACITIES, Fit, Fitter
from parbse.parallel.team import Team
from parbse.system import System
from parbse.units import HARTREE

STEP, ORBIT_STEP = 1.4, 1.25
FIRST_GUESS = 12  # tolerances; the fit's own error measure overstates the error of energies about this much
EXCHANGE_MARGIN = 3  # exchange points cost nothing in a matvec, so they are not spared
SPOILT = 2  # a last try whose estimate is that many times the lowest has fallen to rounding, and is dropped
CHEAP_PAIRS = 2000  # with more pairs than this, the probes come from a still smaller fit

Counts = dict[str, int]
Dipoles = list[tuple[Space, np.ndarray | None]]  # the spaces to be probed; the bright ones with a dipole on rank 0


@dataclass(frozen=True, eq=False)
class Fitted:
    hamiltonian: Hamiltonian
    fits: dict[str, Fit]
    error: float  # Ha
    guesses: dict[Space, np.ndarray]  # this rank's entries of the approximate lowest excitons


class PointSearch:
    def __init__(self, settings: Settings, system: System, team: Team) -> None:
        self._settings, self._system, self._team = settings, system, team
        self._kinds = fit_kinds(settings, system)
        self._fitters = self._new_fitters(0)
        self.matvecs = 0  # with Hamiltonians that were tried and dropped

    def first_counts(self) -> Counts:
        """The user's counts, or else those that the fit's own error suggests."""
        given, tolerance = self._settings.isdf.points, self._settings.isdf.tolerance / HARTREE
        if given is not None:
            keys = {kind: "vc" if kind == "exchange" else kind for kind in self._kinds}
            if missing := set(keys.values()) - set(given):
                raise InputError(f"isdf.points lacks {' and '.join(sorted(missing))}, which this kernel needs. Add it.")
            if max(given.values()) > CAPACITIES[-1]:
                raise InputError(f"isdf.points may be at most {CAPACITIES[-1]} of each kind. Lower them.")
            return {kind: given[key] for kind, key in keys.items()}
        counts = {}
        with self._team.monitor.stage("fit"):
            for kind in (kind for kind in self._kinds if kind != "vc"):
                target = FIRST_GUESS * tolerance / (EXCHANGE_MARGIN if kind == "exchange" else 1)
                counts[kind] = self._fitters[kind].count_for(target)
        if "vc" in self._kinds:  # B is a small correction, so it may be rougher than A
            counts["vc"] = round(0.8 * math.sqrt(counts["vv"] * counts["cc"]))
        return scaled(counts, 1.0)

    def run(self, counts: Counts, dipoles: Dipoles, check_memory: Callable[[Counts], None]) -> Fitted:
        settings, system, team = self._settings, self._system, self._team
        if not self._kinds:
            return Fitted(build(settings, system, {}, team), {}, 0.0, {})
        fits, errors, tried = self._fits(counts, self._fitters, before={}), [], []
        probes, previous = self._coarse_measurement(counts, fits, dipoles)
        while True:
            tried.append(fits)
            hamiltonian = build(settings, system, fits, team)
            with team.monitor.stage("estimate"):
                measured = [each.measure(hamiltonian) for each in probes]
            errors.append(team.share(max(map(Probes.distance, probes, measured, previous), default=0.0)))
            sizes = ", ".join(
                f"{kind} {fit.count}" + f" ({len(fit.wedge_m)} orbits)" * bool(fit.worth) for kind, fit in fits.items()
            )
            team.monitor.say(f"  points {sizes}: error estimate {1000 * errors[-1] * HARTREE:.2g} meV")
            if not self._worth_more(counts, fits, errors):
                break
            self.matvecs += len(hamiltonian.seconds[False])
            counts, previous = scaled(counts, STEP), measured
            del hamiltonian
            check_memory(counts)
            fits = self._fits(counts, self._new_fitters(1 + len(errors)), before=fits)
        best = int(np.argmin(errors))
        if errors[-1] > SPOILT * errors[best]:
            self.matvecs += len(hamiltonian.seconds[False])
            del hamiltonian
            hamiltonian = build(settings, system, fits := tried[best], team)
            errors.append(errors[best])
        return Fitted(hamiltonian, fits, errors[-1], {each.space: each.low_sn for each in probes})

    def _worth_more(self, counts: Counts, fits: dict[str, Fit], errors: list[float]) -> bool:
        """A fit that could not grow would be compared with itself, and seem to have no error."""
        isdf = self._settings.isdf
        if isdf.points is not None or errors[-1] * HARTREE <= isdf.tolerance:
            return False
        stalled = len(errors) > 2 and errors[-1] >= errors[-3]  # rounding has taken over
        spanned = all(fit.count < counts[kind] for kind, fit in fits.items())
        return not (stalled or spanned or STEP * max(counts.values()) > CAPACITIES[-1])

    def _coarse_measurement(
        self, counts: Counts, fits: Mapping[str, Fit], dipoles: Dipoles
    ) -> tuple[list[Probes], list[np.ndarray]]:
        fitters = self._new_fitters(1)
        coarse = {kind: max(1, int(count / STEP)) for kind, count in counts.items()}
        levels = [coarse]
        if coarse.get("vv", 0) * coarse.get("cc", 0) > CHEAP_PAIRS:
            levels.insert(0, scaled(coarse, 0.5))
        probes, bright = list[Probes](), sum(dipole is not None for _, dipole in dipoles)
        for level in levels:
            with self._team.monitor.stage("fit"):
                rough = {
                    kind: _smaller(fits[kind], count, counts[kind], fitters[kind]) for kind, count in level.items()
                }
            hamiltonian = build(self._settings, self._system, rough, self._team)
            with self._team.monitor.stage("estimate"):
                if not probes:
                    probes = [Probes.of(hamiltonian.on(space), dipole, bright) for space, dipole in dipoles]
                    check_cut_levels(hamiltonian, probes, self._settings.isdf.tolerance / HARTREE)
                if level is coarse:
                    measured = [each.measure(hamiltonian) for each in probes]
            self.matvecs += len(hamiltonian.seconds[False])
            del hamiltonian
        return probes, measured

    def _new_fitters(self, stream: int) -> dict[str, Fitter]:
        """Each try has a sample of its own, so that no two share an error that their difference would hide."""
        isdf = self._settings.isdf
        return {
            kind: Fitter(self._system, kind, isdf.method, 100 * isdf.seed + stream, self._team) for kind in self._kinds
        }

    def _fits(self, counts: Counts, fitters: Mapping[str, Fitter], before: Mapping[str, Fit]) -> dict[str, Fit]:
        """With symmetry, only the columns of W_A stay free points.

        Orbits must outgrow those of the try `before`, or the difference between the two would not bound the error.
        The rows fill their lanes, which costs nothing. So does the exchange, which would often be content with two
        orbits, and then have only two functions for the totally symmetric densities that it feels most.
        """
        rows, columns = fit_sides(self._system.window, coupling=False)

        def rounded(kind: str, orbits: int) -> int:
            multiple = LANES if kind in (rows, "exchange") else 1
            return multiple * math.ceil(
                max(orbits, ORBIT_STEP * (len(before[kind].wedge_m) if before else 1)) / multiple
            )

        with self._team.monitor.stage("fit"):
            return {
                kind: fitters[kind].fit(count)
                if self._system.representation is None or kind == columns
                else fitters[kind].orbit_fit(count, partial(rounded, kind))
                for kind, count in counts.items()
            }


def _smaller(fit: Fit, count: int, asked: int, fitter: Fitter) -> Fit:
    """With `count` points where `fit` was `asked` for more, or with that share of its orbits."""
    if fit.worth is None:
        return fitter.fit(count)
    orbits = max(1, len(fit.wedge_m) * count // asked)
    return fitter.orbit_fit(count, lambda _: orbits)


def scaled(counts: Counts, factor: float) -> Counts:
    """Rounded up to whole blocks, whose spare lanes would cost the same."""
    return {kind: min(LANES * math.ceil(count * factor / LANES), CAPACITIES[-1]) for kind, count in counts.items()}
