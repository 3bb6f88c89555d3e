"""V and W on the q-grid of the BSE, from the response or from a model."""

from dataclasses import replace

from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import require
from parbse.response.table import DielectricTable
from parbse.screening.choice import choose_interaction
from parbse.screening.interaction import Interaction
from parbse.workflow.stages.bands import KohnShamBands
from parbse.workflow.stages.ground_state import Request

TIGHTEST_SHORT_RANGE = 0.001  # eV; a tighter fit would feel the error of interpolating W after its contraction


def screening_stage(
    request: Request, bands: KohnShamBands, table: DielectricTable | Interaction | None, comm: Communicator
) -> Interaction:
    """Return the interaction. If the RPA was asked for and there is no `table`, a rough W stands in."""
    direct = request.settings.kernel.direct
    interaction = choose_interaction(request.settings, bands.problem, table, request.coulomb, direct, comm)
    isdf = request.settings.isdf
    if isdf.points is None and isdf.tolerance < TIGHTEST_SHORT_RANGE:
        interaction = replace(interaction, short_range=None)
    _check_size(interaction, direct, comm)
    for warning in interaction.warnings:
        comm.monitor.warn(warning)
    return interaction


def _check_size(interaction: Interaction, direct: bool, comm: Communicator) -> None:
    """Refuse too many G-vectors. A rank keeps W at some tens of q, and the fit's sample has a column for each G."""
    count = len(interaction.exchange_g)
    screened = interaction.width if direct else 0
    size = 3e4 * count + 48 * screened**2 * len(interaction.operations.rotations)
    remedy = "Lower screening.cutoff or kernel.exchange_cutoff, which are in eV unless they have a unit."
    require(size, f"an interaction with {max(count, screened):,} G-vectors", remedy, comm.ranks_on_host)
