"""The dielectric function: one Lanczos chain for each polarisation that symmetry leaves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from parbse import limits
from parbse.accuracy.grid import FiniteSizeError
from parbse.hamiltonian.operator import Hamiltonian
from parbse.hamiltonian.spaces import Space
from parbse.input.settings import Spectrum
from parbse.observables.directions import components
from parbse.observables.pools import Scheduler, Task
from parbse.output.polarisation import OFF_DIAGONAL, Vector
from parbse.output.result import Excitons
from parbse.output.spread import Spread
from parbse.parallel.communicator import Communicator
from parbse.parallel.monitor import Monitor
from parbse.parallel.rows import Rows
from parbse.response.transitions import Transitions
from parbse.solvers.adapter import as_operator
from parbse.solvers.lanczos import Chain
from parbse.solvers.operator import Operator
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE

CHECK_EVERY = 10
FEWEST_STEPS = 20
CHECKED_ENERGIES = 2000
WARNING_FACTOR = 5  # of the tolerance
# Moving the peaks by δ changes eps2, relative to its norm, by about this factor times δ / broadening.
CHANGE_PER_SHIFT = 1 / 3
TIGHTEST = 0.001  # the bounds of the default tolerance
LOOSEST = 0.01
VECTORS = ("previous", "current", "metric")  # the fields of `Chain` that are spread over the ranks


@dataclass
class SpectralData:
    """All that gives the spectrum at any broadening and range. Each rank has some `rows` of the chains' vectors."""

    chains: dict[Vector, Chain] = field(default_factory=dict)
    rows: dict[Vector, Rows] = field(default_factory=dict)
    transitions: Transitions | None = None  # of independent pairs
    finite_size: Transitions | None = None  # weighted so that their spectrum is the error of the k-grid
    left_out: Transitions | None = None  # those of cut levels, which symmetry leaves out of the chains
    follows_fit: bool = True  # false for chains of parbse 1.0, whose default tolerance was always the tightest

    def bin_transitions(self, system: DistributedSystem, dipoles_xn: np.ndarray, comm: Communicator) -> None:
        """Collect the independent transitions of all ranks in histograms."""
        ks = system.local.ks
        energies_n = system.transitions(ks)
        self.transitions = Transitions.binned(energies_n, dipoles_xn, comm)
        self.finite_size = FiniteSizeError(system.grid, system.lattice).transitions(energies_n, dipoles_xn, ks, comm)
        self.left_out = None
        if system.representation and len(system.cut):
            left_n = system.representation.left_out(ks).ravel()
            self.left_out = Transitions.binned(energies_n[left_n] - system.head_shift, dipoles_xn[:, left_n], comm)

    def move_chain(self, direction: Vector, rows: Rows, comm: Communicator) -> None:
        """Give this rank other entries of a chain's vectors."""
        chain = self.chains[direction]
        names = _vectors_of(chain)
        moved = {name: Spread(getattr(chain, name), self.rows[direction]).moved_to(rows, comm) for name in names}
        self.chains[direction] = replace(chain, **moved)  # type: ignore[arg-type]
        self.rows[direction] = rows


