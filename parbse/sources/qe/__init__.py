"""The save folder of Quantum ESPRESSO's pw.x."""
