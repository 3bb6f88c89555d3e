"""Whether a job's ranks are too many for one product, and the pools into which they then divide."""

from collections.abc import Sequence
from typing import Any

from parbse.accuracy.sizes import sizes_of
from parbse.hamiltonian.build import build, precision
from parbse.hamiltonian.layout import fit_sides, layout_of
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Spaces
from parbse.input.settings import Settings
from parbse.isdf.fit import Fit
from parbse.observables.pools import Pool, Solved, Task, in_turn, side_by_side
from parbse.parallel.communicator import Communicator
from parbse.parallel.process_grid import FEW_RANKS, rank_count_in
from parbse.system.distributed import DistributedSystem
from parbse.workflow.resources import affords_pools

POOL_SIZE_VARIABLE = "PARBSE_POOL_SIZE"
# The FFT columns times k-points that a rank needs in a product, some milliseconds of work, to outweigh its messages.
LEAST_WORK = 2**16


def chosen_pool_size(comm: Communicator) -> int | None:
    """Return the ranks of a pool if the environment of rank 0 gives them."""
    return comm.from_root(lambda: rank_count_in(POOL_SIZE_VARIABLE))


class Pools:
    """The pools for one fit of a system, each with its Hamiltonian. All ranks call the methods together."""

    def __init__(self, settings: Settings, system: DistributedSystem, fits: dict[str, Fit], comm: Communicator) -> None:
        self._settings = settings
        self._system = system
        self._fits = fits
        self._comm = comm
        self._pool: Pool | None = None
        self.most = 1  # pools that have worked at one time

    def count_for(self, tasks: int) -> int:
        """Return the number of pools for so many independent tasks. It is 1 if one product can use all ranks."""
        comm = self._comm
        if tasks < 2 or comm.size < 2 or "vv" not in self._fits:
            return 1
        if chosen := chosen_pool_size(comm):
            return max(1, min(tasks, comm.size // chosen))
        rows, columns = (self._fits[kind] for kind in fit_sides(self._system.window, coupling=False))
        layout = layout_of(self._system, len(rows.wedge_m), len(columns), 1, 1)
        work = layout.most_fft_columns * layout.kpoints * self._system.components**2
        most = min(tasks, comm.size // max(FEW_RANKS, work // LEAST_WORK))
        for count in range(most, 1, -1):
            if comm.size % count == 0 and affords_pools(
                self._settings, self._system, sizes_of(self._fits), count, comm
            ):
                return count
        return 1

    def pool(self, count: int) -> Pool:
        """Return this rank's pool, one of `count`. Only the last that was asked for is kept."""
        if self._pool is None or self._pool.count != count:
            self._pool = None
            self._comm.monitor.say(f"  {count} pools of ranks work side by side")
            own = self._comm.pool(count)
            with self._comm.together(), own.together():
                with own.monitor.stage("symmetry"):
                    system = self._system.on(own)
                hamiltonian = build(self._settings, system, self._fits, own)
            self._pool = Pool(count, hamiltonian, Spaces(system, precision(self._settings), own))
            self.most = max(self.most, count)
        return self._pool

    def solve(self, hamiltonian: Hamiltonian, tasks: Sequence[Task[Any]]) -> Solved[Any]:
        """Run the tasks in pools if that pays, and record all products as the Hamiltonian's."""
        if (count := self.count_for(len(tasks))) == 1:
            yield from in_turn(hamiltonian, tasks)
            return
        pool = self.pool(self._pool.count if self._pool and self._pool.count >= count else count)
        yield from side_by_side(pool, tasks, self._comm)
        for coupling, seconds in pool.hamiltonian.seconds.items():
            for part in self._comm.allgather(seconds if pool.hamiltonian.comm.is_root else []):
                hamiltonian.seconds[coupling] += part
            seconds.clear()
