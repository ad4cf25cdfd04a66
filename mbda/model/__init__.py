"""The physics of a config: the Hamiltonian, and its frame, wells and scales."""
