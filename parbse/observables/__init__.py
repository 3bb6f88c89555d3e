"""What is solved for: the lowest excitons, the dielectric function, and how converged they are."""
