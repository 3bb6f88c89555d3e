"""Reading the problem file."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from parbse import limits
from parbse.crystal.lattice import KGrid, Lattice, as_shape, tidy_shift
from parbse.crystal.mesh import Mesh
from parbse.crystal.projectors import HIGHEST_L, Projectors, Species
from parbse.crystal.quasiparticles import EnergyTable
from parbse.crystal.states import States, across_gap
from parbse.sources.hdf5.common import CheckedFile, read_crystal
from parbse.sources.hdf5.screening import read_table
from parbse.sources.problem import Problem
from parbse.sources.sampled import coarse_mesh_warnings, orthonormal_plane_waves
from parbse.units import HARTREE

FORMAT, VERSION = "parbse-problem", 1


def read_problem(path: Path) -> Problem:
    file = CheckedFile(path, "source.file", FORMAT, VERSION)
    file.check_rows("orbitals/kpoints", limits.KPOINTS)
    lattice, symmetry = read_crystal(file)

    kpoints, shape = file.checked("orbitals/kpoints", None, 3), as_shape(file.checked("orbitals/grid", 3))
    if min(shape) < 1 or not len(kpoints):
        raise file.invalid("'orbitals/grid' must be positive, and there must be k-points")
    grid = KGrid(shape, tuple(tidy_shift(file.checked("orbitals/shift", 3, default=kpoints[0] * shape))))
    on_grid_k = grid.index(kpoints) >= 0
    if not (on_grid_k.all() or "orbitals/shift" in file):
        raise file.invalid(f"'orbitals/kpoints' do not lie on one {grid} grid, in reduced coordinates")
    states, warnings = _states(file, lattice, np.where(on_grid_k[:, None], grid.snap(kpoints), kpoints))
    defaults: dict[str, object] = {
        "bands.valence": int(file.checked("defaults/valence", default=states.occupied)),
        "bands.conduction": int(file.checked("defaults/conduction", default=states.empty - states.unconverged)),
        "bands.scissor": float(file.checked("defaults/scissor", default=0.0)) * HARTREE,
    }
    if "defaults/rpa" in file:
        defaults["screening.model"] = "rpa"
    if "defaults/rpa/bands" in file:
        defaults["screening.bands"] = int(file.checked("defaults/rpa/bands"))
    if "defaults/rpa/cutoff" in file:
        defaults["screening.cutoff"] = abs(float(file.checked("defaults/rpa/cutoff"))) * HARTREE
    table = read_table(file, lattice, symmetry) if "screening" in file else None
    electrons = float(file.checked("crystal/electrons", default=2 * states.occupied))
    return Problem(
        lattice,
        grid,
        symmetry,
        states,
        electrons,
        table,
        defaults,
        (*warnings, *file.lines("warnings")),
        _energies(file),
    )


def _states(file: CheckedFile, lattice: Lattice, kpoints: np.ndarray) -> tuple[States, tuple[str, ...]]:
    energies_kn = file.checked("orbitals/energies", len(kpoints), None).astype(float)
    (count, bands), occupied = energies_kn.shape, int(file.checked("orbitals/occupied"))
    if not 0 < occupied < bands:
        raise file.invalid(f"'orbitals/occupied' must lie between 1 and {bands - 1}")
    warnings: tuple[str, ...] = ()
    if "orbitals/values" in file:
        file.expect("orbitals/values", count, bands, None, None, None)
        mesh = Mesh(as_shape(list(file.shape("orbitals/values")[2:])))

        @lru_cache(maxsize=32)
        def series(k: int) -> tuple[np.ndarray, np.ndarray]:
            return orthonormal_plane_waves(mesh, file.read("orbitals/values", k).reshape(bands, -1))

        def plane_waves(k: int, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
            return series(k)[0], series(k)[1][chosen, None]

        reach, shape = np.inf, mesh.shape
        warnings = coarse_mesh_warnings(
            file.name, mesh, lattice.volume, file.read("orbitals/values", 0).reshape(bands, -1)
        )
    else:
        file.expect("orbitals/coefficients", count, bands, None)
        lists = file.vector_lists("orbitals", count, file.shape("orbitals/coefficients")[2])

        def plane_waves(k: int, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
            coefficients_ng = file.read("orbitals/coefficients", k, chosen, slice(0, len(lists[k])))
            return lists[k].astype(int), coefficients_ng.astype(complex)[:, None]

        reach, shape = max(lattice.length(k + g).max() for k, g in zip(kpoints, lists, strict=True)), None
    if has_velocities := "orbitals/velocities" in file:
        file.expect("orbitals/velocities", count, 3, occupied, bands - occupied)

    def velocities(k: int, chosen: slice) -> np.ndarray:
        return file.read("orbitals/velocities", k, slice(None), *across_gap(occupied, chosen)).astype(complex)

    states = States(
        name=file.name,
        kpoints=kpoints,
        energies_kn=energies_kn,
        occupied=occupied,
        plane_waves=plane_waves,
        reach=reach,
        velocities=velocities if has_velocities else None,
        mesh=shape,
        first_band=int(file.checked("orbitals/first_band", default=1)),
        unconverged=int(file.checked("orbitals/unconverged", default=0)),
        doubt=file.attribute("doubt", "orbitals"),
        absolute_energies=bool(file.checked("orbitals/absolute_energies", default=True)),
        projectors=_projectors(file, lattice),
        beyond_projectors=file.attribute("beyond_projectors", "orbitals"),
        polarisability=_polarisability(file),
    )
    return states, warnings


def _energies(file: CheckedFile) -> EnergyTable | None:
    if "quasiparticles" not in file:
        return None
    kpoints = file.checked("quasiparticles/kpoints", None, 3)
    bands, energies, kohn_sham = (
        file.checked(f"quasiparticles/{name}", len(kpoints)) for name in ("bands", "energies", "kohn_sham")
    )
    return EnergyTable(file.name, kpoints, bands.astype(int), energies, kohn_sham)


def _polarisability(file: CheckedFile) -> np.ndarray | None:
    if (name := "orbitals/polarisability") not in file:
        return None
    tensor = file.checked(name, 3, 3).astype(float)
    if not np.allclose(tensor, tensor.T) or np.linalg.eigvalsh(tensor).min() <= 0:
        raise file.invalid(f"'{name}' must be symmetric and positive definite")
    return tensor


def _projectors(file: CheckedFile, lattice: Lattice) -> Projectors | None:
    if "projectors" not in file:
        return None
    kinds, species = file.checked("projectors/kinds", len(lattice.positions)).astype(int), []
    for group in (f"projectors/{kind}" for kind in range(kinds.max(initial=-1) + 1)):
        degree_p = file.checked(f"{group}/degree_p", None).astype(int)
        form_pq = file.checked(f"{group}/form_pq", len(degree_p), None)
        if np.any((degree_p < 0) | (degree_p > HIGHEST_L)) or form_pq.shape[1] < 4 or kinds.min() < 0:
            raise file.invalid(f"'{group}' needs degrees from 0 to {HIGHEST_L}, and tables of form factors")
        species.append(Species(degree_p, file.checked(f"{group}/strength_pp", len(degree_p), len(degree_p)), form_pq))
    return Projectors(lattice, tuple(species), kinds)
