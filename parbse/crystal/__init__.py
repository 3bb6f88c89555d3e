"""The crystal's geometry and symmetry."""
