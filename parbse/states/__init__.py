"""The Kohn-Sham bands and orbitals, whether stored or interpolated, and their pair densities."""
