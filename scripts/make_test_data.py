"""Makes tests/data/runs with ABINIT, tests/data/qe with Quantum ESPRESSO, or tests/data/spin with both.

The runs are tiny, and each is set up as some user would have it.
"""

import json
import lzma
import tarfile
from dataclasses import replace
from pathlib import Path

from support import qe_runs as qe
from support.abinit_runs import FCC, SILICON, abinit
from support.harness import ROOT, parser

from parbse.sources.qe.save import read_save

SILICON_RUNS = """\
ecut 4  ngkpt 2 2 2  chksymbreak 0  nband 10
ndtset 14  iscf -2  getden 1  tolwfr 1e-16  nbdbuf 2
iscf1 7  getden1 0  nband1 4  nbdbuf1 0
nband2 24  tolwfr2 1e-10
optdriver3 3  getwfk3 2  nband3 20  ecuteps3 2  nfreqre3 1  nfreqim3 0
optdriver4 3  getwfk4 2  nband4 20  ecuteps4 2  nfreqre4 2  nfreqim4 2  gwcalctyp4 2  freqremax4 0.3
optdriver6 8  wfk_task6 "wfk_ddk"  getwfk6 5
kptopt7 3
shiftk8 .5 .5 .5
shiftk9 .5 .5 .5  kptopt9 3
iscf10 7  getden10 0  occopt10 7  tsmear10 0.002  nline10 8
nstep11 1  nline11 2
iscf12 7  getden12 0  nsppol12 2  spinmagntarget12 0.0  nband12 6  tolwfr12 1e-10
nline13 7
nband14 10  nbdbuf14 6  tolwfr14 1e-7  nline14 2
"""
SILICON_FILES = {
    "SCR": "DS3_SCR",
    "frequencies_SCR": "DS4_SCR",
    "plain_WFK": "DS5_WFK",
    **{f"{axis}_EVK": f"DS6_{axis}_EVK" for axis in (1, 2, 3)},
    "full_zone_WFK": "DS7_WFK",
    "half_shift_WFK": "DS8_WFK",
    "half_shift_full_zone_WFK": "DS9_WFK",
    "smearing_WFK": "DS10_WFK",
    "unconverged_WFK": "DS11_WFK",
    "spin_WFK": "DS12_WFK",
    "rerun_WFK": "DS13_WFK",
    "wide_buffer_WFK": "DS14_WFK",
}
METAL = FCC + "natom 1  xred 0 0 0  ntypat 1  typat 1  ecut 3  ngkpt 4 4 4  occopt 7  nband 6  tolwfr 1e-12\n"
SHEET = """\
rprim 1 0 0  -0.5 0.8660254037844386 0  0 0 1
natom 2  ntypat 2  znucl 5 7  typat 1 2  xred 1/3 2/3 0  2/3 1/3 0
pseudos "B.psp8, N.psp8"
ecut 10  ngkpt 6 6 1  diemac 3
ndtset 4
tolvrs1 1e-9
iscf2 -2  getden2 1  tolwfr2 1e-8  nbdbuf2 4
optdriver3 3  getwfk3 2  ecuteps3 2  nfreqre3 1  nfreqim3 0  gw_icutcoul3 2  vcutgeo3 1 1 0
iscf4 -2  getden4 1  tolwfr4 1e-12  nband4 7  nbdbuf4 2
"""
CHAIN = """\
acell 4.5 12 12  natom 2  ntypat 1  znucl 1  typat 1 1  xcart -1 0 0  1 0 0  ecut 8  diemac 2
pseudos "1h.pspnc"
ndtset 3  iscf -2  getden 1  tolwfr 1e-12  nband 2  nbdbuf 0
iscf1 7  getden1 0  nband1 1  ngkpt1 20 1 1  ngkpt2 40 1 1  ngkpt3 80 1 1
"""
RPA = """\
ecut 4  ngkpt 2 2 2  nband 24
ndtset 4  tolvrs1 1e-10  nband1 4  iscf2 -2  getden2 1  tolwfr2 1e-12  nbdbuf2 2
optdriver3 3  getwfk3 2  nband3 14  ecuteps3 2  nfreqre3 1  nfreqim3 0  inclvkb3 2  zcut3 1e-6
optdriver4 8  wfk_task4 "wfk_ddk"  getwfk4 2
"""
HYDROGEN = """\
acell 6.4 6.4 5.6  natom 2  ntypat 1  znucl 1  typat 1 1  xred 0 0 0 .5 .5 .5  spinat 0 0 1  0 0 -1  chkprim 0
pseudos "1h.pspnc"
ecut 6  ngkpt 3 3 2  diemac 2  nband 8
ndtset 4  tolvrs1 1e-14  nband1 1  iscf2 -2  getden2 1  tolwfr2 1e-14  nbdbuf2 2
optdriver3 3  getwfk3 2  nband3 4  ecuteps3 1.5  nfreqre3 1  nfreqim3 0  inclvkb3 2  zcut3 1e-6
optdriver4 8  wfk_task4 "wfk_ddk"  getwfk4 2
"""
RUNS = {
    "rpa": (
        SILICON + RPA,
        {"rpa_WFK": "DS2_WFK", "rpa_SCR": "DS3_SCR"} | {f"rpa_{i}_EVK": f"DS4_{i}_EVK" for i in "123"},
    ),
    "chain": (CHAIN, {"chain40_WFK": "DS2_WFK", "chain80_WFK": "DS3_WFK"}),
    "silicon": (SILICON + SILICON_RUNS, SILICON_FILES),
    "aluminium": (METAL + 'acell 3*7.6  znucl 13\npseudos "13al.pspnc"', {"odd_metal_WFK": "WFK"}),
    "magnesium": (METAL + 'acell 3*8.5  znucl 12\npseudos "12mg.pspnc"', {"even_metal_WFK": "WFK"}),
    "sheet": (SHEET + "acell 4.72 4.72 16  nband2 28  nband3 24", {"sheet_SCR": "DS3_SCR", "sheet_WFK": "DS4_WFK"}),
    "taller": (SHEET + "acell 4.72 4.72 24  nband2 38  nband3 34", {"taller_sheet_SCR": "DS3_SCR"}),
}


