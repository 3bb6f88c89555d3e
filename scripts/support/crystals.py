"""Crystals for the checks of the screening at q -> 0, as ABINIT's input. Their cutoffs are low."""

from dataclasses import dataclass

from support.abinit_runs import FCC

HEXAGONAL = "rprim 1 0 0  -0.5 0.8660254037844386 0  0 0 1\n"


@dataclass(frozen=True)
class Anisotropic:
    text: str
    occupied: int
    coarse: str  # the k-grid of the screening
    fine: str


def _atoms(numbers: str, types: str, pseudos: str, ecut: int) -> str:
    counts = f"natom {len(types.split())}  ntypat {len(numbers.split())}"
    return f'\n{counts}  znucl {numbers}  typat {types}  ecut {ecut}  diemac 6\npseudos "{pseudos}"\n'


def _cubic(side: float, second: float, numbers: str, pseudos: str, ecut: int) -> str:
    types = f"1 {len(numbers.split())}"
    return f"{FCC}acell 3*{side}  xred 0 0 0  3*{second}" + _atoms(numbers, types, pseudos, ecut)


def _wurtzite(cell: str, u: float) -> str:
    return f"{HEXAGONAL}acell {cell}  xred 1/3 2/3 0  2/3 1/3 1/2  1/3 2/3 {u}  2/3 1/3 {u + 0.5}"


def _layered(cell: str) -> str:
    return f"{HEXAGONAL}acell {cell}  xred 0 0 0  1/3 2/3 1/4  2/3 1/3 3/4"


CUBIC = {
    "silicon": _cubic(10.217, 0.25, "14", "14si.pspnc", 6),
    "diamond": _cubic(6.74, 0.25, "6", "6c.pspnc", 15),
    "GaAs": _cubic(10.6, 0.25, "31 33", "31ga.pspnc, 33as.pspnc", 7),
    "AlP": _cubic(10.3, 0.25, "13 15", "13al.3.hgh, 15p.5.hgh", 7),
    "MgO": _cubic(7.96, 0.5, "12 8", "12mg.pspnc, 8o.pspnc", 16),
}

# The weights in parbse/screening/anisotropy.py were chosen on these.
CHOSEN_ON = {
    "monoclinic H₂": Anisotropic(
        "acell 4.6 5.6 6.5  angdeg 90 104 90  xcart -0.8 0 -0.3  0.8 0 0.3" + _atoms("1", "1 1", "1h.pspnc", 10),
        1, "4 4 4", "8 7 6",
    ),
    "bulk hBN": Anisotropic(
        HEXAGONAL + "acell 4.72 4.72 12.5  xred 1/3 2/3 1/4  2/3 1/3 1/4  1/3 2/3 3/4  2/3 1/3 3/4"
        + _atoms("5 7", "1 2 2 1", "B.psp8, N.psp8", 12),
        8, "6 6 2", "9 9 4",
    ),
    "selenium": Anisotropic(
        HEXAGONAL + "acell 8.25 8.25 9.37  xred 0.2254 0 1/3  0 0.2254 2/3  -0.2254 -0.2254 0"
        + _atoms("34", "1 1 1", "34se.6.hgh", 6),
        9, "4 4 4", "6 6 6",
    ),
    "AlN": Anisotropic(
        _wurtzite("5.88 5.88 9.41", 0.382) + _atoms("13 7", "1 1 2 2", "13al.pspnc, 7n.pspnc", 12), 8, "4 4 3", "8 8 5"
    ),
    "SnS₂": Anisotropic(
        _layered("6.89 6.89 11.1") + _atoms("50 16", "1 2 2", "50sn.4.hgh, 16s.6.hgh", 7), 8, "5 5 3", "8 8 4"
    ),
    "polyacetylene": Anisotropic(
        "acell 4.66 8.2 7.6  xcart -1.075 0.62 0  1.075 -0.62 0  -1.075 2.68 0  1.075 -2.68 0"
        + _atoms("6 1", "1 1 2 2", "6c.pspnc, 1h.pspnc", 12),
        5, "8 3 3", "20 4 4",
    ),
    "GeS": Anisotropic(
        "acell 8.13 6.88 19.8  xred .128 .25 .122  .872 .75 .878  .628 .25 .378  .372 .75 .622\n"
        ".502 .25 .849  .498 .75 .151  .002 .25 .651  .998 .75 .349"
        + _atoms("32 16", "1 1 1 1 2 2 2 2", "32ge.4.hgh, 16s.6.hgh", 5),
        20, "4 4 2", "5 6 2",
    ),
}  # fmt: skip

OTHERS = {
    "2H SiC": Anisotropic(
        _wurtzite("5.82 5.82 9.54", 0.376) + _atoms("14 6", "1 1 2 2", "14si.pspnc, 6c.pspnc", 12), 8, "5 5 3", "8 8 5"
    ),
    "PbI₂": Anisotropic(
        _layered("8.61 8.61 13.2") + _atoms("82 53", "1 2 2", "82pb.4.hgh, 53i.7.hgh", 5), 9, "4 4 2", "7 7 4"
    ),
    "AlP, stretched by 10%": Anisotropic(
        "acell 3*10  rprim .5 .5 0  -.5 .5 0  0 .5 .55  xcart 0 0 0  2.5 2.5 2.75"
        + _atoms("13 15", "1 2", "13al.3.hgh, 15p.5.hgh", 7),
        4, "4 4 4", "10 10 10",
    ),
    "triclinic Cl₂": Anisotropic(
        "acell 9 6.8 7.2  angdeg 82 101 95  xcart -1.8 -0.4 -0.3  1.8 0.4 0.3" + _atoms("17", "1 1", "17cl.7.hgh", 8),
        7, "3 3 3", "4 5 5",
    ),
}  # fmt: skip

_HYDROGEN = "xcart -1 0 0  1 0 0" + _atoms("1", "1 1", "1h.pspnc", 8)
# With {0} for the cell's width in bohr.
ISOLATED = {
    "H₂ chain": ("acell 4.5 {0} {0}  ngkpt 20 1 1  " + _HYDROGEN, 3.5),
    "H₂ molecule": ("acell 3*{0}  ngkpt 1 1 1  " + _HYDROGEN, 6.0),
}
