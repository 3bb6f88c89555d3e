"""What a fit's error estimate speaks for. A run that asks for more has its fit tested again."""

from dataclasses import dataclass

import numpy as np

from parbse.accuracy.vectors import LOW_STATES
from parbse.input.settings import Settings
from parbse.output.polarisation import Components
from parbse.system.system import System


@dataclass(frozen=True)
class Coverage:
    """The spectrum along the material is always tested. These say what else is."""

    excitons: int  # the lowest so many
    across: bool  # light that is polarised across the vacuum of a sheet or a chain

    @classmethod
    def wanted(cls, settings: Settings, system: System) -> "Coverage":
        """Return what must be tested for all that the settings ask for."""
        count = settings.excitons.count
        coulomb = system.interaction.coulomb
        across = False
        if coulomb.dimension in (1, 2) and not system.momenta.any():
            spectrum = settings.spectrum
            tensors = Components.plan(spectrum.directions, spectrum.tensor, np.eye(3)[None], []).tensors
            across = any(np.tensordot(np.eye(3) - coulomb.projector, tensor) > 1e-6 for tensor in tensors.values())
        return cls(count and max(count, LOW_STATES), across)

    def includes(self, other: "Coverage") -> bool:
        """Say whether all that the other tests is tested by this one too."""
        return self.excitons >= other.excitons and self.across >= other.across
