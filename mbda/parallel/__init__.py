"""Threads, ranks, signals and the machine's limits."""
