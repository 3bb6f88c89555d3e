"""The dielectric function: one Lanczos chain for each polarisation that symmetry leaves."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parbse import limits
from parbse.accuracy.grid import FiniteSizeError
from parbse.input.settings import Spectrum
from parbse.output.polarisation import OFF_DIAGONAL, Components, Vector
from parbse.output.result import Excitons
from parbse.parallel.monitor import Monitor
from parbse.solvers.lanczos import Chain
from parbse.solvers.operator import Operator
from parbse.system.distributed import DistributedSystem
from parbse.units import HARTREE
from parbse.workflow.state import State

CHECK_EVERY = 10
FEWEST_STEPS = 20
CHECKED_ENERGIES = 2000
WARNING_FACTOR = 5  # of the tolerance


class SpectrumStage:
    def __init__(self, settings: Spectrum, system: DistributedSystem, state: State, monitor: Monitor) -> None:
        self._settings, self._system, self._state, self._monitor = settings, system, state, monitor
        low, high = settings.range
        self.energy = low + settings.step * np.arange(math.floor((high - low) / settings.step + 1e-6) + 1)
        self._z = (self.energy + 1j * settings.broadening) / HARTREE
        # ε₂ has no features finer than the broadening, and is zero at zero frequency.
        spaced = min(2 + math.ceil(2 * (high - low) / settings.broadening), CHECKED_ENERGIES)
        self._checked_z = (np.linspace(low, high, spaced) + 1j * settings.broadening) / HARTREE
        rotations, used = (each.cartesian(system.lattice) for each in (system.symmetry, system.used_symmetry))
        if system.momentum.any():
            self._components = Components.along(system.momentum @ system.lattice.reciprocal)
        else:
            known = list(state.chains)
            self._components = Components.cheapest(settings.directions, settings.tensor, rotations, used, known)

    @property
    def unfinished(self) -> list[Vector]:
        return [direction for direction in self._components.solved if not self._is_finished(direction)]

    def solve(self, direction: Vector, dipole: np.ndarray, after_step: Callable[[], None], operator: Operator) -> None:
        """All ranks call it. Rank 0 decides on each step."""
        state, settings, solved, comm = self._state, self._settings, self._components.solved, operator.comm
        if direction in state.chains:
            state.move_chain(direction, operator.rows, comm)
        else:
            state.chain_rows[direction], state.chains[direction] = operator.rows, Chain.start(operator, dipole)
        expected = settings.lanczos_steps or 0.0
        while not comm.bcast(self._is_finished(direction)):
            chain = state.chains[direction] = state.chains[direction].advanced(operator)
            if settings.lanczos_steps is None and chain.steps % CHECK_EVERY == 0:
                change = comm.from_root(partial(self._checked_change, chain))
                if (change < settings.tolerance and chain.steps >= FEWEST_STEPS) or chain.steps >= limits.LANCZOS_STEPS:
                    state.settled[direction] = settings.tolerance
                # The change falls about exponentially with the steps.
                expected = chain.steps * math.log(settings.tolerance) / math.log(min(max(change, 1e-16), 0.7))
            fraction = chain.steps / max(expected, chain.steps) if expected else 0.0
            self._monitor.progress((solved.index(direction) + fraction) / len(solved), f"step {chain.steps}")
            after_step()

    def steps(self) -> list[int]:
        limit = self._settings.lanczos_steps or limits.LANCZOS_STEPS
        return [min(chain.steps, limit) for chain in self._chains()]

    def change(self) -> float:
        """How far the spectrum is from converged. Warns if that is far."""
        change = max(chain.change(self._checked_z, n) for chain, n in zip(self._chains(), self.steps(), strict=True))
        if change > WARNING_FACTOR * self._settings.tolerance:
            self._monitor.warn(
                f"{max(self.steps())} Lanczos steps are too few for this broadening and range: their last fifth "
                f"still changed eps2 by {change:.1%}. Raise spectrum.lanczos_steps; "
                "the run goes on from the stored steps."
            )
        return change

    def dielectric(self) -> dict[str, np.ndarray]:
        for chain in self._chains():
            chain.check_positive()
        return self._from_responses(self._responses(self._z))

    def grid_error(self, excitons: Excitons, exciton_error: float, shift_error: float, below: float) -> float:
        """Of eps2 up to an energy, relative to its norm: the echo, and shifts of bound excitons and of all. In eV."""
        assert self._state.finite_size is not None
        system, z = self._system, self._checked_z[: max(2, np.count_nonzero(self._checked_z.real * HARTREE <= below))]
        finite_size_xxz, responses = (
            FiniteSizeError(system.grid, system.lattice).response(self._state.finite_size, z),
            self._responses(z),
        )
        shifted = self._responses(z + shift_error / HARTREE) if shift_error else responses
        bound_s = excitons.binding_energy > 0
        slope_sz = (excitons.energy[bound_s, None] - z * HARTREE) ** -2.0
        moved_xz = max(exciton_error - shift_error, 0) / system.response_scale * excitons.strength[bound_s].T @ slope_sz
        errors = [
            np.linalg.norm(
                np.imag(
                    [
                        np.tensordot(tensor, finite_size_xxz),
                        np.diagonal(tensor) @ moved_xz,
                        shifted[label] - responses[label],
                    ]
                )
            )
            / max(np.linalg.norm(responses[label].imag), 1e-6 * max(map(np.linalg.norm, responses.values())), 1e-300)
            for label, tensor in self._components.tensors.items()
            if label not in OFF_DIAGONAL
        ]
        return float(min(max(errors), 1))

    def independent(self) -> dict[str, np.ndarray]:
        assert self._state.transitions is not None
        response_xxz = self._state.transitions.response(self._z)
        return self._from_responses(
            {label: np.tensordot(tensor, response_xxz) for label, tensor in self._components.tensors.items()}
        )

    def _checked_change(self, chain: Chain) -> float:
        chain.check_positive()
        return chain.change(self._checked_z, chain.steps)

    def _responses(self, z: np.ndarray) -> dict[str, np.ndarray]:
        responses = np.array([chain.response(z, n) for chain, n in zip(self._chains(), self.steps(), strict=True)])
        free_xxz = self._state.left_out.response(z) if self._state.left_out else np.zeros((3, 3, len(z)))
        weights, tensors = self._components.weights, self._components.tensors
        return {label: weights[label] @ responses + np.tensordot(tensors[label], free_xxz) for label in weights}

    def _from_responses(self, responses: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """ε = 1 + 4πf/(Ω N_k) Σ |t|² [1/(E - z) + 1/(E + z)]."""
        tensors, scale = self._components.tensors, self._system.response_scale
        return {label: np.trace(tensors[label]) + scale * response for label, response in responses.items()}

    def _chains(self) -> list[Chain]:
        return [self._state.chains[direction] for direction in self._components.solved]

    def _is_finished(self, direction: Vector) -> bool:
        chain, wanted = self._state.chains.get(direction), self._settings.lanczos_steps
        if chain is None or chain.exhausted:
            return chain is not None
        if wanted is not None:
            return chain.steps >= wanted
        return self._state.settled.get(direction, math.inf) <= self._settings.tolerance
