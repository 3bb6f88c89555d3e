"""Independent solvers, run one after the other on all ranks, or side by side in pools of them.

Each pool has a Hamiltonian of its own. The pools meet every few seconds and spread their vectors over all ranks
again, so a checkpoint is the same with and without them.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space, Spaces
from parbse.output.spread import Spread
from parbse.parallel.communicator import Communicator
from parbse.parallel.rows import Rows
from parbse.solvers.adapter import as_operator
from parbse.solvers.operator import Operator

State = TypeVar("State")

ROUND_SECONDS = 5.0  # between the meetings of the pools


@dataclass(frozen=True, eq=False)
class Task(Generic[State]):
    """A solver in one space. It yields ever better states, each a dataclass whose `vectors` are spread over ranks."""

    space: Space
    start: State
    vectors: tuple[str, ...]
    solver: Callable[[Operator, State], Iterator[State]]


@dataclass(frozen=True, eq=False)
class Pool:
    """This rank's pool, which is one of `count`."""

    count: int
    hamiltonian: Hamiltonian
    spaces: Spaces


Solved = Iterator[tuple[int, State]]
Scheduler = Callable[[Hamiltonian, Sequence[Task[Any]]], Solved[Any]]


def in_turn(hamiltonian: Hamiltonian, tasks: Sequence[Task[State]]) -> Solved[State]:
    """Run the tasks one after the other, and yield each new state with its task's number."""
    for number, task in enumerate(tasks):
        for state in task.solver(as_operator(hamiltonian.on(task.space)), task.start):
            yield number, state


def side_by_side(pool: Pool, tasks: Sequence[Task[State]], comm: Communicator) -> Solved[State]:
    """Share the tasks among the pools, and after each round yield the latest states with their tasks' numbers."""
    own_comm = pool.hamiltonian.comm
    pool_t = _assigned([task.space.cosets for task in tasks], pool.count)
    own = np.flatnonzero(pool_t == comm.pool_of_ranks(pool.count)[comm.rank]).tolist()
    with comm.together(), own_comm.together():
        spaces = {number: pool.spaces.like(tasks[number].space) for number in own}
    rows = [
        spaces[number].rows if number in own else Rows(np.zeros(0, int), task.space.rows.length)
        for number, task in enumerate(tasks)
    ]
    starts = [_moved(task, task.start, task.space.rows, new, comm) for task, new in zip(tasks, rows, strict=True)]
    local = [replace(tasks[number], space=spaces[number], start=starts[number]) for number in own]
    steps = in_turn(pool.hamiltonian, local)
    finished = False
    while not finished:
        latest: dict[int, State] = {}
        with comm.together(), own_comm.together():
            end = time.monotonic() + ROUND_SECONDS
            for index, state in steps:
                latest[own[index]] = state
                if own_comm.bcast(time.monotonic() >= end):
                    break
        # The other ranks get each state without its vectors' entries.
        empty = {number: _without_entries(tasks[number], state) for number, state in latest.items() if own_comm.is_root}
        everything = {number: state for part in comm.allgather(empty) for number, state in part.items()}
        finished = not everything
        for number, state in sorted(everything.items()):
            task = tasks[number]
            yield number, _moved(task, latest.get(number, state), rows[number], task.space.rows, comm)


def _assigned(cost_t: list[int], count: int) -> np.ndarray:
    """Return the pool of each task. The costliest go first, each to the pool with the least work."""
    pool_t = np.zeros(len(cost_t), int)
    load_p = np.zeros(count)
    for number in np.argsort(np.negative(cost_t), kind="stable"):
        pool_t[number] = np.argmin(load_p)
        load_p[pool_t[number]] += cost_t[number]
    return pool_t


def _vectors(task: Task[State], state: State) -> dict[str, np.ndarray]:
    return {name: values for name in task.vectors if (values := getattr(state, name)) is not None}


def _without_entries(task: Task[State], state: Any) -> Any:
    return replace(state, **{name: values[..., :0] for name, values in _vectors(task, state).items()})


def _moved(task: Task[State], state: Any, old: Rows, new: Rows, comm: Communicator) -> Any:
    """Return the state with other entries of its vectors on this rank."""
    vectors = _vectors(task, state)
    return replace(state, **{name: Spread(values, old).moved_to(new, comm) for name, values in vectors.items()})
