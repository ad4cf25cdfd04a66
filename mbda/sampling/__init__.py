"""The compiled walk, the population, its history and its measurements."""
