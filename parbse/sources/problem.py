"""What every source delivers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from parbse.dft.ground_state import GroundState
from parbse.gw.table import EnergyTable
from parbse.response.table import DielectricTable
from parbse.screening.interaction import Interaction


@dataclass(frozen=True, eq=False)
class Problem(GroundState):
    """A crystal, and what else its files hold."""

    screening: DielectricTable | Interaction | None
    defaults: dict[str, object] = field(default_factory=dict)  # for input keys, such as "bands.scissor"
    warnings: tuple[str, ...] = ()
    energies: EnergyTable | None = None  # of quasiparticles
    files: tuple[Path, ...] = ()  # all that the orbitals and velocities depend on
    screening_files: tuple[Path, ...] = ()
    check_files: Callable[[], None] = lambda: None  # looks at every file, so one rank is enough
