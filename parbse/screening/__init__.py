"""The screened interaction W, from tables of ε⁻¹ and from models."""
