"""Make one folder of tests/data, with the programs that are on the PATH.

runs needs ABINIT 9, qe and ground need Quantum ESPRESSO 6.7, and spin needs both. qe7, ground7 and phonons need Quantum
ESPRESSO 7.5 with HDF5, and abinit10 needs ABINIT 10. The runs are tiny, and set up as users have them.
"""

import json
import lzma
import os
import re
import shutil
import tarfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from support import qe_runs as qe
from support.abinit_runs import FCC, SILICON, abinit
from support.ground_states import BUCKLED, DIPOLE_FIELD, SAWTOOTH, SPIN_ORBIT, TRICLINIC, GroundState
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

# Invented potentials in the GTH format, which both codes read. Silicon has every projector that the format allows.
MODEL_POTENTIALS = {
    "Si.gth": """\
A model of silicon, for tests only
14 4 260101          zatom, zion, pspdat
10 1 3 0 2001 0      pspcod, pspxc, lmax, lloc, mmax, r2well
0.45 1 -7.0          rloc, nloc, c1
4                    nnonloc
0.45 3 5.0 -1.0 0.2  s
            2.5 -0.3
                 0.4
0.50 3 2.2 0.2 -0.1  p
           0.3  0.1
               -0.2
       0 0 0         spin-orbit terms
         0 0
           0
0.55 2 -0.5 0.2      d
            0.3
       0 0
         0
0.70 1 -0.8          f
       0
""",
    "H.gth": """\
A model of hydrogen, for tests only
1 1 260101
10 1 0 0 2001 0
0.3 1 -2.5
1
0.0 0
""",
}
MODEL_SILICON = f"""{FCC}\
acell 3*10.26  natom 2  xred 0 0 0 .25 .25 .25  ntypat 1  znucl 14  typat 1 1  diemac 12
pseudos "Si.gth"
ecut 4  ngkpt 2 2 2  nband 14
ndtset 6  tolvrs1 1e-12  nband1 4  iscf2 -2  getden2 1  tolwfr2 1e-16  nband2 16
optdriver3 3  getwfk3 2  ecuteps3 2  nfreqre3 1  nfreqim3 0  inclvkb3 0  zcut3 1e-6
optdriver4 8  wfk_task4 "wfk_ddk"  getwfk4 2  nband4 16
tolvrs5 1e-6  nband5 7  occopt5 9  nqfd5 0.05  ivalence5 4  tsmear5 0.005
tolvrs6 1e-6  nband6 5  occopt6 0  occ6 2 2 2 1.9 0.1
"""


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


def qe7_runs(work: Path, target: Path) -> None:
    """Make the save folders of Quantum ESPRESSO 7.5 for tests/data/qe7."""
    work = work / "qe7"
    write_model_potentials(work)
    silicon = replace(qe.SILICON, cutoff=8)
    grid = "2 2 2 0 0 0"

    # These repeat runs of tests/data/qe.
    density = qe.pw(work, "scf", silicon, "3 3 3 0 0 0")
    molecule = qe.Structure("1 0 0  0 1 0  0 0 1.15", 12, "N 0 0 -0.075, N 0 0 0.075", 12)
    spinors = "noncolin = .true."
    spinor_density = qe.pw(work, "spinors_scf", silicon, "3 3 3 0 0 0", system=spinors)
    saves = [
        qe.pw(work, "plain", silicon, grid, 14, density=density),
        qe.pw(work, "gamma", molecule, "K_POINTS gamma", 8),
        qe.pw(work, "spinors", silicon, "1 1 1 0 0 0", 16, spinors, density=spinor_density),
    ]

    titled = qe.pw(work, "titled", silicon, grid, 8, control="title = 'Si & Ge'")
    saves += [titled, qe.open_grid(titled), qe.pw(work, "gth", replace(silicon, suffix="gth"), grid, 14)]

    # The two sublattices differ by a quarter turn, so the bands of the two spins differ.
    atoms = "H1 0 0 0, H2 .5 .5 .5, H3 .08 .08 .5, H3 -.08 -.08 .5, H3 .58 .42 0, H3 .42 .58 0"
    magnet = qe.Structure("1 0 0  0 1 0  0 0 1", 8, atoms, 6, "gth")
    spins = "nspin = 2, starting_magnetization(1) = 1, starting_magnetization(2) = -1"
    spins += ", occupations = 'smearing', degauss = 0.003"
    flips = "symmetry_with_labels = .true., use_spinflip = .true."
    saves.append(qe.pw(work, "spin_flip", magnet, "3 3 1 0 0 0", 5, spins, flips))
    saves.append(qe.pw(work, "no_spin_flip", magnet, "3 3 1 0 0 0", 5, spins))

    displaced = replace(qe.SILICON, atoms="Si 0 0 0, Si .23 .23 .23")
    saves.append(qe.pw(work, "relaxed", displaced, grid, 5, control="calculation = 'vc-relax'"))
    saves.append(qe.pw(work, "displaced", replace(displaced, atoms="Si 0 0 0, Si .253 .253 .253"), grid, 5))

    # Of these, the XML file is enough.
    excited = "occupations = 'smearing', degauss = 0.01, degauss_cond = 0.01, nbnd_cond = 4, nelec_cond = 0.1"
    occupations = f"K_POINTS automatic\n{grid}\nOCCUPATIONS\n2 2 2 1.9 0.1"
    without_orbitals = [
        qe.pw(work, "displaced_further", displaced, grid, 5),
        qe.pw(work, "nowf", silicon, grid, 8, control="disk_io = 'nowf'"),
        qe.pw(work, "md", displaced, grid, 5, control="calculation = 'md', nstep = 1"),
        qe.pw(work, "twochem", silicon, grid, 8, excited, "twochem = .true."),
        qe.pw(work, "from_input", silicon, occupations, 5, "occupations = 'from_input'"),
        qe.pw(work, "ecfixed", silicon, grid, 8, "ecfixed = 6, qcutz = 10, q2sigma = 2"),
        qe.pw(work, "lelfield", silicon, grid, control="lelfield = .true.", electrons="efield_cart(3) = 0.002"),
        qe.pw(work, "tefield", silicon, grid, 8, "edir = 3, eamp = 0.002", "tefield = .true."),
    ]
    pack(saves, target, without_orbitals)


