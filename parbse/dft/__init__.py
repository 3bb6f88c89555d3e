"""The Kohn-Sham Hamiltonian H(k), and the bands that are interpolated from it in Shirley's basis."""
