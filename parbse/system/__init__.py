"""All that the BSE Hamiltonian is built from, and its distribution over the ranks."""
