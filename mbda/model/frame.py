"""Coordinates in which every mirror is the reversal of a single one.

Particle i has coordinates i*d to i*d + d - 1. An identical pair instead keeps u = (x1 - x2)/2 in the
first particle's places and s = (x1 + x2)/2 in the second's, both with twice the mass. A set of
coordinates, such as those that an image reverses, is written as the bits of an integer.
"""

from collections.abc import Iterable

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES, System
from mbda.formula.graph import Expr, apply, substitute, symbol, symbols_in, total
from mbda.formula.parser import parse


def bits_of(coordinates: Iterable[int]) -> int:
    return sum(1 << int(k) for k in coordinates)


def length(vector: Iterable[Expr]) -> Expr:
    return apply("length", total(component**2 for component in vector))


class Frame:
    def __init__(self, system: System) -> None:
        self.system, self.dimensions = system, system.dimensions
        self.particles = [group for group in system.particles for _ in range(group.count)]
        self.size = len(self.particles) * self.dimensions
        self.names = [f"q {k}" for k in range(self.size)]  # no formula can contain a name with a space

        firsts = np.cumsum([0, *(group.count for group in system.particles)]).tolist()
        self.groups = list(zip(firsts, system.particles, strict=False))
        self.pairs = [first for first, group in self.groups if group.exchange and group.count == 2]
        mixing = np.eye(len(self.particles))
        for first in self.pairs:
            mixing[first : first + 2, first : first + 2] = [[1, 1], [-1, 1]]
        self.to_cartesian = np.kron(mixing, np.eye(self.dimensions))
        self.from_cartesian = np.kron(np.linalg.inv(mixing), np.eye(self.dimensions))
        self.cartesian_masses = np.repeat([particle.mass for particle in self.particles], self.dimensions)
        self.masses = self.cartesian_masses @ self.to_cartesian**2

    def coordinates_of(self, particle: int) -> range:
        return range(particle * self.dimensions, (particle + 1) * self.dimensions)

    def along(self, axis: int) -> range:
        return range(axis, self.size, self.dimensions)

    def vector(self, particle: int, other: int | None = None) -> list[Expr]:
        """A particle's position, from the origin or from another particle."""
        forms = self.to_cartesian[self.coordinates_of(particle)]
        if other is not None:
            forms = forms - self.to_cartesian[self.coordinates_of(other)]
        return [total(float(form[k]) * symbol(self.names[k]) for k in np.flatnonzero(form)) for form in forms]

    def formula(self, text: str, parameters: Iterable[str], key: str) -> Expr:
        """A user's formula, in these coordinates."""
        variables = self.system.variables()
        expression = parse(text, {*variables, *parameters}, key)
        meanings = {}
        for name in variables.keys() & symbols_in(expression):
            letter, particles = variables[name]
            vector = self.vector(*particles)
            meanings[name] = length(vector) if letter == "r" else vector[AXES.index(letter)]
        return substitute(expression, meanings)

    def image(self, expression: Expr, flips: int) -> Expr:
        """f(g q), where g reverses the coordinates in `flips`, now and at the previous step."""
        names = [name for k, name in enumerate(self.names) if flips >> k & 1]
        return substitute(expression, {name: -symbol(name) for name in (*names, *map(previous, names))})

    def signs(self, flips: int | Array) -> Array:
        """(K, n): -1 for the coordinates that each of `flips` reverses, +1 for the rest."""
        return 1.0 - 2 * (np.atleast_1d(flips) >> np.arange(self.size)[:, None] & 1)

    def describe(self, point: Array) -> str:
        """A point in the user's coordinates."""
        suffixes = [str(i + 1) for i in range(len(self.particles))] if len(self.particles) > 1 else [""]
        names = [axis + suffix for suffix in suffixes for axis in AXES[: self.dimensions]]
        values = self.to_cartesian @ point
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))


def previous(name: str) -> str:
    return f"previous {name}"
