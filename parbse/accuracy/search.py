"""Choosing the numbers of interpolation points, and estimating the error that they leave.

The estimate is how far the energies of test vectors move between a fit and a reference with more points of every kind.
While it exceeds the tolerance, those kinds grow that move them most. Each fit is a leading part of its reference.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

import numpy as np

from parbse.accuracy.coverage import Coverage
from parbse.accuracy.cut_levels import check_cut_levels
from parbse.accuracy.sizes import Fits, Sizes, sizes_of
from parbse.accuracy.subgrid import on_subgrid
from parbse.accuracy.vectors import LOW_STATES, MARGIN, PEAKS, TestedSpace, TestVectors, lowest
from parbse.hamiltonian.build import build, fit_kinds, precision
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space
from parbse.input.settings import Settings
from parbse.isdf.fit import Fit
from parbse.parallel.communicator import Communicator
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE

LEAD = 1.75  # the factor from a fit's size to that of its reference
FEWER = 1.45  # the factor to a smaller fit, which stands in for a reference that cannot be had
STEPS = (1.2, 1.6)  # the bounds of a kind's growth in one iteration
FALL = 2.5  # the power of the number of points by which errors fall
GROWING_SHARE = 0.5  # a kind grows if it moves the test vectors at least this share of what the worst does
CHEAP_ITERATION = 100  # times fewer k-points in the search than in the run; then only the worst kind grows
STALLED = 3  # after so many iterations that gain nothing, rounding has taken over
CHEAP_PAIRS = 1000  # with more pairs of points than this, the test vectors come from a smaller fit

Measured = list[np.ndarray]  # the Hamiltonian between the test vectors of each space


@dataclass
class Progress:
    """What a checkpoint keeps of a search."""

    operations: int = 0  # of symmetry, on which the meaning of sizes depends
    sizes: Sizes = field(default_factory=dict)  # of the next iteration
    tried: list[Sizes] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    tested: dict[str, int] | None = None  # the `Coverage` of those errors


@dataclass(frozen=True, eq=False)
class Fitted:
    hamiltonian: Hamiltonian
    fits: dict[str, Fit]
    error: float  # Ha
    guesses: dict[Space, np.ndarray]  # this rank's entries of the approximate lowest excitons
    matvecs: int = 0  # with Hamiltonians that were tested and dropped


class PointSearch:
    """`affords(system, sizes)` says whether the memory is enough, and `require` refuses the job's own system if not."""

    def __init__(
        self,
        settings: Settings,
        system: DistributedSystem,
        coverage: Coverage,
        comm: Communicator,
        affords: Callable[[DistributedSystem, Sizes], bool],
        require: Callable[[Sizes], None],
    ) -> None:
        self._settings = settings
        self._system = system
        self._coverage = coverage
        self._comm = comm
        self._affords = affords
        self._require = require
        self._fits = Fits(settings, system, comm)
        self._tolerance = settings.isdf.tolerance / HARTREE
        self._test_vectors: list[TestVectors] = []
        self._measured: dict[tuple[bytes, ...], Measured] = {}
        self._built: tuple[tuple[bytes, ...], Hamiltonian] | None = None
        self._matvecs = 0

    def run(
        self,
        tested: Callable[[DistributedSystem], list[TestedSpace]],
        progress: Progress,
        after_iteration: Callable[[], None],
    ) -> Fitted:
        """Return the fit with its error. The search goes on from `progress`, and keeps that up to date."""
        settings = self._settings
        system = self._system
        comm = self._comm
        if not fit_kinds(settings, system):
            return Fitted(build(settings, system, {}, comm), {}, 0.0, {})
        if given := self._fits.given():
            self._require(given)
        with comm.monitor.stage("estimate"):
            self._trial = on_subgrid(system, comm)
            self._tested = tested(self._trial)
            fits, error = self._as_given() if given else self._search(progress, after_iteration)
        if self._trial is not system:
            self._drop()
            return Fitted(build(settings, system, fits, comm), fits, error, {}, self._matvecs)
        return Fitted(self._hamiltonian(fits), fits, error, self._guesses, self._matvecs)

    def _as_given(self) -> tuple[dict[str, Fit], float]:
        fits = self._fits.as_given()
        self._require(sizes_of(fits))
        return fits, self._estimate(fits, self._fewer(sizes_of(fits), FEWER))

    def _search(self, progress: Progress, after_iteration: Callable[[], None]) -> tuple[dict[str, Fit], float]:
        operations = len(self._system.used_symmetry.rotations)
        tested = asdict(self._coverage)
        if progress.operations != operations or progress.tested not in (None, tested):
            progress.sizes = self._start()
            progress.operations = operations
            progress.tried = []
            progress.errors = []
        progress.tested = tested
        while True:
            self._require(sizes := progress.sizes)
            self._fits.reserve(other := self._fits.scaled(sizes, LEAD))
            fits = self._fits.of(sizes)
            # Fewer points serve where more cannot be had, and overstate the error.
            if any(other[kind] < FEWER * size for kind, size in sizes.items()) or not self._affords(self._trial, other):
                other = self._fewer(sizes, FEWER)
            errors = [*progress.errors, self._estimate(fits, other)]
            if errors[-1] <= self._tolerance:
                return self._fits.rated(fits), errors[-1]
            tried = [*progress.tried, sizes]
            best = int(np.argmin(errors))
            if len(errors) - best > STALLED or (more := self._grown(sizes, other, errors[-1])) == sizes:
                return self._fits.rated(self._fits.of(tried[best])), errors[best]
            progress.sizes = more
            progress.tried = tried
            progress.errors = errors
            after_iteration()

    def _start(self) -> Sizes:
        """Return the first sizes, guessed a second time on the sample that a rough guess calls for."""
        self._require(rough := self._fits.first_guess())
        self._fits.reserve(self._fits.scaled(rough, LEAD))
        return self._fits.first_guess()

    def _grown(self, sizes: Sizes, other: Sizes, error: float) -> Sizes:
        """Return the sizes of the next iteration, in which the kinds with the largest errors have grown.

        A kind's error shows when it alone takes its `other` size. That of the exchange is what the rest leave over.
        """
        fits = self._fits.of(sizes)
        others = self._fits.of(other)
        now = self._measure(fits)
        left = self._measure(others)
        moves = {}
        for kind in sorted(fits, key="exchange".__eq__):
            changed = left if kind == "exchange" else self._measure(fits | {kind: others[kind]})
            left = [rest - new + old for rest, new, old in zip(left, changed, now, strict=True)]
            if len(fits[kind].wedge_m) == sizes[kind]:  # a fit with fewer points spans all products already
                moves[kind] = self._distance(now, changed)
        more = self._fits.scaled(sizes, float(np.clip((error / self._tolerance) ** (1 / FALL), *STEPS)))
        # A spare point costs the solvers more than a further iteration does, if that is on a far coarser grid.
        is_cheap = self._system.grid.size >= CHEAP_ITERATION * self._trial.grid.size
        share = 1 if is_cheap and error < STEPS[0] ** FALL * self._tolerance else GROWING_SHARE
        return sizes | {kind: more[kind] for kind, move in moves.items() if move >= share * max(moves.values())}

    def _estimate(self, fits: dict[str, Fit], other: Sizes) -> float:
        if not self._test_vectors:
            rows, columns = (len(fits[kind]) if kind in fits else 0 for kind in ("vv", "cc"))
            rough = self._fits.of(self._fewer(sizes_of(fits), 2)) if rows * columns > CHEAP_PAIRS else fits
            hamiltonian = self._hamiltonian(rough)
            excitons = max(self._coverage.excitons, LOW_STATES)
            peaks = math.ceil(PEAKS / max(1, sum(len(each.dipoles) for each in self._tested)))
            found = [TestVectors.of(hamiltonian, each, excitons, peaks) for each in self._tested]
            self._test_vectors = lowest(found, [each.copies for each in self._tested], excitons)
            self._guesses = {each.space: each.low_sn for each in found if len(each.low_sn)}
            check_cut_levels(self._system, hamiltonian, self._test_vectors, self._tolerance)
        error = self._distance(self._measure(self._fits.of(other)), self._measure(fits))
        error = max(error, float(np.finfo(precision(self._settings)).eps * self._system.gap))  # where both are exact
        self._comm.monitor.say(
            f"  points {self._fits.text(sizes_of(fits))}: error estimate {1000 * error * HARTREE:.2g} meV"
        )
        return error

    def _distance(self, first: Measured, second: Measured) -> float:
        """Return how far the test vectors move. A run without excitons has only its peaks, so they get the margin."""
        margin = 1 if self._coverage.excitons else MARGIN
        return margin * self._comm.bcast(max(map(TestVectors.distance, self._test_vectors, first, second), default=0.0))

    def _measure(self, fits: dict[str, Fit]) -> Measured:
        if (key := _key(fits)) not in self._measured:
            hamiltonian = self._hamiltonian(fits)
            self._measured[key] = [each.measure(hamiltonian) for each in self._test_vectors]
        return self._measured[key]

    def _hamiltonian(self, fits: dict[str, Fit]) -> Hamiltonian:
        """Return the Hamiltonian of these fits. Only one is held at a time, to save memory."""
        if self._built is None or self._built[0] != _key(fits):
            self._drop()
            self._built = _key(fits), build(self._settings, self._trial, fits, self._comm)
        return self._built[1]

    def _drop(self) -> None:
        self._matvecs += len(self._built[1].seconds[False]) if self._built else 0
        self._built = None

    @staticmethod
    def _fewer(sizes: Sizes, factor: float) -> Sizes:
        """Return smaller sizes. A single point has only a second one to be compared with."""
        return {kind: int(size / factor) or size + 1 for kind, size in sizes.items()}


def _key(fits: dict[str, Fit]) -> tuple[bytes, ...]:
    return tuple(fits[kind].points_m.tobytes() for kind in sorted(fits))
