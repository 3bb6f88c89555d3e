"""A model of what the busiest rank spends in every stage of a run, for any grid and any number of ranks.

Each stage's time, bytes and messages are sums of a few loads. A load follows from the sizes, by the functions that
divide the work in a real run. Its rate is fitted to measured runs.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from scipy.optimize import nnls

from parbse.accuracy.search import FEWER
from parbse.accuracy.subgrid import FEWEST_KPOINTS
from parbse.accuracy.vectors import LOW_STATES, PEAKS
from parbse.crystal.symmetry import Symmetry
from parbse.hamiltonian.layout import CHUNK_BYTES, LANES, Layout, largest_fft_group
from parbse.kpoints.grid import KGrid
from parbse.kpoints.local import star_owners
from parbse.kpoints.unfolding import irreducible, unfold

# Assumed of the cluster.
BANDWIDTH = 10e9  # bytes a second out of a host
LATENCY = 2e-6  # seconds of a message, and of each level of a collective's tree
RANKS_PER_HOST = 64

FEW = 32  # work that does not grow with the grid is taken to gain nothing from more ranks than were ever measured

SOLVING = ("once", "own", "meetings", "products' slab", "products' flops", "products' shared")
TALKING = ("once", "meetings", "products' peers")
# The loads of each stage. Those of a stage that is not named are given for "". "once" is a constant; "grid", "own" and
# "slab" count the k-points of the grid, a rank and a slab; "pairs" counts pairs of points, "peers" the other ranks,
# and "meetings" the synchronisations. `Run.loads` and `Run._of_hamiltonian` give the formulas.
LOADS: dict[str, dict[str, tuple[str, ...]]] = {
    "busy_seconds": {
        "": ("once", "grid", "own"),
        "basis": ("once", "few"),
        "screening": ("once", "few"),
        **dict.fromkeys(("start", "compile"), ("once",)),
        "fit": ("once", "grid", "pairs", "few pairs"),
        "assembly": ("once", "grid", "stars", "stars' pairs", "table"),
        "orbitals": ("once", "visits", "visits' points", "values"),
        **dict.fromkeys(("estimate", "excitons", "spectrum"), SOLVING),
    },
    "bytes_sent": {
        "": ("once", "grid", "own"),
        "fit": ("once", "pairs"),
        "assembly": ("grid", "table sent"),
        "orbitals": ("values sent", "slab sent"),
        **dict.fromkeys(("estimate", "excitons", "spectrum"), ("products", "own", "slab sent", "products' sent")),
    },
    "messages": {
        "": ("once", "peers"),
        "basis": ("once", "peers"),
        "fit": ("once", "pairs"),
        "assembly": ("once", "rounds", "rounds' peers"),
        "orbitals": ("once", "chunks", "chunks' peers"),
        **dict.fromkeys(("estimate", "excitons", "spectrum"), ("products", *TALKING)),
    },
}


@dataclass(frozen=True, eq=False)
class Run:
    """The sizes of a run on a cubic grid through Γ, in single precision."""

    symmetry: Symmetry  # of the crystal
    bands: tuple[int, int]  # the smaller and the larger of the numbers of valence and conduction bands
    sizes: tuple[int, int, int]  # rows, columns and exchange; points or orbits
    side: int
    ranks: int
    shared: int
    products: dict[str, int]  # in each stage

    @property
    def tiles(self) -> int:
        return self.ranks // self.shared

    def loads(self, stage: str) -> Counter[str]:
        """Return a stage's loads. The error estimate tests the points, and two smaller fits, on a subgrid."""
        small = min([n for n in range(1, self.side) if self.side % n == 0 and n**3 >= FEWEST_KPOINTS] + [self.side])
        builds = {(small, 2.0): 0, (small, FEWER): 0, (small, 1.0): 0} | {(self.side, 1.0): 0}
        if stage == "estimate":
            builds[small, 1.0] = builds[small, FEWER] = LOW_STATES + PEAKS
            builds[small, 2.0] = self.products[stage] - 2 * (LOW_STATES + PEAKS)
        else:
            builds[self.side, 1.0] = self.products.get(stage, 0)
        side = small if stage == "estimate" else self.side
        own = _held(self.symmetry, side, self.ranks, self.shared)[0]
        pairs = self.sizes[0] * self.sizes[1]
        few = 1 / min(self.ranks, FEW)
        loads: Any = Counter({"once": 1, "grid": side**3, "own": own, "few": few, "peers": self.ranks - 1})
        loads.update({"pairs": pairs, "few pairs": few * pairs, "slab sent": own * (self.tiles - 1)})
        for (length, fewer), products in builds.items():
            loads.update(self._of_hamiltonian(length, fewer, products))
        return cast(Counter[str], loads)

    def _of_hamiltonian(self, side: int, fewer: float, products: int) -> dict[str, float]:
        rows, columns, exchange = (max(1, int(size / fewer)) for size in self.sizes)
        narrow, wide = self.bands
        own, slab, stars = _held(self.symmetry, side, self.ranks, self.shared)
        grid = KGrid((side,) * 3)
        peers = self.tiles - 1
        points = rows + columns + exchange
        layout = Layout(rows, columns, 2, grid.size, self.tiles, self.shared, largest_fft_group(grid))
        blocks, width = (max(len(tile[side]) for tile in layout.tiles) for side in (0, 1))
        columns_of_group = math.ceil(layout.most_fft_columns / layout.fft_groups)
        values = slab * (LANES * blocks * wide + width * narrow)
        flops = 16.0 * narrow * (LANES * slab * (blocks * wide + layout.most_fft_columns) + own * wide * exchange)
        flops += columns_of_group / layout.fft_group_size * 10 * LANES * grid.size * math.log2(grid.size)
        passed_between_cores = columns_of_group / layout.fft_group_size * grid.size * (self.shared > 1)
        pairs = rows * columns
        images = len(self.symmetry.up_to_sign().rotations)
        rounds = math.ceil(stars / max(1, CHUNK_BYTES // (8 * pairs * layout.fft_group_size * images)))
        chunks = math.ceil(own / max(1, CHUNK_BYTES // (16 * (narrow + wide) * points)))
        meetings = len(layout.batches[0]) * (4 if layout.fft_group_size > 1 else 2) * (self.shared > 1)
        return {
            "stars": stars,
            "stars' pairs": stars * pairs,
            "table": columns_of_group * grid.size,
            "table sent": stars * pairs * layout.fft_group_size * (1 - 1 / self.ranks),
            "rounds": rounds,
            "rounds' peers": rounds * (self.ranks - 1),
            "visits": own,
            "visits' points": own * points,
            "values": values,
            "values sent": own * peers * values / slab,
            "chunks": chunks,
            "chunks' peers": chunks * peers,
            "products": products,
            "meetings": products * (meetings + 4),
            "products' peers": products * peers,
            "products' slab": products * slab,
            "products' sent": products * (slab - own + own * peers),
            "products' flops": products * flops,
            "products' shared": products * passed_between_cores,
        }


@cache
def _held(symmetry: Symmetry, side: int, ranks: int, shared: int) -> tuple[int, int, int]:
    """Return the most k-points of a rank and of a slab, and the most stars of a rank."""
    stored_px, size_p = _stars(symmetry, side)
    tile_r, slab_r = np.divmod(np.arange(ranks), shared)
    process_grid: Any = SimpleNamespace(comm=SimpleNamespace(size=ranks), tile_r=tile_r, slab_r=slab_r)
    owner_p = star_owners(stored_px, KGrid((side,) * 3), symmetry, process_grid)
    own, slab = (int(np.bincount(holder_p, size_p).max()) for holder_p in (owner_p, slab_r[owner_p]))
    return own, slab, math.ceil(len(stored_px) / ranks)


@cache
def _stars(symmetry: Symmetry, side: int) -> tuple[np.ndarray, np.ndarray]:
    stored_px = irreducible(symmetry, grid := KGrid((side,) * 3))
    return stored_px, np.bincount(unfold(symmetry, stored_px, grid).parent)


class Model:
    """`measured` pairs runs with their summaries. Rates are not negative, and errors count relative to the value."""

    def __init__(self, measured: list[tuple[Run, dict[str, Any]]]) -> None:
        self._rates: dict[str, dict[str, dict[str, float]]] = {quantity: {} for quantity in LOADS}
        for quantity, by_stage in LOADS.items():
            used = [(run, summary) for run, summary in measured if run.ranks > 1 or quantity == "busy_seconds"]
            for stage in measured[0][1][quantity]:
                names = by_stage.get(stage, by_stage[""])
                value_r = np.array([max(summary[quantity][stage]) for _, summary in used], float)
                scale_r = value_r + 0.01 * value_r.max() + 1e-9
                loads_rn = np.array([[run.loads(stage)[name] for name in names] for run, _ in used]) / scale_r[:, None]
                unit_n = loads_rn.max(axis=0).clip(1e-30)
                rate_n = nnls(loads_rn / unit_n, value_r / scale_r)[0] / unit_n
                self._rates[quantity][stage] = dict(zip(names, rate_n.tolist(), strict=True))

    def predicted(self, run: Run, quantity: str) -> dict[str, float]:
        """Return the model's value of a quantity for each stage."""
        return {
            stage: sum(rate * run.loads(stage)[name] for name, rate in rates.items())
            for stage, rates in self._rates[quantity].items()
        }

    def seconds(self, run: Run) -> dict[str, float]:
        """Return the time with the network, if all bytes leave the host and every message is a collective."""
        stages = self.predicted(run, "busy_seconds")
        if run.ranks == 1:
            return stages
        sent, messages = (sum(self.predicted(run, quantity).values()) for quantity in ("bytes_sent", "messages"))
        return stages | {
            "network": sent * min(run.ranks, RANKS_PER_HOST) / BANDWIDTH + messages * LATENCY * math.log2(run.ranks)
        }
