"""The physics of a config: coordinates, potential, natural scales and trial function."""
