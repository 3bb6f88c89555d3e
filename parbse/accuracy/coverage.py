"""What a fit's error estimate speaks for. A run that asks for more has its fit tested again."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Coverage:
    """The spectrum along the material is always tested. These say what else is."""

    excitons: int  # the lowest so many
    across: bool  # light that is polarised across the vacuum of a sheet or a chain

    def includes(self, other: "Coverage") -> bool:
        """Say whether all that the other tests is tested by this one too."""
        return self.excitons >= other.excitons and self.across >= other.across
