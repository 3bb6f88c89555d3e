"""The texts of scf.in for pw.x and of input.toml for parbse."""

from collections.abc import Mapping

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from parbse.kpoints.grid import KGrid
from parbse.structure.cell import Cell
from parbse.units import BOHR

SPIN_LABELS = {0: "", 1: "1", -1: "2"}  # pw.x gives a moment to a species, and not to an atom
WITH_GW = """[gw]
# This table corrects DFT's bands by G0W0. If you know the gap, it is quicker to give that as bands.gap instead."""
WITH_GAP = """[bands]
# The smallest gap in eV. An empty table [gw] computes it by G0W0 instead.
gap = {gap:g}"""


def scf_text(prefix: str, cell: Cell, files: Mapping[str, str], cutoff: float, grid: KGrid, spin_orbit: bool) -> str:
    """Return the input of a ground state. `files` names each element's potential, and `cutoff` is in Ry."""
    lattice = cell.lattice
    kinds = list(zip(lattice.atomic_numbers.tolist(), cell.spin_t.tolist(), strict=True))
    labels = {(number, spin): chemical_symbols[number] + SPIN_LABELS[spin] for number, spin in kinds}
    system = ["ibrav = 0", f"nat = {len(kinds)}", f"ntyp = {len(labels)}", f"ecutwfc = {cutoff:g}"]
    if spin_orbit:
        system += ["noncolin = .true.", "lspinorb = .true."]
    if cell.spin_t.any():
        # A narrow smearing lets the total moment find its own value.
        system += ["nspin = 2", "occupations = 'smearing'", "degauss = 0.002"]
        system += [f"starting_magnetization({i}) = {spin / 2}" for i, (_, spin) in enumerate(labels, start=1)]
    if cell.is_polar_sheet:
        system.append("assume_isolated = '2D'")
    namelists = {
        "control": ["calculation = 'scf'", f"prefix = '{prefix}'", "outdir = '.'", "pseudo_dir = '.'"],
        "system": system,
        "electrons": ["conv_thr = 1e-10"],
    }
    lines = [line for name, keys in namelists.items() for line in (f"&{name}", *(f"  {key}" for key in keys), "/")]
    lines.append("ATOMIC_SPECIES")
    lines += [f"{label} {atomic_masses[n]:.3f} {files[chemical_symbols[n]]}" for (n, _), label in labels.items()]
    lines.append("CELL_PARAMETERS angstrom")
    lines += [_row(BOHR * vector) for vector in lattice.vectors]
    lines.append("ATOMIC_POSITIONS crystal")
    lines += [f"{labels[kind]:<3}{_row(position)}" for kind, position in zip(kinds, lattice.positions, strict=True)]
    lines += ["K_POINTS automatic", "{} {} {} 0 0 0".format(*grid.shape)]
    return "\n".join(lines) + "\n"


def input_text(prefix: str, gap: float | None) -> str:
    """Return an input that names the source and little else. It takes the gap from G0W0, unless one is given."""
    energies = WITH_GW if gap is None else WITH_GAP.format(gap=gap)
    return f"""\
# Run pw.x on scf.in, and then: parbse converge input.toml
# That chooses and converges every key which is left out here.

[source]
kind = "qe"
directory = "{prefix}.save"

{energies}

[spectrum]
# The energies in eV over which the spectrum is converged. A narrower range needs fewer bands.
# range = [2, 7]
"""


def _row(values: np.ndarray) -> str:
    return "".join(f"{value:18.12f}" for value in values.round(12) + 0.0)