def ground_runs(work: Path, target: Path) -> None:
    """Make ground states with their densities, and pw.x's bands at another k-point, for tests/data/ground."""
    work = work / "ground"
    relativistic_silicon(work / "spinors")
    with_core = (
        (ROOT / "examples" / "pseudopotentials" / "Si.in")
        .read_text()
        .replace("tm =", "nlcc = .true., rcore = 1.6, tm =")
    )
    qe.program(work / "core", "Si", "ld1.x", with_core)
    silicon = replace(qe.SILICON, cutoff=12)
    sheet = replace(BUCKLED, cutoff=16)
    molecule = qe.Structure("1 0 0  0 1 0  0 0 1.15", 12, "N 0 0 -0.075, N 0 0 0.075", 12)
    nitrogen = qe.Structure(qe.hexagonal(1.1), 5.6, "N 0 0 0", 24)
    cases = [
        GroundState("lda", silicon, "3 3 3", 40),
        GroundState("core", replace(TRICLINIC, cutoff=16), "2 2 2", 20, "input_dft = 'pbe'"),
        GroundState("cutoff", sheet, "3 3 1", 20, "input_dft = 'pbesol', assume_isolated = '2D'"),
        GroundState("dipole", sheet, "3 3 1", 20, f"input_dft = 'pbe', {SAWTOOTH}", DIPOLE_FIELD),
        GroundState("spinors", qe.Structure(qe.FCC, 8.24, "Si 0 0 0, C .25 .25 .25", 16), "2 2 2", 24, SPIN_ORBIT),
        GroundState("magnet", nitrogen, "2 2 2", 12, "input_dft = 'pbe', nspin = 2, tot_magnetization = 3"),
        GroundState("molecule", molecule, "gamma", 12, "input_dft = 'revpbe'"),
    ]
    saves = with_bands({case: work / case.name if (work / case.name).is_dir() else work for case in cases}, target)
    saves.append(qe.pw(work, "lda_nscf", silicon, "3 3 3 0 0 0", 24, density=saves[0]))
    saves.append(qe.pw(work, "blyp", silicon, "2 2 2 0 0 0", 12, "input_dft = 'blyp'"))
    saves.append(qe.pw(work, "blyp_alone", silicon, "2 2 2 0 0 0", system="input_dft = 'blyp'"))
    pack(saves, target, densities=True)


