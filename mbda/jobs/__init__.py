"""Whole jobs: running, summarising, propagating, scanning and converging."""
