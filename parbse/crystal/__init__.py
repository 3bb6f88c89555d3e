"""The crystal as DFT knows it: lattice, grids, symmetry, bands and orbitals."""
