"""The screened interaction W, from tables of ε⁻¹ and from models, and what media and phonons add to it."""
