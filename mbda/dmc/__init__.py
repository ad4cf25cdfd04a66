"""Diffusion Monte Carlo: the compiled walk, the population, and continuous and transient runs."""
