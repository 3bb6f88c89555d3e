"""Physical constants. parbse computes in Hartree atomic units, and its input and output are in eV."""

HARTREE = 27.211386245988  # eV
BOHR = 0.529177210903  # Å
LIGHT_SPEED = 137.035999084  # atomic units
