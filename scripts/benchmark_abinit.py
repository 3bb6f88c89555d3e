"""Whole runs of parbse and of ABINIT's BSE (Haydock) on the same WFK and SCR of silicon, one core each.

Needs ABINIT, which takes about ten minutes for the 6x6x6 grid. Run nothing else meanwhile.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import h5py
import numpy as np
from support.abinit_runs import SILICON, abinit, small_case
from support.harness import distance, parser, peaks, run, save, table

from parbse.crystal.lattice import Lattice
from parbse.kpoints.grid import KGrid
from parbse.units import HARTREE

BSE = """\
optdriver 99
getwfk_filepath "prepareo_DS4_WFK.nc"
getscr_filepath "prepareo_DS3_SCR.nc"
shiftk 0.11 0.21 0.31  chksymbreak 0
bs_loband 2  nband 8  mbpt_sciss 0.8 eV  ecutwfn 8  inclvkb 0
bs_freq_mesh 0 8 0.02 eV  zcut 0.15 eV
bs_algorithm 2  bs_haydock_niter 300  bs_haydock_tol 0.001 0
bs_coulomb_term 11  bs_exchange_term 1  bs_coupling 0
"""


def carrier_head_shift(screening: Path, points: int) -> float:
    """Return the head shift in ABINIT's convention, in eV (Carrier, Rohra and Görling, Phys. Rev. B 75, 205126)."""
    with h5py.File(screening) as file:
        lattice = Lattice(file["primitive_vectors"][()])
        inverse = file["inverse_dielectric_function"][(0,) * 7]
    metric = lattice.reciprocal @ lattice.reciprocal.T

    def mean(side: int) -> float:
        angle = 2 * np.pi * KGrid((side,) * 3).points[1:]
        mixed = np.sin(angle) * np.roll(np.sin(angle), -1, axis=1) @ metric[(0, 1, 2), (1, 2, 0)]
        return float(np.sum(4 * np.pi**2 / (4 * np.sin(angle / 2) ** 2 @ np.diagonal(metric) + 2 * mixed)) / side**3)

    integral = 2 * mean(96) - mean(48)  # the error of a mean falls as 1 / side
    return float(4 * np.pi * (integral - mean(points)) * inverse / lattice.volume * HARTREE)


def compare(options: argparse.Namespace, points: int) -> Iterator[tuple[str | float, ...]]:
    folder = options.output / f"silicon{points}"
    crystal = f"{SILICON}ecut 8  ecuteps 3  ngkpt {points} {points} {points}\n"
    input_file = small_case(folder, crystal, 3, 4, 0.8)
    head_shift = carrier_head_shift(folder / "prepareo_DS3_SCR.nc", points)
    overrides = {"spectrum.range": [0, 8], "excitons.count": 0, "kernel.head_shift": head_shift}
    run(options, input_file, overrides)  # warms the caches
    theirs = abinit(folder, "bse", BSE + crystal, again=True)
    spectra = np.loadtxt(folder / "bseo_EXC_MDF")[:, 8::2].T  # the first three are along the reciprocal vectors
    for tolerance in (0.0025, 0.005):
        runs = [run(options, input_file, overrides | {"isdf.tolerance": tolerance}) for _ in range(3)]
        result = runs[0][0]
        ours = median(seconds for _, seconds in runs)
        pairs = [(eps.imag, eps2) for eps, eps2 in zip(result.dielectric.values(), spectra, strict=True)]
        shifts = 1000 * np.abs(np.concatenate([peaks(result.energy, a) - peaks(result.energy, b) for a, b in pairs]))
        apart = 100 * max(distance(*pair) for pair in pairs)
        yield f"{points}³", 1000 * tolerance, theirs, ours, theirs / ours, np.median(shifts), shifts.max(), apart


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--grids", type=int, nargs="+", default=[4, 6])
    options = arguments.parse_args()
    header = ("grid", "tolerance (meV)", "ABINIT (s)", "parbse (s)", "times faster")
    agreement = ("peaks, median (meV)", "peaks, worst (meV)", "eps2 (%)")
    save(options, "abinit", table(header + agreement, (row for n in options.grids for row in compare(options, n))))


if __name__ == "__main__":
    main()
