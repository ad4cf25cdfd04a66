"""Functions for several levels at once: their symmetries, a linear basis, and its eigenvectors."""
