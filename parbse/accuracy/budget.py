"""The errors of a result by cause, and their total."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple


class Error(NamedTuple):
    """An error of the lowest exciton's binding energy in eV, and one of eps2 in relative L2 norm."""

    exciton: float
    spectrum: float

    def scaled(self, factor: float) -> "Error":
        return Error(factor * self.exciton, factor * self.spectrum)

    def within(self, other: "Error") -> bool:
        return self.exciton <= other.exciton and self.spectrum <= other.spectrum


@dataclass(frozen=True)
class Entry:
    """What one setting leaves of an error. A part that is None was not measured, or the setting has no say in it."""

    cause: str  # its name in convergence.json; several settings may share one
    setting: str
    exciton: float | None
    spectrum: float | None
    fixed_by: str = ""  # what kept the setting from being raised, if anything did
    sign: int = 0  # of the binding energy's change as the setting is raised, if that was measured

    @property
    def is_checked(self) -> bool:
        return self.exciton is not None or self.spectrum is not None


def by_cause(entries: Iterable[Entry], part: str) -> dict[str, float]:
    """Return the `exciton` or the `spectrum` part of each cause. Settings with one cause err in the same direction."""
    sums: dict[str, float] = {}
    for entry in entries:
        if (value := getattr(entry, part)) is not None:
            sums[entry.cause] = sums.get(entry.cause, 0.0) + value
    return sums


def total(entries: list[Entry]) -> Error:
    """Return the root of the sum of the causes' squares, since they are independent and have either sign."""
    return Error(*(math.hypot(*by_cause(entries, part).values()) for part in Error._fields))


def correction(entries: Iterable[Entry]) -> float:
    """Return what the open settings are expected to add to the binding energy: between nothing and their errors.

    Without it, errors of one sign would add up to more than their total.
    """
    return sum(entry.sign * (entry.exciton or 0.0) / 2 for entry in entries if not entry.fixed_by)


def left_of(goal: Error, entries: list[Entry], least: float, cause: str = "") -> Error:
    """Return how large a further error of a cause may be for the total to meet the goal, but at least a share of that.

    Settings that cannot be raised do not count, since no other can make up for them.
    """
    counted = [entry for entry in entries if not entry.fixed_by]
    same = total([entry for entry in counted if entry.cause == cause])
    others = total([entry for entry in counted if entry.cause != cause])
    return Error(
        *(
            max(math.sqrt(max(most**2 - other**2, 0)) - own, least * most)
            for most, other, own in zip(goal, others, same, strict=True)
        )
    )
