"""Runs of ABINIT for the test data, the benchmarks, the validation and the showcases."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from support.harness import ONE_THREAD, ROOT

DEBIAN_PSEUDOPOTENTIALS = "/usr/share/abinit/psp"
FCC = "rprim 0 .5 .5  .5 0 .5  .5 .5 0\n"
SILICON = f"""{FCC}\
acell 3*10.217  natom 2  xred 0 0 0 .25 .25 .25  ntypat 1  znucl 14  typat 1 1  diemac 12
pseudos "14si.pspnc"
"""

# The datasets are the density, the bands for the screening, the screening, and the bands for the BSE on a shifted grid.
SMALL_CASE = """\
ndtset 4
tolvrs1 1e-9  prtwf1 0
iscf2 -2  getden2 1  tolwfr2 1e-9  nband2 34  nbdbuf2 4
optdriver3 3  getwfk3 2  nband3 30  nfreqre3 1  nfreqim3 0  inclvkb3 2
iscf4 -2  getden4 1  tolwfr4 1e-14  nband4 10  nbdbuf4 2  shiftk4 0.11 0.21 0.31
chksymbreak 0
"""


def abinit(folder: Path, name: str, text: str, again: bool = False) -> float:
    """Run `text` as `name`.abi on one core, unless that has been done, and return the wall time that it took."""
    if shutil.which("abinit") is None:
        sys.exit("This needs ABINIT. On Debian: apt-get install abinit abinit-data")
    text += "\n" + (ROOT / "examples" / "common.abi").read_text()
    if text.count("nshiftk") > 1:  # the run's own replaces the common one
        text = text.replace("\nnshiftk 1\n", "\n")
    if "\nshiftk " not in text:
        text += "shiftk 0 0 0\n"
    source = folder / f"{name}.abi"
    done = folder / f"{name}.done"
    if not again and done.exists() and source.read_text() == text:
        return 0.0
    folder.mkdir(parents=True, exist_ok=True)
    done.unlink(missing_ok=True)
    source.write_text(text)
    print(f"ABINIT: {source}", file=sys.stderr, flush=True)
    began = time.perf_counter()
    with open(folder / f"{name}.log", "w") as log:
        environment = {"ABI_PSPDIR": DEBIAN_PSEUDOPOTENTIALS} | os.environ | ONE_THREAD
        if subprocess.run(["abinit", source.name], cwd=folder, env=environment, stdout=log, stderr=log).returncode:
            sys.exit(f"ABINIT failed: see {log.name}")
    done.touch()
    return time.perf_counter() - began


def small_case(folder: Path, crystal: str, valence: int, conduction: int, scissor: float) -> Path:
    """Compute orbitals and screening for a crystal whose text has ngkpt and ecuteps, and return parbse's input."""
    abinit(folder, "prepare", SMALL_CASE + crystal)
    path = folder / "input.toml"
    path.write_text(
        '[source]\nkind = "abinit"\nwavefunctions = "prepareo_DS4_WFK.nc"\nscreening = "prepareo_DS3_SCR.nc"\n'
        f"[bands]\nvalence = {valence}\nconduction = {conduction}\nscissor = {scissor}\n"
    )
    return path
