"""Writing parbse's own problem file."""

from dataclasses import asdict
from typing import Any

import h5py
import numpy as np

from parbse.crystal.mesh import Mesh
from parbse.input.settings import Settings
from parbse.response.polarisability import dipole_polarisability
from parbse.response.table import DielectricTable
from parbse.sources.hdf5.common import rows, write_crystal
from parbse.sources.hdf5.reader import DOWN, GAPS, STRETCHES
from parbse.sources.hdf5.screening import write_table
from parbse.sources.problem import Problem
from parbse.states.states import MeshStates
from parbse.states.window import Window
from parbse.units import HARTREE


def write_problem(file: h5py.File, problem: Problem, windows: list[Window], settings: Settings) -> None:
    """Store the window, and up to two more bands on each side (four spinors), so that a cut level can be mended.

    All bands are stored for a magnet, if the RPA needs them, or if the pseudopotentials let a later run do more.
    """
    states = problem.states
    rpa = settings.screening.model == "rpa"
    stored = states.energies_kn.shape[1]
    spare = 2 * states.components
    bands = slice(max(windows[0].bands.start - spare, 0), min(windows[0].bands.stop + spare, stored))
    if rpa or states.channel or problem.projectors is not None:
        bands = slice(0, stored)
    write_crystal(file.create_group("crystal"), problem.lattice, problem.symmetry)
    file.update(
        {
            "crystal/electrons": problem.electrons,
            "orbitals/grid": problem.grid.shape,
            "orbitals/shift": problem.grid.shift,
            "orbitals/kpoints": states.kpoints,
            "orbitals/first_band": states.first_band + bands.start,
            "orbitals/unconverged": max(0, bands.stop - (stored - states.unconverged)),
            "orbitals/absolute_energies": states.absolute_energies,
            "defaults/valence": np.squeeze([window.valence for window in windows]),
            "defaults/conduction": np.squeeze([window.conduction for window in windows]),
            "defaults/scissor": settings.bands.scissor / HARTREE,
        }
    )
    for name, channel in zip(("orbitals", DOWN), problem.channels, strict=False):
        _write_orbitals(file.require_group(name), channel, bands)
    if states.channel and problem.down is None:
        file["orbitals/polarised"] = True
    remarks = {"doubt": states.convergence_warning, "beyond_projectors": problem.beyond_projectors}
    file["orbitals"].attrs.update({name: text for name, text in remarks.items() if text})
    if problem.warnings and not isinstance(states, MeshStates):  # a coarse mesh is seen again on reading
        file.attrs["warnings"] = "\n".join(problem.warnings)
    if problem.projectors is not None:
        file["projectors/kinds"] = problem.projectors.kinds
        for kind, species in enumerate(problem.projectors.species):
            file["projectors"].create_group(str(kind)).update(_arrays(species))
    if problem.potential is not None:
        potential = problem.potential()
        group = file.create_group("potential")
        group.create_dataset("gvectors", data=potential.vectors_gx, dtype=np.int16, compression="gzip")
        for name, values_sg in (("values", potential.values_sg), ("xc", potential.xc_sg)):
            if values_sg is not None:
                group.create_dataset(name, data=values_sg, dtype=np.complex64, compression="gzip")
    if problem.energies is not None:
        file.create_group("quasiparticles").update(_arrays(problem.energies))
    for name in STRETCHES:
        if (stretch := getattr(settings.bands, name)) != 1:
            file[f"defaults/{name}"] = stretch
    for name in GAPS:
        if (gap := getattr(settings.bands, name)) is not None:
            file[f"defaults/{name}"] = gap / HARTREE
    if rpa:
        cutoff = settings.screening.cutoff and settings.screening.cutoff / HARTREE
        given = {"bands": settings.screening.bands, "cutoff": cutoff}
        file.create_group("defaults/rpa").update({name: value for name, value in given.items() if value is not None})
    elif isinstance(problem.screening, DielectricTable):
        file["orbitals/polarisability"] = dipole_polarisability(problem)  # before some bands are dropped
        write_table(file.create_group("screening"), problem.screening, compact=True)


def _arrays(record: Any) -> dict[str, np.ndarray]:
    return {name: values for name, values in asdict(record).items() if isinstance(values, np.ndarray)}


def _write_orbitals(group: h5py.Group, problem: Problem, bands: slice) -> None:
    states = problem.states
    count = len(states.kpoints)
    size = bands.stop - bands.start
    group.update(energies=states.energies_kn[:, bands], occupied=states.occupied - bands.start)
    if isinstance(states, MeshStates):
        mesh = Mesh(states.shape)
        values = rows(group, "values", np.complex64, count, size, *states.shape)
        for k in range(count):
            u_nar = mesh.synthesise(*states.plane_waves(k, bands)) / np.sqrt(problem.lattice.volume)
            values[k] = u_nar.reshape(values.shape[1:])
    else:
        group["counts"] = counts = [len(states.plane_waves(k, slice(0, 1))[0]) for k in range(count)]
        vectors = rows(group, "gvectors", np.int16, count, max(counts), 3)
        coefficients = rows(
            group, "coefficients", np.complex64, count, size, *[2] * (states.components - 1), max(counts)
        )
        for k, used in enumerate(counts):
            vectors[k, :used], coefficients_nag = states.plane_waves(k, bands)
            coefficients[k, ..., :used] = coefficients_nag.reshape(*coefficients.shape[1:-1], used)
    if states.velocities is not None:
        empty = bands.stop - states.occupied
        velocities = group.create_dataset("velocities", (count, 3, size - empty, empty), np.complex64)
        for k in range(count):
            velocities[k] = states.velocities(k, bands)
