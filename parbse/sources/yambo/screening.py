"""ndb.em1s, or the static part of ndb.pp. Each holds X = ε⁻¹ - 1, transposed, in one fragment for each q."""

from pathlib import Path

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.errors import InputError
from parbse.response.dyson import hermitian
from parbse.response.table import DielectricTable
from parbse.sources.yambo.save import Database, Save
from parbse.states.crystal import Crystal

ROLE = "source.screening"
NAMES = ("ndb.em1s", "ndb.pp")
SMALL_Q = 1e-5  # 1/bohr


def read_yambo_screening(path: Path, crystal: Crystal) -> tuple[DielectricTable, tuple[Path, ...]]:
    """The table, and the files that it is made from."""
    header = Database(path, ROLE)
    save = Save(header, path.parent, crystal)
    _check_supported(header)
    qpoints, vectors = (
        save.reduced(header.read("HEAD_QPT")),
        np.rint(save.reduced(header.read("X_RL_vecs"))).astype(int),
    )
    fragments = [path.with_name(f"{path.name}_fragment_{index + 1}") for index in range(len(qpoints))]
    if missing := [fragment.name for fragment in fragments if not fragment.exists()]:
        raise InputError(
            f"{ROLE}: {path.parent} lacks {missing[0]}. Run Yambo's screening to its end, for all q-points."
        )

    coulomb, parameters = _coulomb(header, crystal), header.read("X_PARS_3").astype(float)
    direction = parameters[3:6] / np.linalg.norm(parameters[3:6]) if np.any(parameters[3:6]) else np.zeros(3)
    approach, scale_g = SMALL_Q * direction @ np.linalg.inv(crystal.lattice.reciprocal), np.ones(len(vectors))
    cutoffs = [file for file in (path.with_name("ndb.cutoff"), save.path.with_name("ndb.cutoff")) if file.exists()]
    if coulomb.dimension == 3:
        cutoffs = []
    elif cutoffs:  # Yambo's v(0) may be an average over a cell of the grid, and X's head and wings scale with it
        scale_g[0] = np.sqrt(coulomb(approach) / (4 * np.pi)) * Database(cutoffs[0], ROLE).read("CUT_BARE_QPG", 0, 0, 0)
    else:
        scale_g[0], approach = 0, np.zeros(3)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        x_gg = Database(fragments[index], ROLE).read_complex(f"X_Q_{index + 1}", 0).T
        if x_gg.shape != (len(vectors),) * 2:
            raise InputError(f"{ROLE}: {fragments[index].name} is from another run than {path.name}. Compute it again.")
        if not qpoints[index].any():
            x_gg = scale_g[:, None] * x_gg * scale_g
        return vectors, np.eye(len(vectors)) + hermitian(x_gg)

    warnings = (f"{path.name} was made without the non-local part of the velocity, so its ε∞ may be off by 10 to 20%.",)
    table = DielectricTable(
        path.name, qpoints, vectors, read, save.symmetry, coulomb, approach, warnings=warnings * (not parameters[2])
    )
    return table, (path, save.path, *fragments, *cutoffs[:1])


def _check_supported(header: Database) -> None:
    if (kernel := header.text("X_TDDFT_KERNEL", "hartree")) not in ("hartree", "none", ""):
        raise InputError(f'{header.name} was made with the {kernel} kernel. Run Yambo with Chimod = "HARTREE".')
    if header.text("X_OPTICAL_AVERAGE", "none") not in ("none", ""):
        raise InputError(f"{header.name} averages q -> 0 over directions. Run Yambo with one, without OptDipAverage.")


def _coulomb(header: Database, crystal: Crystal) -> Coulomb:
    cutoff = header.text("CUTOFF", "none")
    if cutoff == "none":
        return Coulomb(crystal.lattice)
    if cutoff.split() == ["slab", "z"] and np.abs(crystal.lattice.vectors[:2, 2]).max() < 1e-3:
        return Coulomb.slab(crystal.lattice)
    raise InputError(
        f'{header.name} was made with the cutoff "{cutoff}". parbse reads only "slab z", for a sheet along the first '
        "two lattice vectors. Run Yambo with no cutoff: parbse applies one itself."
    )
