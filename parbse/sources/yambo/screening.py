"""Yambo's screening: ndb.em1s, or the static part of ndb.pp, ndb.Xmpa or ndb.em1d.

Each holds X = ε⁻¹ - 1, transposed. The matrices of one q are in a fragment of their own, or else in the main file.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.errors import InputError
from parbse.response.dyson import hermitian
from parbse.response.table import DielectricTable
from parbse.sources.yambo.save import Database, Save
from parbse.states.crystal import Crystal
from parbse.units import HARTREE

ROLE = "source.screening"
NAMES = ("ndb.em1s", "ndb.pp", "ndb.Xmpa", "ndb.em1d")
SMALL_Q = 1e-5  # 1/bohr
STATIC_DAMPING = 0.1  # of the direct gap. A damping η changes the response of a transition by (η/E)²
ZERO_FREQUENCY = 0.011 / HARTREE  # anything smaller counts as zero, whatever the gap


def read_yambo_screening(path: Path, crystal: Crystal) -> tuple[DielectricTable, tuple[Path, ...]]:
    """Return the table of the static ε⁻¹, and the files that it is made from."""
    header = Database(path, ROLE)
    save = Save(header, path.parent, crystal, may_be_scalar=True)
    _check_supported(header)
    qpoints = save.reduced(header.read("HEAD_QPT"))
    vectors = _integer_vectors(header, save)
    fragments = _fragments(header, path, len(qpoints))
    largest_damping = max(STATIC_DAMPING * crystal.gap_k.min(), ZERO_FREQUENCY)

    def static_matrix(index: int) -> np.ndarray:
        file = Database(fragments[index], ROLE) if fragments else header
        x_gg = file.read_complex(f"X_Q_{index + 1}", _static_frequency(file, index, largest_damping)).T
        if x_gg.shape != (len(vectors),) * 2:
            raise InputError(f"{ROLE}: {file.name} is from another run than {path.name}. Compute it again.")
        return x_gg

    static_matrix(0)  # refuses a database without zero frequency at once

    coulomb = _coulomb(header, crystal)
    parameters = header.read("X_PARS_3").astype(float)
    has_nonlocal_velocity = bool(parameters[2])
    direction = parameters[3:6] / np.linalg.norm(parameters[3:6]) if np.any(parameters[3:6]) else np.zeros(3)
    approach = SMALL_Q * direction @ np.linalg.inv(crystal.lattice.reciprocal)
    scale_g = np.ones(len(vectors))
    cutoffs = [file for file in (path.with_name("ndb.cutoff"), save.path.with_name("ndb.cutoff")) if file.exists()]
    if coulomb.dimension == 3:
        cutoffs = []
    elif cutoffs:  # Yambo's v(0) may be an average over a cell of the grid, and X's head and wings scale with it
        scale_g[0] = np.sqrt(coulomb(approach) / (4 * np.pi)) * Database(cutoffs[0], ROLE).read("CUT_BARE_QPG", 0, 0, 0)
    else:  # without ndb.cutoff the scale of the head and wings is unknown, so they are dropped
        scale_g[0] = 0
        approach = np.zeros(3)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        x_gg = static_matrix(index)
        if not qpoints[index].any():
            x_gg = scale_g[:, None] * x_gg * scale_g
        return vectors, np.eye(len(vectors)) + hermitian(x_gg)

    warnings = save.warnings
    if not has_nonlocal_velocity:
        warnings += (
            f"{path.name} was made without the non-local part of the velocity, so its ε∞ may be off by 10 to 20%.",
        )
    table = DielectricTable(path.name, qpoints, vectors, read, save.symmetry, coulomb, approach, warnings=warnings)
    return table, (path, save.path, *fragments, *cutoffs[:1])


def static_matrix_is_not_first(files: Iterable[Path]) -> bool:
    """Return whether these files hold Yambo's screening with another frequency before zero.

    parbse 1.0 took the first matrix of each q as the static one, so its results from such a database are wrong.
    """
    first_fragments = [path for path in files if path.name.startswith("ndb.") and path.name.endswith("_fragment_1")]
    return any(_static_frequency(Database(path, ROLE), 0, np.inf) > 0 for path in first_fragments)


def _integer_vectors(header: Database, save: Save) -> np.ndarray:
    """Return the G-vectors of the matrices. Refuse those of another lattice."""
    reduced_gx = save.reduced(header.read("X_RL_vecs"))
    if not np.all(np.abs(reduced_gx - np.rint(reduced_gx)) < 0.01):
        raise InputError(
            f"{ROLE}: the G-vectors of {header.name} are not of the lattice in {save.path}. Check the path."
        )
    return np.rint(reduced_gx).astype(int)


def _fragments(header: Database, path: Path, count: int) -> list[Path]:
    """Return the file of each q, or none if the main file holds the matrices. Refuse an unfinished database."""
    if "X_Q_1" in header:
        fragments = []
        owner = path
        missing = [f"q-point {number}" for number in range(1, count + 1) if f"X_Q_{number}" not in header]
    else:
        fragments = [path.with_name(f"{path.name}_fragment_{number}") for number in range(1, count + 1)]
        owner = path.parent
        missing = [fragment.name for fragment in fragments if not fragment.exists()]
    if missing:
        raise InputError(f"{ROLE}: {owner} lacks {missing[0]}. Run Yambo's screening to its end, for all q-points.")
    return fragments


def _static_frequency(file: Database, index: int, largest_damping: float) -> int:
    """Return the place of zero frequency among the matrices of one q. Refuse a database that lacks it."""
    names = (f"FREQ_sec_iq{index + 1}", f"FREQ_sec_iq{index + 1:03}")  # early versions pad the number
    if not (found := [name for name in names if name in file]):
        return 0
    frequency_w = file.read_complex(found[0])
    lowest = int(np.argmin(np.abs(frequency_w)))
    frequency = frequency_w[lowest]
    if not abs(frequency) < 1e6:
        raise InputError(f"{ROLE}: {file.name} holds NaNs or unwritten values. Compute or copy it again.")
    if abs(frequency.real) > ZERO_FREQUENCY or abs(frequency.imag) > largest_damping:
        raise InputError(
            f"{ROLE}: {file.name} has no static screening: its lowest frequency is {frequency.real * HARTREE:.3g} eV, "
            f"with a damping of {frequency.imag * HARTREE:.3g} eV. Run Yambo's static screening (em1s), or start "
            "the range of energies at 0 with a damping of 0.001 eV."
        )
    return lowest


def _check_supported(header: Database) -> None:
    """Refuse screening that goes beyond the RPA, or whose limit at q -> 0 is an average over directions."""
    if (kernel := header.text("X_TDDFT_KERNEL", "hartree")) not in ("hartree", "none", ""):
        raise InputError(f'{header.name} was made with the {kernel} kernel. Run Yambo with Chimod = "HARTREE".')
    if header.text("X_OPTICAL_AVERAGE", "none") not in ("none", ""):
        raise InputError(f"{header.name} averages q -> 0 over directions. Run Yambo with one, without OptDipAverage.")


def _coulomb(header: Database, crystal: Crystal) -> Coulomb:
    """Return the Coulomb interaction that Yambo used, and refuse a cutoff that parbse does not have."""
    cutoff = header.text("CUTOFF", "none")
    if cutoff == "none":
        return Coulomb(crystal.lattice)
    if cutoff.split() == ["slab", "z"] and np.abs(crystal.lattice.vectors[:2, 2]).max() < 1e-3:
        return Coulomb.slab(crystal.lattice)
    raise InputError(
        f'{header.name} was made with the cutoff "{cutoff}". parbse reads only "slab z", for a sheet along the first '
        "two lattice vectors. Run Yambo with no cutoff: parbse applies one itself."
    )
