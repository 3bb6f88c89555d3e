"""The memory that a job needs on each rank, and the refusal of one that does not fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parbse.accuracy.vectors import LOW_STATES, PEAKS
from parbse.errors import InputError
from parbse.hamiltonian.build import precision
from parbse.hamiltonian.layout import CHUNK_BYTES, LANES, fit_sides, layout_of
from parbse.input.settings import Settings
from parbse.kpoints.grid import KGrid
from parbse.kpoints.patch import Patch
from parbse.parallel.communicator import Communicator
from parbse.parallel.memory import headroom, require, resident_memory, size_text
from parbse.solvers.davidson import GUARD, basis_size
from parbse.sources.model1d import CONDUCTION, VALENCE, Model1D
from parbse.states.states import InterpolatedStates, States
from parbse.system.distributed import DistributedSystem

BASE = 270e6  # Python, the libraries, the compiled kernels and the fit's sample
PER_KPOINT = 150  # bytes of the tables that every rank has of the grid
MOST_RANKS = 2**16
DENSE_LIMIT = 6000  # transitions


@dataclass(frozen=True)
class Demand:
    """Bytes on the busiest rank at the peak of a run."""

    table: float  # W̃
    orbitals: float
    vectors: float

    @property
    def total(self) -> float:
        return BASE + 4 * CHUNK_BYTES + self.table + self.orbitals + self.vectors


def demand(settings: Settings, system: DistributedSystem, sizes: Mapping[str, int], ranks: int, slabs: int) -> Demand:
    """`slabs` of the ranks form a crew."""
    window, points, dimension = system.window, system.grid.size, system.dimension
    kernel, solver = precision(settings).itemsize, 8 if system.orbitals.real else 16
    places = system.grid.box.grid.size if isinstance(system.grid, Patch) else points
    narrow, wide = sorted((window.valence, window.conduction))
    table, orbitals = 0.0, points * (PER_KPOINT + 16.0 * window.size)
    terms, order = [fit_sides(window, coupling) for coupling in (False, True)], len(system.used_symmetry.rotations)
    for rows, columns in (term for term in terms if term[0] in sizes):
        width = sizes[columns] if rows != columns else sizes[rows] * order
        layout = layout_of(system, sizes[rows], width, ranks // slabs, slabs)
        blocks, width = (max(len(tile[side]) for tile in layout.tiles) for side in (0, 1))
        table += math.ceil(layout.most_fft_columns / layout.fft_groups) * LANES * layout.packing * places * kernel / 2
        bands = (wide, narrow) if rows != columns else (window.size, window.size + narrow)
        lanes = LANES * (blocks * bands[0] + math.ceil(width / LANES) * bands[1] + 2 * narrow + layout.width)
        orbitals += system.components * lanes * points * kernel / slabs
    if isinstance(states := system.problem.states, InterpolatedStates):
        functions, operations = len(states.functions_mag), len(system.problem.symmetry.rotations)
        orbitals += (
            16
            * functions
            * (system.problem.states.energies_kn.size / ranks + operations * sum(sizes.values()) * order**0.5)
        )
    if "exchange" in sizes:
        orbitals += (
            max(LANES, sizes["exchange"] + LANES // 2) * system.components * window.size * points * kernel / ranks
        )
    if settings.isdf.method == "none":
        table = 4 * 16 * dimension**2

    sectors = len(system.representation.group.real_abelian()[0]) if system.representation else 1
    vectors = _vector_bytes(settings, dimension, solver, ranks, slabs, sectors)
    if system.representation:  # the maps of the sectors, of which about half are needed for excitons, and their making
        maps = order / sectors * (1 + sectors / 2 * bool(settings.excitons.count or system.coupling))
        vectors += dimension * (maps * 1.5 * (kernel + 8) * (1 / slabs + (ranks > slabs) / ranks) + 150 / ranks)
    return Demand(table, orbitals, vectors)


def _vector_bytes(settings: Settings, dimension: int, solver: int, ranks: int, slabs: int, sectors: int = 1) -> float:
    """`solver` is the size of an entry."""
    count, coupling = settings.excitons.count, settings.kernel.coupling
    held, halves = LOW_STATES + PEAKS, 1 + coupling
    if count or coupling:
        held = max(held, (1 + halves) * basis_size(count, coupling) + 4 * halves * (count + GUARD))
    chains = 2 * halves + 4  # symmetry usually leaves one or two directions to solve
    own = 8 + (3 + (held + chains) / sectors) * solver + count * halves * 8
    return dimension * (5 * precision(settings).itemsize / slabs + own / ranks)


def check_model_size(settings: Settings, comm: Communicator) -> None:
    """The 1D model computes its orbitals as it is opened, which for too many k-points would be minutes lost."""
    points, bands = settings.source.kpoints or Model1D.kpoints, settings.bands
    dimension = points * min(np.max(bands.valence or VALENCE), VALENCE) * np.max(bands.conduction or CONDUCTION)
    size = _vector_bytes(settings, dimension, 8, comm.size, comm.ranks_on_host)
    what = f"the vectors of the 1D model on {points:,} k-points"
    require(size, what, "Lower source.kpoints, or use more hosts.", comm.ranks_on_host)


def check_grid_size(settings: Settings, grid: KGrid, states: States, comm: Communicator) -> None:
    """Every rank holds the unfolding and the energies of all k-points. Making them takes time, so vectors count too."""
    grid.check_size()
    size = grid.size * (300.0 + 40 * min(states.energies_kn.shape[1], 32))
    if settings.kpoints.grid is not None:
        bands = min(np.sum(settings.bands.valence), states.occupied) * min(
            np.sum(settings.bands.conduction), states.empty
        )
        size = max(size, _vector_bytes(settings, grid.size * bands, 8, comm.size, comm.ranks_on_host, 8))
    remedy = "Use fewer k-points, a patch, or fewer ranks to a host."
    require(size, f"the tables and vectors of the {grid} k-grid", remedy, comm.ranks_on_host)


def affords(settings: Settings, comm: Communicator, system: DistributedSystem, sizes: Mapping[str, int]) -> bool:
    budget = _budget(comm)[0]
    return comm.from_root(lambda: demand(settings, system, sizes, comm.size, system.local.ranks.slabs).total <= budget)


def check_memory(settings: Settings, system: DistributedSystem, sizes: Mapping[str, int], comm: Communicator) -> None:
    if settings.isdf.method == "none" and system.dimension > DENSE_LIMIT:
        raise InputError(
            f'isdf.method = "none" builds the dense matrix, and is for up to {DENSE_LIMIT:,} transitions. '
            f"This problem has {system.dimension:,}. Remove the key."
        )
    budget, limit, shared = _budget(comm)

    slabs = system.local.ranks.slabs

    def needed(ranks: int) -> float:
        """More ranks are on more hosts, unless the limit is each rank's own."""
        return demand(settings, system, sizes, ranks, slabs if shared or ranks == comm.size else ranks).total

    if not comm.from_root(lambda: needed(comm.size) > budget):
        return
    ranks, step = comm.size, slabs if shared else 1
    while needed(ranks) > budget and ranks < MOST_RANKS:
        ranks += step * (1 + ranks // step // 16)
    if ranks >= MOST_RANKS:
        remedy = "No rank count would do: give each rank more memory."
    else:
        hosts = f", on {math.ceil(ranks / comm.ranks_on_host)} hosts like this one" if shared else ""
        remedy = f"It would fit on {ranks} ranks{hosts}."
    raise InputError(
        f"the job needs {size_text(needed(comm.size))} of memory on a rank, but {limit} allows {size_text(budget)}. "
        f"{remedy} Fewer bands, k-points or excitons, or a larger isdf.tolerance, also save memory."
    )


def _budget(comm: Communicator) -> tuple[float, str, bool]:
    """The tightest `headroom`. What is resident now is part of a demand already."""
    free, limit, shared = headroom(comm.ranks_on_host)
    return min(comm.allgather((free + min(resident_memory(), BASE), limit, shared)))
