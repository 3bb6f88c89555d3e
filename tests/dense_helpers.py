"""Excitons and spectra by diagonalising the dense matrix, with none of the solvers' code."""

import numpy as np
from support.harness import distance

from parbse.hamiltonian.dense import dense_kernels
from parbse.parallel.communicator import Communicator
from parbse.units import HARTREE


def dense_states(system, transitions=None):
    """Return all exciton energies in eV and their dipoles as [x, s], scaled so that a square is a strength.

    `transitions` replace the system's own transition energies.
    """
    transitions = system.transitions() if transitions is None else transitions
    energies, vectors = np.linalg.eigh(dense_kernels(system)[0] + np.diag(transitions - system.head_shift))
    dipoles_xs = system.orbitals.dipoles(Communicator()).reshape(3, -1) @ vectors.conj()
    return HARTREE * energies, np.sqrt(4 * np.pi * system.filling * HARTREE / system.volume) * dipoles_xs


def dielectric_function(states, polarisation, z):
    """Return ε for a complex polarisation e. The resonant term absorbs e, and the antiresonant one conj(e)."""
    energies, dipoles_xs = states
    e = np.array(polarisation) / np.linalg.norm(polarisation)
    resonant = np.abs(e @ dipoles_xs) ** 2 @ (1 / (energies[:, None] - z))
    antiresonant = np.abs(e.conj() @ dipoles_xs) ** 2 @ (1 / (energies[:, None] + z))
    return 1 + resonant + antiresonant


def orbital_errors(system, truth):
    """Return the errors of the excitons in meV and of eps2 in percent, when both have the true band energies."""
    ours, theirs = (dense_states(each, truth.transitions()) for each in (system, truth))
    z = np.linspace(0, 20, 500) + 0.3j
    spectra = [[dielectric_function(states, axis, z).imag for axis in np.eye(3)] for states in (ours, theirs)]
    return 1000 * np.abs(ours[0] - theirs[0]).max(), 100 * max(map(distance, *spectra))
