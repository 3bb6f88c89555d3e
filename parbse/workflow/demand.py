"""The memory that one rank needs for a fit of given sizes, its Hamiltonian and the solvers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from parbse.accuracy.search import LEAD
from parbse.accuracy.sizes import MOST_EQUIVALENT_RANK, ORBIT_POWER
from parbse.accuracy.vectors import LOW_STATES, PEAKS
from parbse.hamiltonian.build import precision
from parbse.hamiltonian.layout import CHUNK_BYTES, LANES, fit_sides, layout_of
from parbse.input.settings import Settings
from parbse.isdf.memory import sample_bytes
from parbse.kpoints.patch import Patch
from parbse.solvers.davidson import GUARD, basis_size
from parbse.states.states import InterpolatedStates
from parbse.states.stored import CACHE_BYTES, FEWEST_CACHED
from parbse.system.distributed import DistributedSystem

BASE = 285e6  # Python, the libraries, the compiled kernels and the plot
PER_KPOINT = 150  # bytes of the tables that every rank has of the grid
MESH_FUNCTIONS = 48  # complex functions on the mesh at one time, beside the window's orbitals


@dataclass(frozen=True)
class Demand:
    """The bytes on the busiest rank, by what they hold."""

    table: float  # W̃
    orbitals: float  # at the points
    source: float  # the grid's tables, and the orbitals in plane waves and on the mesh
    vectors: float
    samples: float  # of the fits

    @property
    def total(self) -> float:
        """Return the sum, with the program itself and the chunks in which large arrays are computed."""
        return BASE + 4 * CHUNK_BYTES + self.table + self.orbitals + self.source + self.vectors + self.samples


def demand(
    settings: Settings,
    system: DistributedSystem,
    sizes: Mapping[str, int],
    ranks: int,
    slabs: int,
    is_reference: bool = False,
) -> Demand:
    """Return a rank's memory for fits of these sizes, where `slabs` of the ranks form a shared-memory group.

    A search draws samples that support a larger reference too, unless the sizes are already those of the reference.
    """
    table, orbitals = _kernel_bytes(settings, system, sizes, ranks, slabs)
    lead = LEAD if settings.isdf.points is None and not is_reference else 1
    return Demand(
        table,
        orbitals,
        _source_bytes(system, sizes, ranks),
        _solver_bytes(settings, system, ranks, slabs),
        sample_bytes(system, _free_points(system, sizes, lead), ranks),
    )


def vector_bytes(settings: Settings, dimension: int, entry: int, ranks: int, slabs: int, sectors: int = 1) -> float:
    """Return the bytes of the solvers' vectors and of the product's work, if an entry takes `entry` bytes."""
    count = settings.excitons.count
    coupling = settings.kernel.coupling
    halves = 1 + coupling
    held = LOW_STATES + PEAKS
    if count or coupling:
        held = max(held, (1 + halves) * basis_size(count, coupling) + 4 * halves * (count + GUARD))
    chains = 2 * halves + 4  # symmetry usually leaves one or two directions to solve
    own = 8 + (3 + (held + chains) / sectors) * entry + count * halves * 8
    return dimension * (5 * precision(settings).itemsize / slabs + own / ranks)


def _kernel_bytes(
    settings: Settings, system: DistributedSystem, sizes: Mapping[str, int], ranks: int, slabs: int
) -> tuple[float, float]:
    """Return the bytes of W̃ or of the dense matrix, and those of the orbitals at the points."""
    if settings.isdf.method == "none":
        return 4.0 * 16 * system.dimension**2, 0.0
    window = system.window
    kpoints = system.grid.size
    entry = precision(settings).itemsize
    convolved = system.grid.box.grid.size if isinstance(system.grid, Patch) else kpoints
    narrow, wide = sorted((window.valence, window.conduction))
    table = 0.0
    orbitals = 0.0
    for rows, columns in (fit_sides(window, coupling) for coupling in (False, True)):
        if rows not in sizes:
            continue
        width = sizes[columns] if rows != columns else sizes[rows] * len(system.used_symmetry.rotations)
        layout = layout_of(system, sizes[rows], width, ranks // slabs, slabs)
        blocks, width = (max(len(tile[side]) for tile in layout.tiles) for side in (0, 1))
        fft_columns = math.ceil(layout.most_fft_columns / layout.fft_groups)
        table += fft_columns * LANES * layout.packing * convolved * entry / 2
        bands = (wide, narrow) if rows != columns else (window.size, window.size + narrow)
        lanes = LANES * (blocks * bands[0] + math.ceil(width / LANES) * bands[1] + 2 * narrow + layout.width)
        orbitals += system.components * lanes * kpoints * entry / slabs
    if "exchange" in sizes:
        points = max(LANES, sizes["exchange"] + LANES // 2)
        orbitals += points * system.components * window.size * kpoints * entry / ranks
    return table, orbitals


def _source_bytes(system: DistributedSystem, sizes: Mapping[str, int], ranks: int) -> float:
    """Return the bytes of the grid's tables, and of the orbitals in plane waves, in their basis and on the mesh."""
    states = system.problem.states
    window = system.window
    functions = system.components * window.size
    size = system.grid.size * (PER_KPOINT + 16.0 * window.size)
    size += 16 * (MESH_FUNCTIONS + 3 * functions) * system.orbitals.mesh.size
    plane_waves = min(system.problem.plane_wave_count, system.orbitals.mesh.size)
    if isinstance(states, InterpolatedStates):
        plane_waves = len(states.vectors_gx)
        # The basis is kept at all images of the points, and each rank keeps its own k-points' coefficients in it.
        points = sum(sizes.values()) * len(system.used_symmetry.rotations) ** 0.5
        at_points = system.components * len(system.problem.symmetry.rotations) * points
        size += 16 * len(states.functions_mag) * (states.energies_kn.size / ranks + at_points)
    one_kpoint = (16 * functions + 24) * plane_waves
    return size + min(len(states.kpoints) * one_kpoint, max(CACHE_BYTES, FEWEST_CACHED * one_kpoint))


def _solver_bytes(settings: Settings, system: DistributedSystem, ranks: int, slabs: int) -> float:
    """Return the bytes of the vectors, and with symmetry of the maps into the sectors."""
    entry = 8 if system.orbitals.real else 16
    if system.representation is None:
        return vector_bytes(settings, system.dimension, entry, ranks, slabs)
    sectors = len(system.representation.group.real_abelian()[0])
    # Excitons need the maps of about half of the sectors. Making one takes 150 bytes for each transition.
    maps = len(system.used_symmetry.rotations) / sectors
    maps *= 1 + sectors / 2 * bool(settings.excitons.count or system.coupling)
    copies = 1 / slabs + (ranks > slabs) / ranks
    per_transition = maps * 1.5 * (precision(settings).itemsize + 8) * copies + 150 / ranks
    return vector_bytes(settings, system.dimension, entry, ranks, slabs, sectors) + system.dimension * per_transition


def _free_points(system: DistributedSystem, sizes: Mapping[str, int], lead: float) -> dict[str, int]:
    """Return how many freely chosen points each kind's sample supports, for fits `lead` times as large."""
    per_orbit = min(len(system.used_symmetry.rotations) ** ORBIT_POWER, MOST_EQUIVALENT_RANK)
    columns = fit_sides(system.window, coupling=False)[1]
    return {
        kind: math.ceil(lead * size if kind == columns else per_orbit * LANES * math.ceil(lead * size / LANES))
        for kind, size in sizes.items()
    }
