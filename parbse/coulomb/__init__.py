"""The bare Coulomb interaction v, its cutoffs, and the integral of its divergence at q = 0."""
