"""What every source delivers."""

from dataclasses import dataclass, field

from parbse.crystal.states import Crystal
from parbse.screening.interaction import Interaction
from parbse.screening.table import DielectricTable


@dataclass(frozen=True, eq=False)
class Problem(Crystal):
    """A crystal, and what else its files hold."""

    screening: DielectricTable | Interaction | None
    defaults: dict[str, object] = field(default_factory=dict)  # for input keys, such as "bands.scissor"
    warnings: tuple[str, ...] = ()
