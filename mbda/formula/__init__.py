"""Formulas as data: an expression graph, its parser, its derivatives and its NumPy values."""
