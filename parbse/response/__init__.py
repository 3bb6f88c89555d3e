"""The response χ₀ of independent electrons, and the ε⁻¹ that Dyson's equation makes of it."""
