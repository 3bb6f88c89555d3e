"""A crystal together with what is known of its Kohn-Sham Hamiltonian."""

from dataclasses import dataclass, field

from parbse.dft.projectors import Projectors
from parbse.states.crystal import Crystal


@dataclass(frozen=True, eq=False)
class GroundState(Crystal):
    """A DFT run. With its `projectors`, H(k) can be rebuilt, and then gives the bands at any k."""

    projectors: Projectors | None = field(default=None, kw_only=True)  # the pseudopotentials' non-local part
    beyond_projectors: str | None = field(default=None, kw_only=True)  # what else in the DFT run is not local

    @property
    def can_interpolate(self) -> bool:
        """Tell whether a local potential and the projectors are the whole Hamiltonian."""
        return self.projectors is not None and not self.beyond_projectors