def abinit_runs(work: Path, target: Path) -> None:
    """Make ABINIT's files for tests/data/runs."""
    for name, (text, files) in RUNS.items():
        abinit(work, name, text)
        for new, old in files.items():
            (target / f"{new}.nc.xz").write_bytes(lzma.compress((work / f"{name}o_{old}.nc").read_bytes()))


def qe_runs(work: Path, target: Path) -> None:
    """Make the save folders and ph.x's tensors for tests/data/qe."""
    silicon = replace(qe.SILICON, cutoff=8)
    grid = "2 2 2 0 0 0"
    density = qe.pw(work, "scf", silicon, "3 3 3 0 0 0")
    listed = "K_POINTS crystal\n8\n" + "".join(f"{k // 4 / 2} {k // 2 % 2 / 2} {k % 2 / 2} 1\n" for k in range(8))
    variants = {
        "plain": (grid, ""),
        "nosym": (grid, "nosym = .true., noinv = .true."),
        "smearing": (grid, "occupations = 'smearing', degauss = 0.002"),
        "listed": (listed, ""),
        "shifted": ("2 2 2 1 1 1", ""),
        "shifted_nosym": ("2 2 2 1 1 1", "nosym = .true."),
        "path": ("K_POINTS crystal\n3\n0 0 0 1\n0.1 0 0 1\n0.3 0 0 1", ""),
    }
    saves = [density] + [
        qe.pw(work, name, silicon, k, 14, keys, density=density) for name, (k, keys) in variants.items()
    ]
    saves.append(qe.pw(work, "stopped", silicon, grid, 8, control="max_seconds = 1e-9"))
    molecule = qe.Structure("1 0 0  0 1 0  0 0 1.15", 12, "N 0 0 -0.075, N 0 0 0.075", 12)
    gamma = qe.pw(work, "gamma", molecule, "K_POINTS gamma", 8)
    saves += [gamma, qe.pw(work, "whole", molecule, "1 1 1 0 0 0", 8, "nosym = .true.", density=gamma)]

    # No symmetry but inversion, and a fully relativistic potential with p and d projectors.
    folder = work / "triclinic"
    relativistic_silicon(folder)
    triclinic = qe.Structure("-0.5 0.03 0.53  0.01 0.48 0.5  -0.52 0.5 0.02", 10.26, "Si 0 0 0, Si .26 .24 .255", 9)
    density = qe.pw(folder, "scf", triclinic, "3 2 2 1 1 1")
    saves.append(qe.pw(folder, "triclinic", triclinic, "3 2 2 1 1 1", 44, density=density))
    saves.append(qe.pw(folder, "triclinic_other", triclinic, "2 2 3 1 1 1", 12, density=density))
    tensors = {name: qe.phonon_tensor(density, name == "lrpa").tolist() for name in ("lrpa", "lnoloc")}
    (target / "triclinic.json").write_text(json.dumps(tensors) + "\n")

    # For examples/silicon.h5: pw.x's bands on another grid, and ph.x's ε∞ on a fine one.
    folder = work / "tutorial"
    silicon = replace(qe.SILICON, cutoff=24)
    density = qe.pw(folder, "scf", silicon, "6 6 6 0 0 0")
    other = read_save(qe.pw(folder, "other", silicon, "5 5 5 0 0 0", 12, density=density), 0).states
    constant = qe.phonon_tensor(qe.pw(folder, "fine", silicon, "10 10 10 1 1 1"), local_fields=True)[0, 0]
    bands = {
        "grid": [5] * 3,
        "kpoints": other.kpoints.round(6).tolist(),
        "energies": other.energies_kn[:, :8].round(7).tolist(),
    }
    (target / "silicon_bands.json").write_text(json.dumps(bands | {"dielectric_constant": constant}) + "\n")

    pack(saves, target)


