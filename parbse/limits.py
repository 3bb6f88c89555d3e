"""The largest sizes that parbse takes from a user or a file. docs/clusters.md lists them."""

from parbse.errors import InputError

KPOINTS = 10**8
PATCHED_KPOINTS = 10**15  # of a grid of which only a patch is used
MESH_POINTS = 2**27  # in the unit cell
G_VECTORS = 10**5  # of V or W
ATOMS = 10**4
OPERATIONS = 10**4  # of the space group
MODEL_MESH = 8192
DIRECTIONS = 1000
ENERGIES = 10**6  # in the spectrum
LANCZOS_STEPS = 10_000
EXCITONS = 1000
RANKS = 2**20
INPUT_BYTES = 2**20
TABLE_BYTES = 2**30  # of a text file with numbers
NESTING = 20  # of tables and lists in the input


def check_limit(count: float, most: float, what: str, remedy: str) -> None:
    """Refuse a count above `most`, naming what is counted and the remedy."""
    if not count <= most:
        shown = f"{count:,.0f}" if count < 1e15 else "over 10^15"
        raise InputError(f"there would be {shown} {what}, but parbse takes at most {most:,.0f}. {remedy}")
