"""The 1D model against a dense matrix from real-space quadrature over the supercell."""

import numpy as np
import pytest
from helpers import solve

from parbse.units import HARTREE

LENGTH = 1.5
MESH = 128


def quadrature(kpoints):
    """Return A, B and the dipoles from the paper's integrals, without any of parbse's code."""
    r = np.arange(kpoints * MESH) * LENGTH / MESH
    spacing = LENGTH / MESH
    potential = 20 * np.cos(4 * np.pi * r[:MESH] / LENGTH) + 0.2 * np.sin(2 * np.pi * r[:MESH] / LENGTH)
    fourier = np.fft.fft(np.eye(MESH), norm="ortho")
    frequencies = 2 * np.pi * np.fft.fftfreq(MESH, spacing)
    psi = []
    gaps = []
    dipoles = []
    for k in 2 * np.pi * np.arange(kpoints) / (kpoints * LENGTH):
        momentum = fourier.conj().T @ np.diag(frequencies + k) @ fourier
        energies, u = np.linalg.eigh(momentum @ momentum / 2 + np.diag(potential))
        gaps.append(energies[4:9] - energies[:4, None])
        dipoles.append((u[:, 4:9].conj().T @ momentum @ u[:, :4]).T / (1j * gaps[-1]))
        psi.append(np.tile(u[:, :9].T, kpoints) * np.exp(1j * k * r) / np.sqrt(kpoints))
    v = np.array(psi)[:, :4]
    c = np.array(psi)[:, 4:]

    apart = np.abs(r[:, None] - r)
    apart = np.minimum(apart, kpoints * LENGTH - apart)
    bare = 1 / np.sqrt(apart**2 + 0.01)
    modulation = np.outer(3 + np.sin(2 * np.pi * r / LENGTH), 3 + np.cos(4 * np.pi * r / LENGTH)) / 16
    screened = (modulation + modulation.T) / 2 * np.exp(-(apart**2) / (32 * LENGTH**2)) * bare

    def integral(path, first, second, kernel, third, fourth):
        left = np.einsum(f"{path[0]}r,{path[1]}r->{path[0]}{path[1]}r", first.conj(), second) @ kernel
        right = np.einsum(f"{path[2]}r,{path[3]}r->{path[2]}{path[3]}r", third.conj(), fourth)
        return np.einsum(f"{path[0]}{path[1]}r,{path[2]}{path[3]}r->kvclwd", left, right, optimize=True).reshape(
            20 * kpoints, -1
        )

    density = (c[:, None] * v[:, :, None].conj()).reshape(20 * kpoints, -1)
    a = (
        np.diag(np.ravel(gaps))
        + 2 * density.conj() @ bare @ density.T
        - integral(("kc", "ld", "lw", "kv"), c, c, screened, v, v)
    )
    b = 2 * density.conj() @ bare @ density.conj().T - integral(("kc", "lw", "ld", "kv"), c, v, screened, c, v)
    return a, b, np.ravel(dipoles)


@pytest.mark.parametrize(("kpoints", "coupling"), [(8, False), (7, True)])
def test_matches_the_quadrature(kpoints, coupling):
    a, b, dipole = quadrature(kpoints)
    metric = np.block([[a, coupling * b], [coupling * b.conj(), a.conj()]])
    signs = np.repeat([1, -1], len(a))
    energies = np.sort(np.linalg.eigvals(signs[:, None] * metric).real)[len(a) :]
    case = {"source": {"kind": "model1d", "kpoints": kpoints}, "kernel": {"coupling": coupling}}
    result = solve(
        case, isdf__tolerance=1e-4, spectrum__step="10 Ha", spectrum__tolerance=1e-6, excitons__residual=1e-4
    )
    assert result.excitons.energy == pytest.approx(HARTREE * energies[:10], abs=1e-4)
    both = np.concatenate([dipole, dipole.conj()])
    response = [
        np.vdot(both, np.linalg.solve(metric - np.diag(signs * (w + 1j)), both)) for w in result.energy / HARTREE
    ]
    assert result.dielectric["xx"] == pytest.approx(1 + 8 * np.pi / (LENGTH * kpoints) * np.array(response), abs=1e-5)


def test_the_papers_largest_grid_agrees_with_a_converged_smaller_one():
    case = {"source": {"kind": "model1d"}, "excitons": {"count": 1}, "spectrum": {"lanczos_steps": 2}}
    smaller, largest = (solve(case, source__kpoints=n).excitons.energy[0] for n in (512, 4096))
    assert smaller == pytest.approx(largest, abs=0.005)
