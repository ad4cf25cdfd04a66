"""Mirrors, images, sectors, classes and the domain, all derived from the potential."""
