"""Whole jobs: planning a run, sampling and saving it, summarising it, and propagating."""
