"""Trial wave functions: typed ones, Slater parts, Jastrow factors, backflow and sums."""
