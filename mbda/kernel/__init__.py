"""The compiled step of diffusion Monte Carlo, Metropolis sampling, and their random numbers."""