def ground7_runs(work: Path, target: Path) -> None:
    """Make ground states with HDF5 densities, and pw.x's bands at another k-point, for tests/data/ground7."""
    write_model_potentials(work := work / "ground7")
    silicon = replace(qe.SILICON, cutoff=8, suffix="gth")
    nitrogen = qe.Structure(qe.hexagonal(1.1), 5.6, "N 0 0 0", 16)
    sheet = replace(BUCKLED, cutoff=12)
    cases = [
        GroundState("gth", silicon, "2 2 2", 16, "input_dft = 'pw'"),
        GroundState("magnet", nitrogen, "2 2 2", 12, "nspin = 2, tot_magnetization = 3"),
        GroundState("cutoff", sheet, "1 1 1", 10, "assume_isolated = '2D'"),
        GroundState("dipole", sheet, "1 1 1", 10, SAWTOOTH, DIPOLE_FIELD),
    ]
    pack(with_bands(dict.fromkeys(cases, work), target), target, densities=True)


def phonon_runs(work: Path, target: Path) -> None:
    """Make a polar crystal with no symmetry, ph.x's file for it, and what dynmat.x finds from that file."""
    save = qe.pw(work := work / "phonons", "triclinic", replace(TRICLINIC, cutoff=20), "2 2 2 1 1 1", 8)
    shutil.copy(qe.phonons(save), target)
    heading = (1, -2, 3)
    keys = "fildyn = 'triclinic.dyn', asr = 'crystal'"
    qe.program(work, "static", "dynmat.x", f"&input {keys}, lperm = .true. /\n")
    qe.program(work, "longitudinal", "dynmat.x", f"&input {keys}, q = {', '.join(map(str, heading))} /\n")
    tensor = (work / "static.log").read_text().partition("with zone-center polar mode contributions")[2].split()[:9]
    modes = re.findall(r"^ +[456] +(\d+\.\d+) +\d", (work / "longitudinal.log").read_text(), re.MULTILINE)
    found = {"static": list(map(float, tensor)), "heading": heading, "frequencies_per_cm": list(map(float, modes))}
    (target / "dynmat.json").write_text(json.dumps(found) + "\n")
    pack([save], target, densities=True)


def with_bands(folders: dict[GroundState, Path], target: Path) -> list[Path]:
    """Run each ground state in its folder, write its bands at another point to bands.json, and return the saves."""
    bands = {case.name: case.reference(folder).round(6).tolist() for case, folder in folders.items()}
    (target / "bands.json").write_text(json.dumps(bands) + "\n")
    return [case.run(folder) for case, folder in folders.items()]


def abinit10_runs(work: Path, target: Path) -> None:
    """Make ABINIT 10's files for tests/data/abinit10. The crystal is that of qe7/gth.save."""
    work = work / "abinit10"
    write_model_potentials(work)
    os.environ["ABI_PSPDIR"] = str(work.absolute())
    abinit(work, "silicon", MODEL_SILICON)
    files = {"WFK": "DS2_WFK", "SCR": "DS3_SCR", "quasi_fermi_WFK": "DS5_WFK", "from_input_WFK": "DS6_WFK"}
    for new, old in (files | {f"{i}_EVK": f"DS4_{i}_EVK" for i in "123"}).items():
        (target / f"{new}.nc.xz").write_bytes(lzma.compress((work / f"silicono_{old}.nc").read_bytes()))


def write_model_potentials(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in MODEL_POTENTIALS.items():
        (folder / name).write_text(text)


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


def pack(saves: list[Path], target: Path, without_orbitals: Sequence[Path] = (), densities: bool = False) -> None:
    """Pack the save folders into one archive, by default without their densities."""
    paths = [path for save in saves for path in save.iterdir()]
    paths += [path for save in without_orbitals for path in save.iterdir() if not path.name.startswith("wfc")]
    with tarfile.open(target / "saves.tar.xz", "w:xz") as archive:
        for path in sorted(path for path in paths if densities or "density" not in path.name):
            archive.add(path, f"{path.parent.name}/{path.name}")


def main() -> None:
    makers = {"runs": abinit_runs, "qe": qe_runs, "spin": spin_runs, "qe7": qe7_runs, "abinit10": abinit10_runs}
    makers |= {"ground": ground_runs, "ground7": ground7_runs, "phonons": phonon_runs}
    arguments = parser(__doc__)
    arguments.add_argument("folder", choices=list(makers))
    options = arguments.parse_args()
    target = ROOT / "tests" / "data" / options.folder
    target.mkdir(exist_ok=True)
    makers[options.folder](options.output / "test_data", target)


if __name__ == "__main__":
    main()
