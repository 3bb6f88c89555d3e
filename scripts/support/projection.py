"""Flops and bytes of each stage from the sizes alone, and the parallel efficiency that follows from them."""

import math
from dataclasses import dataclass

from parbse.hamiltonian.layout import LANES, Layout

VALENCE, CONDUCTION, ROWS, COLUMNS, EXCHANGE = 4, 10, 220, 70, 100  # the synthetic problem
OPERATIONS = 24  # images of a stored q-point, up to time reversal

# Assumed of the cluster.
BANDWIDTH = 10e9  # bytes a second in a pipelined broadcast or reduction, and out of a host
LATENCY = 2e-6  # seconds for each level of a tree
RANKS_PER_HOST = 64


@dataclass(frozen=True)
class Counts:
    """Of the busiest rank, with time reversal and in single precision."""

    kpoints: int
    ranks: int

    @property
    def dimension(self) -> int:
        return self.kpoints * VALENCE * CONDUCTION

    @property
    def matvec_flops(self) -> float:
        tiles = Layout(ROWS, COLUMNS, 2, self.ranks).tiles
        blocks, columns = (max(len(tile[side]) for tile in tiles) for side in (0, 1))
        per_column = LANES * self.kpoints * (16 * VALENCE + 10 * math.log2(self.kpoints))
        exchange = 16 * EXCHANGE * self.dimension / self.ranks
        return blocks * (16 * LANES * self.dimension + columns * per_column) + exchange

    @property
    def matvec_bytes(self) -> float:
        """Rank 0 broadcasts one real vector, and every other rank reduces one. All sum the exchange's density."""
        return (4.0 * self.dimension + 16 * EXCHANGE) * (self.ranks > 1)

    def assembly_bytes(self, stored: int) -> float:
        """Each of a rank's terms of W̃ goes whole to the other ranks."""
        terms = OPERATIONS * math.ceil(stored / self.ranks)
        return 8 * terms * LANES * math.ceil(ROWS / LANES) * COLUMNS * (1 - 1 / self.ranks)


@dataclass(frozen=True)
class Rates:
    """Measured on one rank."""

    flops_per_second: float  # in the matvec
    seconds_per_entry: float  # of the work on whole vectors that does not divide among ranks
    setup_seconds_per_kpoint: float

    def step(self, counts: Counts) -> dict[str, float]:
        """Seconds of one Lanczos step, by cause."""
        tree = 5 * LATENCY * math.log2(counts.ranks)
        return {
            "convolution": counts.matvec_flops / self.flops_per_second,
            "whole-vector work": counts.dimension * self.seconds_per_entry,
            "broadcast and reduction": 2 * counts.matvec_bytes / BANDWIDTH + tree,
        }

    def setup(self, counts: Counts) -> float:
        sent = counts.assembly_bytes(counts.kpoints // 48) * min(counts.ranks, RANKS_PER_HOST) / BANDWIDTH
        return self.setup_seconds_per_kpoint * counts.kpoints / counts.ranks + sent
