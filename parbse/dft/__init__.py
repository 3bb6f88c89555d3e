"""The Kohn-Sham Hamiltonian H(k), its bands, and those that are interpolated in Shirley's basis."""