class DielectricFunction:
    """The components of ε that the settings ask for, from `data`, whose chains it extends as far as they need."""

    def __init__(
        self, settings: Spectrum, system: DistributedSystem, data: SpectralData, fit_error: float, monitor: Monitor
    ) -> None:
        """Plan the chains. By default they stop at the error that `fit_error`, in Ha, leaves in eps2."""
        self._settings = settings
        from_fit = CHANGE_PER_SHIFT * fit_error * HARTREE / settings.broadening * data.follows_fit
        self.tolerance = settings.tolerance or min(max(from_fit, TIGHTEST), LOOSEST)
        self._system = system
        self._data = data
        self._monitor = monitor
        self._changes: dict[tuple[Vector, int], float] = {}  # by direction and number of steps
        self._moves: dict[tuple[Vector, int], float] = {}  # of the maxima, likewise
        self._fit_error = fit_error
        low, high = settings.range
        self.energy = low + settings.step * np.arange(math.floor((high - low) / settings.step + 1e-6) + 1)
        self._z = (self.energy + 1j * settings.broadening) / HARTREE
        # ε₂ has no features finer than the broadening, and is zero at zero frequency.
        spaced = min(2 + math.ceil(2 * (high - low) / settings.broadening), CHECKED_ENERGIES)
        self._checked_z = (np.linspace(low, high, spaced) + 1j * settings.broadening) / HARTREE
        self._components = components(system, settings.directions, settings.tensor, list(data.chains))

    @property
    def tensors(self) -> dict[str, np.ndarray]:
        """Return the weights of the ε_ab in each component."""
        return self._components.tensors

    @property
    def unfinished(self) -> list[Vector]:
        """Return the polarisations whose chains are missing or too short."""
        return [direction for direction in self._components.solved if self._steps_used(direction) is None]

    def solve(
        self,
        hamiltonian: Hamiltonian,
        excited: dict[Vector, tuple[Space, np.ndarray]],
        scheduler: Scheduler,
        after_step: Callable[[], None],
    ) -> None:
        """Extend the chains of some polarisations, each with its space and dipoles, until they are long enough."""
        data = self._data
        tasks = []
        for direction, (space, dipole) in excited.items():
            if direction in data.chains:
                data.move_chain(direction, space.rows, hamiltonian.comm)
            else:
                data.chains[direction] = Chain.start(as_operator(hamiltonian.on(space)), dipole)
                data.rows[direction] = space.rows
            chain = data.chains[direction]
            tasks.append(Task(space, chain, _vectors_of(chain), partial(self._extended, direction)))
        directions = list(excited)
        for number, chain in scheduler(hamiltonian, tasks):
            data.chains[directions[number]] = chain
            if hamiltonian.comm.is_root:
                self._monitor.progress(
                    float(np.mean(list(map(self._fraction_done, directions)))), f"step {chain.steps}"
                )
            after_step()

    def steps(self) -> list[int]:
        """Return the number of steps that are used of each chain."""
        return [self._steps_used(direction) or 0 for direction in self._components.solved]

    def change(self) -> float:
        """Return how much the last fifth of the steps changed eps2, and warn if that is much."""
        solved = self._components.solved
        change = max(map(self._change, solved, (self._data.chains[direction] for direction in solved), self.steps()))
        if change > max(WARNING_FACTOR * (self._settings.tolerance or TIGHTEST), self.tolerance):
            self._monitor.warn(
                f"{max(self.steps())} Lanczos steps are too few for this broadening and range: their last fifth "
                f"still changed eps2 by {change:.1%}. Raise spectrum.lanczos_steps; "
                "the run goes on from the stored steps."
            )
        return change

    def dielectric(self) -> dict[str, np.ndarray]:
        """Return each component of ε at `energy`."""
        return self._from_responses(self._responses(self._z))

    def independent(self) -> dict[str, np.ndarray]:
        """Return each component of ε without any interaction."""
        assert self._data.transitions is not None
        response_xxz = self._data.transitions.response(self._z)
        return self._from_responses(
            {label: np.tensordot(tensor, response_xxz) for label, tensor in self._components.tensors.items()}
        )

    def grid_error(self, excitons: Excitons, exciton_error: float, shift_error: float, below: float) -> float:
        """Return the error that the k-grid leaves in eps2 up to an energy, relative to its norm. Energies are in eV.

        It has three parts: the finite-size error of free pairs, the shift of bound excitons, and a shift of everything.
        """
        assert self._data.finite_size is not None
        system = self._system
        z = self._checked_z[: max(2, np.count_nonzero(self._checked_z.real * HARTREE <= below))]
        finite_size_xxz = FiniteSizeError(system.grid, system.lattice).response(self._data.finite_size, z)
        responses = self._responses(z)
        shifted = self._responses(z + shift_error / HARTREE) if shift_error else responses
        bound_s = excitons.binding_energy > 0
        slope_sz = (excitons.energy[bound_s, None] - z * HARTREE) ** -2.0
        moved_xz = max(exciton_error - shift_error, 0) / system.response_scale * excitons.strength[bound_s].T @ slope_sz
        floor = 1e-6 * max(float(np.linalg.norm(response)) for response in responses.values()) + 1e-300
        errors = []
        for label, tensor in self._components.tensors.items():
            if label not in OFF_DIAGONAL:
                free_z = np.tensordot(tensor, finite_size_xxz)
                parts = [free_z, np.diagonal(tensor) @ moved_xz, shifted[label] - responses[label]]
                errors.append(np.linalg.norm(np.imag(parts)) / max(float(np.linalg.norm(responses[label].imag)), floor))
        return float(min(max(errors), 1))

    def _extended(self, direction: Vector, operator: Operator, chain: Chain) -> Iterator[Chain]:
        """Yield the chain after each further step. All the operator's ranks take part, and the first decides."""
        while operator.comm.from_root(partial(self._last_step, direction, chain)) is None:
            chain = chain.advanced(operator)
            yield chain

    def _steps_used(self, direction: Vector) -> int | None:
        chain = self._data.chains.get(direction)
        return None if chain is None else self._last_step(direction, chain)

    def _last_step(self, direction: Vector, chain: Chain) -> int | None:
        """Return the step at which a new chain would stop, or None if this one does not get that far.

        Later steps are not used, so that the spectrum does not depend on what the folder held.
        """
        most = self._settings.lanczos_steps or limits.LANCZOS_STEPS
        if self._settings.lanczos_steps is None:
            for steps in range(FEWEST_STEPS, chain.steps + 1, CHECK_EVERY):
                if self._converged(direction, chain, steps):
                    return steps
        return min(chain.steps, most) if chain.exhausted or chain.steps >= most else None

    def _converged(self, direction: Vector, chain: Chain, steps: int) -> bool:
        """Say whether a chain may stop. By default its maxima must stand still too, since a flat one moves easily."""
        change = self._change(direction, chain, steps)
        if self._settings.tolerance or not TIGHTEST <= change < self.tolerance:
            return change < self.tolerance
        if (direction, steps) not in self._moves:
            self._moves[direction, steps] = chain.move_of_maxima(self._checked_z, steps)
        return self._moves[direction, steps] < self._fit_error

    def _change(self, direction: Vector, chain: Chain, steps: int) -> float:
        if (direction, steps) not in self._changes:
            chain.check_positive()
            self._changes[direction, steps] = chain.change(self._checked_z, steps)
        return self._changes[direction, steps]

    def _fraction_done(self, direction: Vector) -> float:
        """Guess how much of a chain is done. The change of eps2 falls about exponentially with the steps."""
        chain = self._data.chains[direction]
        steps = chain.steps
        if self._settings.lanczos_steps is not None:
            return steps / self._settings.lanczos_steps
        if (checked := steps - steps % CHECK_EVERY) < FEWEST_STEPS:
            return 0.0
        change = self._change(direction, chain, checked)
        expected = checked * math.log(self.tolerance) / math.log(min(max(change, 1e-16), 0.7))
        return steps / max(expected, steps)

    def _responses(self, z: np.ndarray) -> dict[str, np.ndarray]:
        chains = [self._data.chains[direction] for direction in self._components.solved]
        responses = np.array([chain.response(z, steps) for chain, steps in zip(chains, self.steps(), strict=True)])
        free_xxz = self._data.left_out.response(z) if self._data.left_out else np.zeros((3, 3, len(z)))
        return {
            label: weights @ responses + np.tensordot(self._components.tensors[label], free_xxz)
            for label, weights in self._components.weights.items()
        }

    def _from_responses(self, responses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return ε = 1 + 4πf/(Ω N_k) Σ |t|² [1/(E - z) + 1/(E + z)] from those sums."""
        return {
            label: np.trace(self._components.tensors[label]) + self._system.response_scale * response
            for label, response in responses.items()
        }


def _vectors_of(chain: Chain) -> tuple[str, ...]:
    return VECTORS if chain.coupled else VECTORS[:2]
