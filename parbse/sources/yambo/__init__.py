"""Yambo's databases, beside orbitals from the same Quantum ESPRESSO ground state."""
