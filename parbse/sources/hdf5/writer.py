"""Writing parbse's own problem file."""

import h5py
import numpy as np

from parbse.crystal.bands import Window
from parbse.crystal.mesh import Mesh
from parbse.crystal.polarisability import dipole_polarisability
from parbse.screening.table import DielectricTable
from parbse.sources.problem import Problem


def write_problem(file: h5py.File, problem: Problem, window: Window, scissor: float) -> None:
    """Store the window, and up to two bands on each side so that a cut level can still be seen and mended."""
    states, lattice = problem.states, problem.lattice
    stored = states.energies_kn.shape[1]
    bands = slice(max(window.bands.start - 2, 0), min(window.bands.stop + 2, stored))
    file.update(
        {
            "crystal/lattice": lattice.vectors,
            "crystal/positions": lattice.positions,
            "crystal/atomic_numbers": lattice.atomic_numbers,
            "crystal/electrons": problem.electrons,
            "crystal/rotations": problem.symmetry.rotations,
            "crystal/translations": problem.symmetry.translations,
            "orbitals/grid": problem.grid.shape,
            "orbitals/kpoints": states.kpoints,
            "orbitals/energies": states.energies_kn[:, bands],
            "orbitals/occupied": states.occupied - bands.start,
            "orbitals/first_band": states.first_band + bands.start,
            "orbitals/unconverged": max(0, bands.stop - (stored - states.unconverged)),
            "orbitals/absolute_energies": states.absolute_energies,
            "defaults/valence": window.valence,
            "defaults/conduction": window.conduction,
            "defaults/scissor": scissor,
        }
    )
    _write_orbitals(file["orbitals"], problem, bands)
    if states.doubt:
        file["orbitals"].attrs["doubt"] = states.doubt
    if isinstance(problem.screening, DielectricTable):
        file["orbitals/polarisability"] = dipole_polarisability(problem)  # while all bands are at hand
        _write_screening(file.create_group("screening"), problem.screening)


def _rows(group: h5py.Group, name: str, dtype: type, count: int, *shape: int | None) -> h5py.Dataset:
    """A compressed array with one chunk for each k- or q-point, so that a rank reads only its own."""
    return group.create_dataset(name, (count, *shape), dtype, chunks=(1, *shape), compression="gzip", shuffle=True)


def _write_orbitals(group: h5py.Group, problem: Problem, bands: slice) -> None:
    states = problem.states
    count, size = len(states.kpoints), bands.stop - bands.start
    if states.mesh is not None:
        mesh, values = Mesh(states.mesh), _rows(group, "values", np.complex64, count, size, *states.mesh)
        for k in range(count):
            u_nar = mesh.synthesise(*states.plane_waves(k, bands)) / np.sqrt(problem.lattice.volume)
            values[k] = u_nar.reshape(values.shape[1:])
    else:
        group["counts"] = counts = [len(states.plane_waves(k, slice(0, 1))[0]) for k in range(count)]
        vectors = _rows(group, "gvectors", np.int16, count, max(counts), 3)
        coefficients = _rows(group, "coefficients", np.complex64, count, size, max(counts))
        for k, used in enumerate(counts):
            vectors[k, :used], coefficients_nag = states.plane_waves(k, bands)
            coefficients[k, :, :used] = coefficients_nag[:, 0]
    if states.velocities is not None:
        empty = bands.stop - states.occupied
        velocities = group.create_dataset("velocities", (count, 3, size - empty, empty), np.complex64)
        for k in range(count):
            velocities[k] = states.velocities(k, bands)


def _write_screening(group: h5py.Group, table: DielectricTable) -> None:
    count = len(table.qpoints)
    group["counts"] = counts = [len(table.read(q)[0]) for q in range(count)]
    vectors = _rows(group, "gvectors", np.int16, count, max(counts), 3)
    matrices = _rows(group, "inverse_dielectric", np.complex64, count, max(counts), max(counts))
    for q, used in enumerate(counts):
        vectors[q, :used], matrices[q, :used, :used] = table.read(q)
    group.update(qpoints=table.qpoints, slab=table.coulomb.dimension == 2, approach=table.approach)
    group.update(rotations=table.symmetry.rotations, translations=table.symmetry.translations)
    if table.averaged_head is not None:
        group["averaged_head"] = table.averaged_head
