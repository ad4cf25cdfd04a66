"""The HDF5 format, and writing it so that a killed job never leaves a broken file."""

NODELESS = "nodeless ground state"  # a summary's `state`, where there are no walls
