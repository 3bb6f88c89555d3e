"""The bare Coulomb interaction v, its cutoffs, the media around a sheet, and the integral of its divergence."""
