"""The reader of charge-density.dat or charge-density.hdf5, and of what else the local potential is made from."""

from pathlib import Path

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.crystal.mesh import Mesh
from parbse.dft.density import Density, LocalPotential
from parbse.dft.xc import FUNCTIONALS, Functional
from parbse.errors import InputError
from parbse.parallel.files import open_hdf5
from parbse.sources.qe.schema import NAME, Run
from parbse.sources.qe.upf import Pseudopotential

# pw.x also knows a functional by its four parts: the local exchange and correlation, and their gradient corrections.
_SPELLINGS = {
    "LDA": "PZ",
    "SLA PZ": "PZ",
    "SLA PW": "PW",
    "SLA PW PBX PBC": "PBE",
    "SLA PW PBE PBE": "PBE",
    "SLA PW PSX PSC": "PBESOL",
    "SLA PW REVX PBC": "REVPBE",
}


def functional_name(text: str) -> str:
    """Return the short name of a functional, however pw.x or a pseudopotential spells it."""
    parts = (part for part in text.upper().replace("-", " ").replace("+", " ").split() if part not in ("NOGX", "NOGC"))
    name = " ".join(parts)
    return _SPELLINGS.get(name, name)


def density_path(directory: Path) -> Path | None:
    """Return the folder's density. If runs with and without HDF5 have both left one, it is the newer."""
    found = [path for suffix in ("dat", "hdf5") if (path := directory / f"charge-density.{suffix}").is_file()]
    return max(found, key=lambda path: path.stat().st_mtime, default=None)


def why_no_potential(run: Run, potentials: list[Pseudopotential], path: Path | None) -> str | None:
    """Return what keeps parbse from building the run's local potential, or None."""
    if run.beyond_projectors:
        return f"it was run with {run.beyond_projectors}"
    if functional_name(run.functional) not in FUNCTIONALS:
        return f"its functional, {run.functional}, is none of {', '.join(FUNCTIONALS)}"
    if run.isolation not in ("", "none", "2d", "makov-payne", "makov_payne", "m-p", "mp"):
        return f"it was run with assume_isolated = '{run.isolation}'"
    if any(potential.local_r is None for potential in potentials):
        return "one of its pseudopotentials has no local part, or is a .gth file with a core correction"
    return "it lacks the file charge-density" if path is None else None


def read_potential(run: Run, potentials: list[Pseudopotential], path: Path) -> LocalPotential:
    """Return the local potential of the density in a file."""
    functional: Functional = FUNCTIONALS[functional_name(run.functional)]
    coulomb = Coulomb.slab(run.lattice) if run.isolation == "2d" else Coulomb(run.lattice)
    ions = [potential.ion() for potential in potentials]
    density = _read_density(run, path)
    return Density(coulomb, ions, run.kinds, functional, Mesh(run.mesh), *density, run.sawtooth).potential()


def _read_density(run: Run, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the G-vectors, and the density's components with a row for each spin of a collinear magnet."""
    try:
        half, vectors_gx, values_sg = (_fortran if path.suffix == ".dat" else _hdf5)(path)
        values_sg = values_sg.reshape(-1, len(vectors_gx))
        if not np.all(np.abs(values_sg) < 1e6):
            raise ValueError("it holds NaNs")
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy it again, or remove it if the folder has all the bands "
            "that are needed."
        ) from None
    spins = len(run.energies_skn)
    electrons = run.lattice.volume * values_sg[0, ~vectors_gx.any(axis=1)].real.sum()
    fits_mesh = np.all(2 * np.abs(vectors_gx) < run.mesh)
    if abs(electrons - run.electrons) > 1e-2 or len(values_sg) < spins or not fits_mesh:
        raise InputError(
            f"{path} is left over from another run: its electrons, spins or G-vectors are not those of {NAME}. "
            "Run pw.x again, in an outdir of its own."
        )
    if half:  # a Γ-only run stores one of each pair ±G
        new_g = vectors_gx.any(axis=1)
        vectors_gx = np.vstack([vectors_gx, -vectors_gx[new_g]])
        values_sg = np.hstack([values_sg, values_sg[:, new_g].conj()])
    if spins == 1:
        return vectors_gx, values_sg[:1]
    total_g, magnetisation_g = values_sg[:2]
    return vectors_gx, np.array([total_g + magnetisation_g, total_g - magnetisation_g]) / 2


def _fortran(path: Path) -> tuple[bool, np.ndarray, np.ndarray]:
    """Read the records: the sizes, the reciprocal lattice, the G-vectors, and one for each component."""
    from scipy.io import FortranFile

    with open(path, "rb") as raw:
        order = "<" if raw.read(1) != b"\0" else ">"
        raw.seek(0)
        file = FortranFile(raw, header_dtype=f"{order}u4")
        half, count, components = file.read_record(f"{order}i4")
        file.read_record(f"{order}f8")
        vectors_gx = file.read_record(f"{order}i4").reshape(count, 3).astype(int)
        return bool(half), vectors_gx, np.array([file.read_record(f"{order}c16") for _ in range(components)], complex)


def _hdf5(path: Path) -> tuple[bool, np.ndarray, np.ndarray]:
    with open_hdf5(path) as file:
        values_sg = np.array([file[name][()] for name in ("rhotot_g", "rhodiff_g") if name in file], float)
        half = "TRUE" in str(file.attrs["gamma_only"]).upper()
        return half, file["MillerIndices"][()].astype(int).reshape(-1, 3), values_sg.view(complex)
