"""The memory of the samples from which the fits are made, which a rank holds until the points are chosen."""

from collections.abc import Mapping

from parbse.isdf.fit import capacity_for
from parbse.isdf.sampling import (
    CANDIDATES_PER_POINT,
    FEWEST_CANDIDATES,
    MIXTURES,
    ROWS_AT_ONCE,
    TEST_POINTS,
    fewest_candidates,
    sample_count,
)
from parbse.system.distributed import DistributedSystem


def sample_bytes(system: DistributedSystem, points: Mapping[str, int], ranks: int) -> float:
    """Return the peak bytes on the busiest rank, if each kind's sample is to support so many freely chosen points."""
    order = len(system.used_symmetry.rotations)
    mesh_size = system.orbitals.mesh.size
    held = 0.0
    temporary = 0.0
    for kind, count in points.items():
        capacity = capacity_for(count, mesh_size)
        # Whole orbits are taken, so the candidates and the test points may each overshoot by one orbit.
        candidates = min(max(CANDIDATES_PER_POINT * capacity, fewest_candidates(order)) + order, mesh_size)
        local = min(candidates, max(candidates / ranks + order, 2 * FEWEST_CANDIDATES))
        vectors = system.interaction.exchange_vectors if kind == "exchange" else system.interaction.vectors
        targets = len(vectors) + TEST_POINTS + order
        moments = local * (candidates + targets)
        # A Cholesky factor has a row for each point, and its own copy of the covariances with the targets.
        factor = local * targets + count * (count + local + targets)
        if order > 1:
            factor += local * (len(vectors) + order) + capacity * (local + targets)
        held += 8 * (moments + factor)
        rows = min(ROWS_AT_ONCE, MIXTURES**2 * sample_count(capacity, MIXTURES**2, order) / ranks)
        temporary = max(temporary, 8 * (moments + 2 * rows * (candidates + targets)))
    return held + temporary
