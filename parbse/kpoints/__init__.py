"""Other k-points than the source stored: any grid, made from a coarse run in an optimal basis, and patches."""
