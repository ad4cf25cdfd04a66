"""The Hamiltonian of a config, and its frame."""