def spin_runs(work: Path, target: Path) -> None:
    """Make the magnets and spinors of both codes for tests/data/spin."""
    for name, text in (("antiferromagnet", "nsppol 1  nspden 2"), ("both_spins", "nsppol 2  spinmagntarget 0.0")):
        abinit(work, name, HYDROGEN + text)
        for new, old in {"WFK": "DS2_WFK", "SCR": "DS3_SCR", **{f"{i}_EVK": f"DS4_{i}_EVK" for i in "123"}}.items():
            (target / f"{name}_{new}.nc.xz").write_bytes(lzma.compress((work / f"{name}o_{old}.nc").read_bytes()))

    def bands(folder: Path, name: str, crystal: qe.Structure, grids: dict[str, int], keys: str) -> list[Path]:
        """Compute the bands on each grid from one density. The second grid's folder is `name`_other."""
        density = qe.pw(folder, f"{name}_scf", crystal, "3 3 3 0 0 0", system=keys)
        return [
            qe.pw(folder, name + suffix, crystal, grid, count, keys, density=density)
            for suffix, (grid, count) in zip(("", "_other"), grids.items(), strict=False)
        ]

    silicon = replace(qe.SILICON, cutoff=8)
    small = "2 2 2 0 0 0"
    saves = bands(work, "no_coupling", silicon, {small: 28}, "noncolin = .true.")
    saves += bands(work, "unpolarised", silicon, {small: 14}, "nspin = 2, tot_magnetization = 0")
    nitrogen = qe.Structure(qe.hexagonal(1.1), 5.6, "N 0 0 0", 24)
    saves += bands(work, "magnet", nitrogen, {"3 3 2 0 0 0": 12, "2 2 3 0 0 0": 8}, "nspin = 2, tot_magnetization = 3")
    # Zinc blende has no inversion, so spin-orbit coupling splits its bands.
    relativistic_silicon(work / "carbide")
    carbide = qe.Structure(qe.FCC, 8.24, "Si 0 0 0, C .25 .25 .25", 20)
    coupled = "noncolin = .true., lspinorb = .true."
    saves += bands(work / "carbide", "carbide", carbide, {"3 3 3 0 0 0": 20, "2 2 3 0 0 0": 16}, coupled)
    pack(saves, target)


def relativistic_silicon(folder: Path) -> None:
    """Make a fully relativistic potential for silicon, with p and d projectors."""
    rows = [
        "3P 2 1 2 0 2.2 2.2 0.5",
        "3P 2 1 0 0 2.2 2.2 1.5",
        "3D 3 2 -2 0.3 2.2 2.2 1.5",
        "3D 3 2 -2 0.3 2.2 2.2 2.5",
    ]
    text = (ROOT / "examples" / "pseudopotentials" / "Si.in").read_text().partition("\n3\n")[0]
    for old, new in (("rel = 0", "rel = 2"), ("lloc = 2", "lloc = 0"), ("type = 1", "type = 2"), ("3d-1", "3d-2")):
        text = text.replace(old, new)
    qe.program(folder, "Si", "ld1.x", "\n".join([text, "5", *rows, "3S 1 0 2 0 2.2 2.2 0.5", ""]))


def pack(saves: list[Path], target: Path) -> None:
    """Pack the save folders into one archive, without their densities."""
    with tarfile.open(target / "saves.tar.xz", "w:xz") as archive:
        for path in sorted(path for save in saves for path in save.iterdir() if "density" not in path.name):
            archive.add(path, f"{path.parent.name}/{path.name}")


def main() -> None:
    makers = {"runs": abinit_runs, "qe": qe_runs, "spin": spin_runs}
    arguments = parser(__doc__)
    arguments.add_argument("folder", choices=list(makers))
    options = arguments.parse_args()
    target = ROOT / "tests" / "data" / options.folder
    target.mkdir(exist_ok=True)
    makers[options.folder](options.output / "test_data", target)


if __name__ == "__main__":
    main()
