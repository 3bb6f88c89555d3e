"""Quasiparticle energies: the G0W0 self-energy, tables of corrections, the scissor and the stretches."""
