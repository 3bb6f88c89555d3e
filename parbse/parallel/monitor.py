"""What a rank tells the user, and its account of time, flops and messages in each stage."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TextIO, TypeVar

T = TypeVar("T")

BAR_WIDTH = 28
BAR_INTERVAL = 0.2  # seconds between updates on a terminal
LINE_INTERVAL = 10.0  # seconds between lines in a log file
LONG_STAGE = 600.0  # seconds
JUST_BEGUN = 0.01  # of a stage


@dataclass
class Cost:
    """What one rank has spent in one stage."""

    seconds: float = 0.0
    busy_seconds: float = 0.0  # processor time, without the waits for other ranks
    products: int = 0  # of a vector with the BSE Hamiltonian's blocks A or B
    flops: float = 0.0
    bytes_sent: int = 0
    messages: int = 0  # a collective counts as one


class _Stopwatch:
    """A context manager that adds up the processor time spent inside it."""

    seconds = 0.0

    def __enter__(self) -> None:
        self.seconds -= time.process_time()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.process_time()


def duration(seconds: float) -> str:
    """Format a time in seconds, minutes or hours."""
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Monitor:
    """A rank's messages and costs. Messages go to `stream`, which is None on every rank but 0."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self.costs: dict[str, Cost] = defaultdict(Cost)
        self.warnings: list[str] = []
        self._warned: set[str] = set()
        self._stream = stream
        self._terminal = stream is not None and stream.isatty()
        self._bar_shown = False
        self._muted = False
        self._stage = "other"
        self._charged = self._began = self._shown = time.perf_counter()
        self._fraction = 1.0  # the last that was reported
        self.waiting = _Stopwatch()
        self._busy = time.process_time()

    @property
    def cost(self) -> Cost:
        """Return the account of the current stage."""
        return self.costs[self._stage]

    def restart(self) -> None:
        """Clear the costs and warnings for the next job of a series. No warning is printed twice."""
        self._switch(self._stage)
        self.costs = defaultdict(Cost)
        self.warnings = []

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge what happens inside to `name`. An inner stage's time is not charged to the outer one."""
        outer = self._stage
        began = self._began
        self._switch(name)
        self._began = self._charged
        self._fraction = 1.0
        try:
            yield
        finally:
            self._switch(outer)
            self._began = began
            self._clear_bar()

    @contextmanager
    def muted(self) -> Iterator[None]:
        """Print nothing inside but progress. Warnings are still recorded."""
        before = self._muted
        self._muted = True
        try:
            yield
        finally:
            self._muted = before

    def say(self, message: str) -> None:
        """Print a line."""
        if not self._muted:
            self._print(message)

    def expect(self, what: str, seconds: float) -> None:
        """Warn of a long stage before it starts. That says nothing of the result, and is not recorded."""
        if seconds > LONG_STAGE:
            self._print(f"WARNING: {what} will take about {duration(seconds)}. More ranks shorten that.")

    def warn(self, message: str) -> None:
        """Record a warning for the summary, and print it the first time."""
        if message not in self.warnings:
            self.warnings.append(message)
        if message not in self._warned and not self._muted:
            self._warned.add(message)
            self.say(f"WARNING: {message}")

    def progress(self, fraction: float, detail: str = "") -> None:
        """Show how far the current stage is, and the time left."""
        now = time.perf_counter()
        if fraction < JUST_BEGUN <= self._fraction:  # a new loop, so estimate the time left afresh
            self._began = now
        self._fraction = fraction
        interval = BAR_INTERVAL if self._terminal else LINE_INTERVAL
        if self._stream is None or fraction <= 0 or now - max(self._shown, self._began) < interval:
            return
        self._shown = now
        fraction = min(fraction, 1.0)
        status = f"{fraction:4.0%}, {duration((now - self._began) * (1 / fraction - 1))} left  {detail}"
        if self._terminal:
            bar = ("#" * round(BAR_WIDTH * fraction)).ljust(BAR_WIDTH, "-")
            print(f"\r\033[K  {self._stage} [{bar}] {status}", end="", file=self._stream, flush=True)
            self._bar_shown = True
        else:
            self._print(f"  {self._stage}: {status}".rstrip())

    def track(self, items: Sequence[T]) -> Iterator[T]:
        """Iterate over `items`, showing progress."""
        for done, item in enumerate(items):
            self.progress(done / len(items))
            yield item

    def _print(self, message: str) -> None:
        if self._stream is not None:
            self._clear_bar()
            print(message, file=self._stream, flush=True)

    def _switch(self, name: str) -> None:
        """Charge the time since the last switch to the current stage, and enter stage `name`."""
        now = time.perf_counter()
        busy = time.process_time() - self.waiting.seconds
        self.cost.seconds += now - self._charged
        self.cost.busy_seconds += busy - self._busy
        self._stage = name
        self._charged = now
        self._busy = busy

    def _clear_bar(self) -> None:
        if self._bar_shown:
            print("\r\033[K", end="", file=self._stream, flush=True)
            self._bar_shown = False
