"""The RPA's time for silicon with 34 bands and 59 G-vectors: against ABINIT's, on two ranks, and by the plain sum."""

import re
from typing import Any

from support.abinit_runs import FCC, abinit
from support.harness import parser, run, save, table

CRYSTAL = f"""{FCC}\
acell 3*10.26  natom 2  xred 0 0 0 .25 .25 .25  ntypat 1  znucl 14  typat 1 1  diemac 12  ecut 8
pseudos "14si.pspnc"
"""
BANDS = """\
ndtset 3  nband 38
tolvrs1 1e-8  nband1 4  prtwf1 0  ngkpt1 6 6 6
iscf2 -2  getden2 1  tolwfr2 1e-8  nbdbuf2 4
optdriver3 8  wfk_task3 "wfk_ddk"  getwfk3 2
"""
SCREENING = 'optdriver 3  getwfk_filepath "k{0}o_DS2_WFK.nc"  nband 34  ecuteps 2.5  nfreqre 1  nfreqim 0  inclvkb 2\n'
INPUT = """\
source = {{ kind = "abinit", wavefunctions = "k{0}o_DS2_WFK.nc", velocities = {1}, buffer_bands = 4 }}
bands = {{ valence = 1, conduction = 1, scissor = 0.8 }}
screening = {{ model = "rpa", bands = 34, cutoff = "2.5 Ha" }}
isdf.points = {{ vv = 8, cc = 8, vc = 8 }}
spectrum.lanczos_steps = 1
excitons.count = 0
"""


def main() -> None:
    options = parser(__doc__).parse_args()
    folder = options.output / "screening"

    def seconds(side: int, ranks: int = 1, **overrides: Any) -> float:
        """Return the best of three times of the whole stage, with reading orbitals and writing screening.h5."""
        abinit(folder, f"k{side}", f"{BANDS}{CRYSTAL}ngkpt 3*{side}\n")
        path = folder / f"k{side}.toml"
        path.write_text(INPUT.format(side, [f"k{side}o_DS3_{axis}_EVK.nc" for axis in (1, 2, 3)]))
        keys = {f"screening.{name}": value for name, value in overrides.items()}
        summaries = [run(options, path, keys, ranks)[0].summary for _ in range(3 if side < 12 else 1)]
        assert summaries[0]["g_vectors"]["screening"] == 59
        return min(summary["seconds"]["screening"] + summary["seconds"]["checkpoint"] for summary in summaries)

    ours = {side: seconds(side) for side in (6, 8, 12)}
    two = seconds(8, ranks=2)
    plain = {side: seconds(side, method="sum") for side in ours}
    theirs = abinit(folder, "abinit", f"{SCREENING.format(8)}{CRYSTAL}ngkpt 3*8\n", again=True)
    assert re.search(r"npweps +59\b", (folder / "abinit.log").read_text())
    rows = [
        ("ABINIT, 8³", theirs, ""),
        ("parbse, 8³", ours[8], f"{theirs / ours[8]:.1f} times faster"),
        ("on two ranks", two, f"{ours[8] / two:.2f} times faster"),
        ("6³", ours[6], ""),
        ("12³", ours[12], f"{ours[12] / ours[6]:.1f} times 6³"),
        *((f"{side}³, plain sum", plain[side], f"{plain[side] / ours[side]:.1f} times as long") for side in plain),
    ]
    save(options, "benchmark_screening", table(("screening", "seconds", "ratio"), rows))


if __name__ == "__main__":
    main()
