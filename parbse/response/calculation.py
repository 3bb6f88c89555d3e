"""The RPA's table: fitted, or summed over the ranks in batches of q-points, so that a run can stop between any two."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import require
from parbse.parallel.partition import block
from parbse.parallel.shared import gathered_on_hosts
from parbse.response.chi0 import Response, completed
from parbse.response.dyson import inverse_dielectric
from parbse.response.fitted import fitted_response
from parbse.response.plan import Plan
from parbse.response.stars import Pairs, Stars
from parbse.response.table import DielectricTable, OpticalLimit
from parbse.states.crystal import Crystal

BATCH_BYTES = 2**27  # of the sums that a rank holds
BATCH_FLOPS = 2e12  # for each rank: about half a minute
SMALL_Q = 1e-5  # 1/bohr, along x: the entry at q = 0, for readers that want one direction


@dataclass
class Progress:
    """ε⁻¹ without a cutoff at the first irreducible q-points, of which q = 0 is the first. A host has one copy."""

    matrices: list[np.ndarray] = field(default_factory=list)
    optical: OpticalLimit | None = None


def check_memory(plan: Plan, comm: Communicator) -> None:
    """Refuse a plan whose fit or sum would not fit the memory."""
    remedy = "Lower screening.cutoff, which is in eV unless it has a unit, or use a coarser screening.grid."
    remedy += ' screening.method = "sum" is slower, and needs less.' * (plan.tolerance is not None)
    require(plan.memory(BATCH_BYTES, comm.size), f"the RPA with {plan}", remedy, comm.ranks_on_host)


def rpa_table(plan: Plan, done: Progress, comm: Communicator, after_batch: Callable[[], None]) -> DielectricTable:
    """Compute the q-points that `done` lacks, add them to it on every rank, and return the whole table."""
    if plan.tolerance is not None and not done.matrices:
        check_memory(plan, comm)
        _fit(plan, plan.tolerance, done, comm)
    if len(done.matrices) < len(plan.stars.qpoints):
        check_memory(replace(plan, tolerance=None), comm)
        _sum(plan, done, comm, after_batch)
    return as_table(plan, done)


def as_table(plan: Plan, done: Progress, stars: list[int] | None = None) -> DielectricTable:
    """Return the table of the first q-points, or of those in `stars`."""
    matrices = done.matrices
    return DielectricTable(
        name="the RPA",
        qpoints=plan.stars.qpoints[stars or slice(len(matrices))],
        vectors=plan.vectors_gx,
        read=lambda index: (plan.vectors_gx, matrices[index].astype(complex)),
        symmetry=plan.stars.symmetry,
        coulomb=Coulomb(plan.crystal.lattice),
        approach=_approach(plan),
        optical=done.optical,
        summed_polarisability=None if done.optical is None else -done.optical.head_xx,
    )


def responses(
    crystal: Crystal, stars: Stars, vectors_gx: np.ndarray, bands: int, wanted: list[int], comm: Communicator
) -> np.ndarray:
    """Return χ₀ at a few stars, bordered as `Response` has it."""
    response = Response(crystal, stars, vectors_gx, bands)
    wanted_i = np.isin(stars.star_i, wanted)
    sums_qgg = np.zeros((len(wanted), len(vectors_gx) + 3, len(vectors_gx) + 3), complex)
    for pairs in comm.monitor.track(list(_local_pairs(stars.pairs(np.flatnonzero(wanted_i)), comm))):
        response.add(pairs, dict(zip(wanted, sums_qgg, strict=True)), lambda _: None)
    comm.monitor.cost.flops += response.flops
    return np.array([completed(crystal, stars, *each) for each in zip(wanted, comm.allreduce(sums_qgg), strict=True)])


def optical_limit(bordered_gg: np.ndarray) -> OpticalLimit:
    return OpticalLimit(bordered_gg[-3:, -3:].real, np.vstack([np.zeros(3), bordered_gg[1:-3, -3:]]))


def _fit(plan: Plan, tolerance: float, done: Progress, comm: Communicator) -> None:
    """Fill `done` from the fitted response, unless that misses the tolerance."""
    fitted = fitted_response(plan, np.zeros(1), tolerance, comm)
    if not fitted.error <= tolerance:
        comm.monitor.warn(
            f"the fit of the screening has an error of {fitted.error:.2g}, which is above screening.tolerance, so the "
            "slower plain sum is used. Usually the DFT run's empty bands are not well converged."
        )
        return
    comm.monitor.say(f"  fitted at {fitted.points:,} points: error estimate {fitted.error:.2%} of W")
    own = optical_limit(fitted.chi_swgg[0, 0].astype(complex)) if 0 in fitted.stars else None
    inverse_qgg = np.zeros((len(fitted.stars), *(len(plan.vectors_gx),) * 2), np.complex64)
    for inverse_gg, star, chi_wgg in zip(inverse_qgg, fitted.stars, fitted.chi_swgg, strict=True):
        inverse_gg[:] = inverse_at(plan, plan.stars.qpoints[star], chi_wgg[0, :-3, :-3].astype(complex), own)
    optical = next(filter(None, comm.allgather(own)))
    done.matrices = list(gathered_on_hosts(inverse_qgg, comm))
    done.optical = optical


def _sum(plan: Plan, done: Progress, comm: Communicator, after_batch: Callable[[], None]) -> None:
    stars = plan.stars
    size = len(plan.vectors_gx) + 3
    spins = [Response(each, stars, plan.vectors_gx, plan.bands) for each in plan.crystal.channels]
    everything = stars.pairs()
    count_q = np.bincount(stars.star_i[np.concatenate([pairs.vector_p for pairs in everything])])
    finished = 0.0
    total = len(spins) * count_q[len(done.matrices) :].sum()

    def advance(count: int) -> None:
        nonlocal finished
        finished += count * comm.size
        comm.monitor.progress(finished / total)

    for batch in _batches(plan, count_q, len(done.matrices), comm.size):
        sums_qgg = np.zeros((len(batch), size, size), complex)
        wanted_i: np.ndarray = np.isin(stars.star_i, batch)
        for response, pairs in product(
            spins, _local_pairs([pairs[wanted_i[pairs.vector_p]] for pairs in everything], comm)
        ):
            response.add(pairs, dict(zip(batch, sums_qgg, strict=True)), advance)
        comm.allreduce(sums_qgg)
        own = block(len(batch), comm.size, comm.rank)
        inverse_qgg = np.zeros((len(own), size - 3, size - 3), np.complex64)
        optical = None
        if batch.start == 0:
            optical = optical_limit(completed(plan.crystal, stars, 0, sums_qgg[0]))
        for inverse_gg, index in zip(inverse_qgg, own, strict=True):
            chi_gg = completed(plan.crystal, stars, batch[index], sums_qgg[index])[:-3, :-3]
            inverse_gg[:] = inverse_at(plan, stars.qpoints[batch[index]], chi_gg, optical)
        done.matrices += list(gathered_on_hosts(inverse_qgg, comm))
        done.optical = done.optical or optical
        after_batch()
    comm.monitor.cost.flops += sum(response.flops for response in spins)


def _batches(plan: Plan, count_q: np.ndarray, start: int, ranks: int) -> Iterator[range]:
    size = len(plan.vectors_gx)
    flops = plan.sizes.sum_flops(len(plan.crystal.channels))  # of one pair, for all channels
    while start < len(count_q):
        affordable = np.searchsorted(np.cumsum(count_q[start:]) * flops, BATCH_FLOPS * ranks)
        stop = start + max(1, min(int(affordable), BATCH_BYTES // (16 * (size + 3) ** 2)))
        yield range(start, start := stop)


def _local_pairs(everything: list[Pairs], comm: Communicator) -> Iterator[Pairs]:
    """Yield this rank's block of the pairs. They are in order, so that it reads the empty bands of few k-points."""
    mine = block(sum(len(pairs.vector_p) for pairs in everything), comm.size, comm.rank)
    start = 0
    for pairs in everything:
        if len((part := pairs[max(mine.start - start, 0) : max(mine.stop - start, 0)]).vector_p):
            yield part
        start += len(pairs.vector_p)


def _approach(plan: Plan) -> np.ndarray:
    return SMALL_Q * np.linalg.inv(plan.crystal.lattice.reciprocal)[0]


def inverse_at(plan: Plan, q: np.ndarray, chi_gg: np.ndarray, optical: OpticalLimit | None) -> np.ndarray:
    if not q.any():
        assert optical is not None
        q = _approach(plan)
        chi_gg = chi_gg.copy()
        chi_gg[:, 0] = SMALL_Q * optical.wings_gx[:, 0]  # G = 0 comes first
        chi_gg[0] = chi_gg[:, 0].conj()
        chi_gg[0, 0] = SMALL_Q**2 * optical.head_xx[0, 0]
    return inverse_dielectric(chi_gg, Coulomb(plan.crystal.lattice)(q + plan.vectors_gx))
