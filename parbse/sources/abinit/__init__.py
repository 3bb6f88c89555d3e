"""ABINIT's netCDF files."""
