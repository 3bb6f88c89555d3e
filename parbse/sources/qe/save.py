"""The reader of a pw.x save folder, which joins its XML file, pseudopotentials, density and orbitals."""

from dataclasses import replace
from functools import cache, partial
from itertools import chain
from pathlib import Path

import numpy as np

from parbse.crystal.lattice import as_shape
from parbse.dft.projectors import Projectors
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.kpoints.unfolding import filled_grid
from parbse.sources.filling import CHANNELS, check_ground_state, default_window, electrons_by_spin, occupied_bands
from parbse.sources.problem import Problem
from parbse.sources.qe.consistency import check_orbitals_belong
from parbse.sources.qe.density import density_path, read_potential, why_no_potential
from parbse.sources.qe.gth import read_gth
from parbse.sources.qe.schema import NAME, Run, read_run
from parbse.sources.qe.spin_flip import FlippedPoints
from parbse.sources.qe.upf import Pseudopotential, read_upf
from parbse.sources.qe.wavefunctions import check_files, orbital_paths, read_plane_waves
from parbse.states.states import PlaneWaveStates, States

STEMS = {0: "wfc", 1: "wfcup", -1: "wfcdw"}  # of the orbitals' file names, by spin channel


def read_save(directory: Path, buffer_bands: int | None) -> Problem:
    """Return the problem that a save folder holds. The top `buffer_bands` bands count as unconverged."""
    run = read_run(directory)
    name = directory.resolve().name
    potential_paths = [directory / Path(file).name for file in run.pseudopotentials]
    potentials = [_read_pseudopotential(path) for path in potential_paths]
    if abs(sum(potentials[kind].charge for kind in run.kinds) - run.charge - run.electrons) > 1e-3:
        raise InputError(
            f"the pseudopotentials in {name} are not those of its run: their valence does not add up to its "
            f"{run.electrons:g} electrons. Copy them again from the run's pseudo_dir."
        )
    lattice = replace(run.lattice, atomic_numbers=np.array([potentials[kind].atomic_number for kind in run.kinds]))
    species = tuple(potential.species(run.g_max, run.spin_orbit) for potential in potentials)
    projectors = Projectors(lattice, species, run.kinds, run.components == 2)
    density = density_path(directory)
    obstacle = why_no_potential(run, potentials, density)
    densities = () if obstacle or density is None else (density,)
    grid = _grid(run, name)
    # On a shifted grid, pw.x may store images that lie off it.
    stored_kx = np.where(grid.index(run.kpoints)[:, None] < 0, run.kpoints, grid.snap(run.kpoints))
    points = FlippedPoints.missing_from(run, stored_kx, grid)
    kpoints = points.kpoints
    energies_skn = points.extended(run.energies_skn)
    filling_skn = points.extended(run.occupations_skn)
    weights_k = points.weights(run.weights_k)
    electrons_s = electrons_by_spin(run.electrons, energies_skn, filling_skn, weights_k)
    channels = CHANNELS[len(electrons_s)]
    paths = [orbital_paths(directory, len(stored_kx), STEMS[channel]) for channel in channels]
    readers = [partial(read_plane_waves, run, each) for each in paths]

    def states(spin: int) -> States:
        """Return the states of one spin channel, whose orbitals are read on demand."""
        per_band = 2 // (run.components * len(channels))
        plane_waves = partial(points.plane_waves, readers[spin], readers[-1 - spin])
        bands = (energies_skn[spin], filling_skn[spin], weights_k)
        if run.occupations_from_input:
            check_ground_state(name, *bands[:2], round(electrons_s[spin] / per_band), "the OCCUPATIONS card")
        occupied = occupied_bands(name, electrons_s[spin], *bands, ("nbnd", "degauss"), per_band, bool(densities))
        # pw.x adds a few empty bands of its own accord, and converges them only roughly.
        unasked = energies_skn.shape[2] - occupied if densities and not run.chose_bands else 0
        return PlaneWaveStates(
            name=name,
            kpoints=kpoints,
            energies_kn=energies_skn[spin],
            occupied=occupied,
            plane_waves=plane_waves,
            g_max=run.g_max,
            velocities=lambda k, some: projectors.velocities(kpoints[k], *plane_waves(k, some), occupied - some.start),
            unconverged=unasked if buffer_bands is None else buffer_bands,
            components=run.components,
            channel=channels[spin],
        )

    if obstacle and max(electrons_s) * run.components * len(channels) / 2 > energies_skn.shape[2] - 1e-3:
        raise InputError(
            f"{name} has no empty bands, and parbse cannot compute them, since {obstacle}. Run calculation = 'nscf' "
            f"with nbnd well above {energies_skn.shape[2] + 2}. [gw] cannot start from such a run either way."
        )
    spins = [states(spin) for spin, electrons in enumerate(electrons_s) if electrons]

    def check() -> None:
        """Refuse files of orbitals that are damaged or left over from another run."""
        check_files(run, list(chain(*paths)))
        if not run.beyond_projectors:  # other non-local terms break the continuity equation too
            for each in spins:
                check_orbitals_belong(each, projectors)

    return Problem(
        lattice=lattice,
        grid=grid,
        symmetry=run.symmetry.for_spinors(lattice) if run.components == 2 else run.symmetry,
        states=spins[0],
        down=spins[1] if len(spins) > 1 else None,
        projectors=projectors,
        beyond_projectors=run.beyond_projectors,
        potential=cache(partial(read_potential, run, potentials, *densities)) if densities else None,
        electrons=run.electrons,
        screening=None,
        defaults=default_window(*spins, any_bands=bool(densities)) | {"screening.model": "rpa"},
        warnings=_warnings(run, name),
        files=(directory / NAME, *potential_paths, *chain(*paths)),
        density_files=densities,
        check_files=check,
    )


def _read_pseudopotential(path: Path) -> Pseudopotential:
    if not path.is_file():
        raise InputError(
            f"{path.parent} lacks the pseudopotential {path.name}. Copy it there from the run's pseudo_dir."
        )
    return read_gth(path) if path.suffix.lower() == ".gth" else read_upf(path)


def _warnings(run: Run, name: str) -> tuple[str, ...]:
    if not run.beyond_projectors:
        return ()
    return (
        f"{name} was run with {run.beyond_projectors}. The velocities hold only the momentum and the "
        "pseudopotentials' part, so intensities and the RPA's ε∞ may be off, with exact exchange by tens of percent.",
    )


def _grid(run: Run, name: str) -> KGrid:
    """Return the grid of K_POINTS automatic, or else the one that the listed points and their images fill."""
    if run.monkhorst_pack is not None and min(run.monkhorst_pack[0]) > 0:
        return KGrid(as_shape(run.monkhorst_pack[0]), tuple(run.monkhorst_pack[1]))
    kpoints = run.kpoints
    if run.spin_flips is not None:
        kpoints = np.vstack([kpoints, kpoints @ run.spin_flips.reciprocal[0].T])
    if (grid := filled_grid(run.symmetry, kpoints)) is not None:
        return grid
    raise InputError(f"the k-points of {name} are a list or a path that fills no grid. Use K_POINTS automatic.")
