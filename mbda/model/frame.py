"""Coordinates in which every mirror is the reversal of a single one.

Particle i has coordinates i*d to i*d + d - 1. An identical pair instead keeps u = (x1 - x2)/2 in the
first particle's places and s = (x1 + x2)/2 in the second's, both with twice the mass. Cartesian
coordinates are those of the `Placement`. A set of coordinates, such as those that an image reverses,
is written as the bits of an integer.

Along an axis on which a parity is that of the internal motion, the bodies (pairs and single particles) take
Jacobi's coordinates: the heaviest one's place holds the centre of mass, and each other's holds its offset
from the centre of those before it.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES, System
from mbda.formula.graph import Expr, apply, number, substitute, symbol, symbols_in, total
from mbda.formula.parser import Definitions, parse
from mbda.model.coordinate import CONSTANT, Coordinate, Form, combined
from mbda.model.placement import Placement

LAST_BIT = 62  # of a label, and so the last coordinate that can have a wall


def bits_of(coordinates: Iterable[int]) -> int:
    """Return a set of coordinates as the bits of an integer."""
    return sum(1 << int(k) for k in coordinates)


def turn(dimensions: int, plane: tuple[int, int], angle: float = 0.7) -> Array:
    """Return the (d, d) matrix of a rotation in the plane of two axes, by default a generic one."""
    matrix = np.eye(dimensions)
    matrix[np.ix_(plane, plane)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return matrix


def length(vector: Iterable[Expr]) -> Expr:
    return apply("length", squared(vector))


def squared(vector: Iterable[Expr]) -> Expr:
    return total(component**2 for component in vector)


class Frame:
    """The K coordinates of a walker, with their masses and their relation to the Cartesian ones."""

    def __init__(
        self, system: System, functions: Definitions, placement: Placement, internal_axes: Sequence[int] = ()
    ) -> None:
        self.system, self.dimensions = system, system.dimensions
        self.functions, self.placement, self.variables = functions, placement, system.variables()
        self.particles = [group for group in system.particles for _ in range(group.count)]
        self.size = len(self.particles) * self.dimensions
        self.names = [f"q {k}" for k in range(self.size)]  # no formula can contain a name with a space

        firsts = np.cumsum([0, *(group.count for group in system.particles)]).tolist()
        self.groups = list(zip(firsts, system.particles, strict=False))
        self.pairs = [first for first, group in self.groups if group.exchange and group.count == 2]
        self.fermions = [range(i, i + g.count) for i, g in self.groups if g.exchange == "antisymmetric"]
        self.many_fermions = [group for group in self.fermions if len(group) > 2]
        self.many_bosons = [
            range(i, i + g.count) for i, g in self.groups if g.exchange == "symmetric" and g.count > 2
        ]
        self.internal_axes = tuple(internal_axes)
        # Jacobi's coordinates would hide a crowd's exchanges, so there the trial function sets the parity.
        self.permuted = bool(self.many_fermions or (internal_axes and self.many_bosons))
        self.cartesian_masses = np.concatenate([np.full(self.dimensions, p.mass) for p in self.particles])
        mixing = np.eye(len(self.particles))
        for first in self.pairs:
            mixing[first : first + 2, first : first + 2] = [[1, 1], [-1, 1]]
        self.to_cartesian = np.kron(mixing, np.eye(self.dimensions))
        self.from_cartesian = np.kron(np.linalg.inv(mixing), np.eye(self.dimensions))
        self.centres = [self._take_jacobis(axis) for axis in internal_axes if not self.permuted]  # of mass
        self.masses = self.cartesian_masses @ self.to_cartesian**2
        self.kinetic_weights = dict(zip(self.names, (-0.5 / self.masses).tolist(), strict=True))
        self._forms = [
            tuple((int(k), float(row[k])) for k in np.flatnonzero(row)) for row in self.to_cartesian
        ]

    def _take_jacobis(self, axis: int) -> int:
        """Change to Jacobi's coordinates along one axis, and return the place of the centre of mass."""
        masses = self.cartesian_masses @ self.to_cartesian**2
        bodies = (k for k in self.along(axis) if k // self.dimensions not in self.pairs)
        first, *others = sorted(bodies, key=lambda k: -masses[k])
        for k in others:  # the first stands for all that have joined it so far
            share, both = masses[k] / (masses[first] + masses[k]), [first, k]
            self.from_cartesian[both] = np.array([[1 - share, share], [-1, 1]]) @ self.from_cartesian[both]
            self.to_cartesian[:, both] = self.to_cartesian[:, both] @ np.array([[1, -share], [1, 1 - share]])
            masses[first] += masses[k]
        return first

    def coordinates_of(self, particle: int) -> range:
        return range(particle * self.dimensions, (particle + 1) * self.dimensions)

    def along(self, axis: int) -> range:
        """Return every particle's coordinate along one axis."""
        return range(axis, self.size, self.dimensions)

    def reversal(self, axis: int) -> int:
        """Return the flips that reverse one axis for every particle, sparing a separate centre of mass."""
        return bits_of(k for k in self.along(axis) if k not in self.centres)

    def keeps_masses(self, matrix: Array) -> bool:
        """Return whether a (K, K) Cartesian map leaves the kinetic energy as it is."""
        roots = np.sqrt(self.cartesian_masses)
        weighted = roots[:, None] * matrix / roots
        return bool(np.allclose(weighted @ weighted.T, np.eye(self.size), atol=1e-10))

    def swap(self, first: int, second: int) -> Array:
        """Return the (K, K) matrix that exchanges two particles."""
        order = list(range(len(self.particles)))
        order[first], order[second] = second, first
        return self.reordered(order)

    def reordered(self, order: Sequence[int]) -> Array:
        """Return the (K, K) matrix that gives particle i the place of particle order[i]."""
        return self.from_cartesian @ self.exchanging(order) @ self.to_cartesian

    def exchanging(self, order: Sequence[int]) -> Array:
        """Return the matrix of `reordered` in Cartesian coordinates."""
        return np.kron(np.eye(len(order))[list(order)], np.eye(self.dimensions))

    def on_all(self, matrix: Array) -> Array:
        """Return the Cartesian (K, K) matrix that applies a (d, d) one to every particle."""
        return np.kron(np.eye(len(self.particles)), matrix)

    def transformed(self, expression: Expr, matrix: Array, names: Sequence[str] = ()) -> Expr:
        """Return f(matrix q) for a (K, K) matrix, where q is called `names` if they are given."""
        symbols = [symbol(name) for name in names or self.names]
        meanings = (total(float(row[k]) * symbols[k] for k in np.flatnonzero(row)) for row in matrix)
        return substitute(expression, dict(zip(self.names, meanings, strict=True)))

    def users(self, particle: int) -> list[Form]:
        """Return a particle's position in the user's frame, as forms of the Cartesian coordinates."""
        own = [((k, 1.0),) for k in self.coordinates_of(particle)]
        return [
            combined([*zip(row.tolist(), own, strict=True), (float(origin), ((CONSTANT, 1.0),))])
            for row, origin in zip(self.placement.axes, self.placement.origin, strict=True)
        ]

    def positions(self) -> list[Expr]:
        """Return every coordinate of the user's frame, as an expression in these."""
        return [self.expression(form) for i in range(len(self.particles)) for form in self.users(i)]

    def separation(self, particle: int, other: int) -> list[Form]:
        """Return the Cartesian forms of the earlier particle's position less the later one's."""
        first, second = (self.coordinates_of(i) for i in sorted((particle, other)))
        return [((i, 1.0), (j, -1.0)) for i, j in zip(first, second, strict=True)]

    def from_point(self, particle: int, point: Array) -> list[Form]:
        """Return the Cartesian forms of a particle's offset from a (dimensions,) point."""
        own = zip(self.coordinates_of(particle), point.tolist(), strict=True)
        return [((k, 1.0), (CONSTANT, -place)) if place else ((k, 1.0),) for k, place in own]

    def vector(self, name: str) -> list[Form]:
        """Return a formula's variable as one form or, for a distance, the forms whose length it is."""
        letter, particles = self.variables[name]
        if len(particles) == 2:
            return self.separation(*particles)
        return self.users(*particles) if letter == "r" else [self.users(*particles)[AXES.index(letter)]]

    def converted(self, form: Form) -> Form:
        """Convert a form of the Cartesian coordinates to a form of these."""
        return combined((c, ((k, 1.0),) if k == CONSTANT else self._forms[k]) for k, c in form)

    def expression(self, form: Form, constant: Callable[[float], Expr] = number) -> Expr:
        """Return a Cartesian form as an expression in these coordinates."""
        return total(
            constant(c) if k == CONSTANT else c * symbol(self.names[k]) for k, c in self.converted(form)
        )

    def parse(self, text: str, parameters: Iterable[str], key: str) -> Expr:
        return parse(text, {*self.variables, *parameters}, key, self.functions)

    def resolved(self, formula: Expr) -> Expr:
        """Rewrite a parsed formula in these coordinates."""
        meanings = {}
        for name in self.variables.keys() & symbols_in(formula):
            vector = [self.expression(form) for form in self.vector(name)]
            meanings[name] = length(vector) if name.startswith("r") else vector[0]
        return substitute(formula, meanings)

    def formula(self, text: str, parameters: Iterable[str], key: str) -> Expr:
        """Parse `text` into an expression in these coordinates."""
        return self.resolved(self.parse(text, parameters, key))

    def from_users(self, positions: Sequence[Sequence[float]]) -> Array:
        """Return (K,) Cartesian coordinates, from a position for each particle in the user's frame."""
        return self.placement.inner(positions).ravel()

    def image(self, expression: Expr, flips: int) -> Expr:
        """Return f(g q), where g reverses the coordinates in `flips`, now and at the previous step."""
        names = [name for k, name in enumerate(self.names) if flips >> k & 1]
        return substitute(expression, {name: -symbol(name) for name in (*names, *map(previous, names))})

    def signs(self, flips: int | Array) -> Array:
        """Return (K, n) signs: -1 for the coordinates that each of `flips` reverses, +1 for the rest."""
        if isinstance(flips, int):  # of any length, where an array's are 63 bits
            return np.array([[1.0 - 2 * (flips >> k & 1)] for k in range(self.size)])
        return 1.0 - 2 * (np.atleast_1d(flips) >> np.minimum(np.arange(self.size), LAST_BIT + 1)[:, None] & 1)

    def name_of(self, coordinate: Coordinate) -> str:
        """Return the name that a formula would use for a coordinate, or else a description."""
        for name in sorted(self.variables, key=len):
            if Coordinate(tuple(self.vector(name))) == coordinate:
                return name
        particles = sorted({k // self.dimensions + 1 for k, _ in coordinate.forms[0] if k != CONSTANT})
        kind = "distance" if coordinate.radial else "coordinate"
        return f"a {kind} of particle{'s' * (len(particles) > 1)} {', '.join(map(str, particles))}"

    def describe(self, point: Array) -> str:
        """Describe a (K,) point in the user's coordinates."""
        return describe_positions(self.placement.outer(self.to_cartesian @ point))


def coordinate_names(shape: tuple[int, ...]) -> list[str]:
    """Return the user's names for the entries of a (particles, dimensions) array of positions."""
    suffixes = [str(i + 1) for i in range(shape[0])] if shape[0] > 1 else [""]
    return [axis + suffix for suffix in suffixes for axis in AXES[: shape[1]]]


def describe_positions(positions: Array, most: int = 12) -> str:
    """Describe (particles, dimensions) positions by at most `most` of their coordinates."""
    names = coordinate_names(positions.shape)
    pairs = zip(names[:most], positions.ravel(), strict=False)
    return ", ".join(f"{name} = {value:.4g}" for name, value in pairs) + ", ..." * (len(names) > most)


def previous(name: str) -> str:
    """Return the name of a coordinate's value at the previous step."""
    return f"previous {name}"
