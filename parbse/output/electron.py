"""Where the electron of an exciton is, when the hole is fixed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parbse.crystal.lattice import Shape, as_shape, cells
from parbse.output.density import Density
from parbse.parallel.memory import require
from parbse.parallel.partition import chunks
from parbse.states.products import densities
from parbse.system.system import System

MOST_POINTS = 1_500_000  # in the default box


def electron_density(system: System, x_skvc: np.ndarray, hole: Sequence[float] | None, box: Shape | None) -> Density:
    """Return Σ_s |Σ_kvc X_kvc ψ_ck(r) conj ψ_vk(r_hole)|² in a box of cells around the hole, summed over the spins.

    The hole, in reduced coordinates, is moved to the nearest mesh point; by default it is where the exciton's
    valence states are densest.
    """
    orbitals = system.orbitals
    grid = system.grid
    window = system.window
    mesh = orbitals.mesh
    if hole is None:
        weight_kv = np.sum(np.abs(x_skvc) ** 2, axis=(0, 3))
        heaviest = np.argsort(-weight_kv.sum(axis=1))[:24]
        point = int(np.argmax(sum(weight_kv[k] @ densities(system.on_mesh(k)[window.v]) for k in heaviest)))
    else:
        point = int(mesh.index(np.rint(np.array(hole) * mesh.shape).astype(int)))
    if box is None:
        side = int((MOST_POINTS / mesh.size) ** (1 / max(1, sum(length > 1 for length in grid.shape))))
        box = (side, side, side)
    box = as_shape(np.minimum(box, grid.shape))
    points = math.prod(box) * mesh.size
    require(
        (32 * system.components**2 * len(x_skvc) + 120) * points, f"a picture of {points:,} points", "Lower --cells."
    )
    corner = -(np.array(box) // 2)
    offsets_bx = cells(box) + corner

    amplitude_sbr = np.zeros((len(x_skvc) * system.components**2, len(offsets_bx), mesh.size), complex)
    order_k = orbitals.reading_order()
    for part in chunks(grid.size, 128):
        ks = order_k[part]
        psi_knar = np.array([system.on_mesh(k) for k in ks])
        mixture_skac = np.einsum("skvc,kva->skac", x_skvc[:, ks], psi_knar[:, window.v, :, point].conj())
        electron_skr = np.einsum("skac,kcbr->sabkr", mixture_skac, psi_knar[:, window.c], optimize=True)
        electron_skr = electron_skr.reshape(-1, len(ks), mesh.size)
        amplitude_sbr += np.exp(2j * np.pi * offsets_bx @ grid.points[ks].T) @ electron_skr
    values = np.sum(np.abs(amplitude_sbr) ** 2, axis=0).reshape(*box, *mesh.shape).transpose(0, 3, 1, 4, 2, 5)
    values = values.reshape(np.multiply(box, mesh.shape))
    # A sheet at the cell's edge would be cut in two, so the hole is moved to the middle of such an axis.
    centring = [
        n // 2 - round(mesh.points[point, axis] * n) if grid.shape[axis] == 1 else 0
        for axis, n in enumerate(mesh.shape)
    ]
    density = Density(
        np.roll(values, centring, (0, 1, 2)),
        system.lattice,
        box,
        corner - np.divide(centring, mesh.shape),
        mesh.points[point],
    )
    return replace(density, values=density.values / (density.values.sum() * density.voxel_volume))
