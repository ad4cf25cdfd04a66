"""Averages, derivatives and forces, each as a perturbation of the Hamiltonian."""
