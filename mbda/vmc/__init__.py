"""Variational Monte Carlo: Metropolis sampling, and optimisation by the linear method."""
