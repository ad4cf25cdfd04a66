"""Variational Monte Carlo: sampling a trial function, and tuning its parameters."""
