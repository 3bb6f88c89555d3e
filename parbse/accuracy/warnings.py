"""The warnings about a system, before anything is solved on it."""

from parbse.input.settings import Settings
from parbse.system.system import System
from parbse.units import HARTREE


def system_warnings(settings: Settings, system: System) -> list[str]:
    """Return the warnings about its dipoles, its gap and the head of its W."""
    warnings = []
    if system.problem.states.velocities is None and settings.source.kind != "model1d" and not system.momenta.any():
        warnings.append(
            "no velocities were given, so dipoles come from the momentum and lack the non-local part of the "
            "pseudopotential. Intensities may be off by 10 to 20%. In ABINIT, add the three EVK files."
        )
    if len(system.blocked):
        warnings.append(
            f"the gap is zero at some k-points. The {len(system.blocked)} transitions between bands that touch "
            "are left out, as both bands are half filled there."
        )
        if system.direct and system.interaction.coulomb.dimension == 2 and settings.screening.length is None:
            warnings.append("a gapless sheet screens at all distances. Set screening.length = inf.")
    if system.direct and settings.kernel.head_shift is None:
        warnings += system.interaction.limit.warnings
    if system.head_shift < 0:
        remedy = "Check its sign."
        if settings.kernel.head_shift is None and system.interaction.coulomb.dimension < 3:
            remedy = f"The {system.grid} k-grid is far too coarse for a material that screens so well. Use more points."
        elif settings.kernel.head_shift is None:
            remedy = (
                f"The {system.grid} k-grid is too uneven for this cell, so that the exciton meets its periodic images. "
                "Use more points along the coarse directions, or for a sheet or a chain, vacuum and a cutoff."
            )
        warnings.append(
            f"THE HEAD SHIFT IS NEGATIVE ({system.head_shift * HARTREE:.3f} eV): the long-ranged part of W repels "
            f"electron and hole, which is unphysical. {remedy}"
        )
    return warnings
