"""The part of the potential that acts on one particle, whatever the others do."""

import copy

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ordered, total
from mbda.formula.landmarks import approach, triggers
from mbda.formula.operations import HIDDEN, WALL
from mbda.model.assembly import summand
from mbda.model.coordinate import Coordinate
from mbda.model.hamiltonian import Hamiltonian

MOST_TRIGGERS = 40


class OneBody:
    """A function of one particle's d Cartesian coordinates. Fixed charges are no part of it.

    A Python function cannot be taken apart, so all of it counts, with the rest at the (K,) point `others`.
    Its positions are measured from an `origin` along some `axes`, which are the frame's until it is `moved`.
    In a free system they are measured from an `anchor` particle, whose terms with this one it then holds.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, particle: int, others: Array, anchor: int | None = None
    ) -> None:
        self._frame, self._others, self._particle, self._anchor = hamiltonian.frame, others, particle, anchor
        self.places = own = self._frame.coordinates_of(particle)
        self.masses, self.dimensions = self._frame.cartesian_masses[own], len(own)
        if anchor is not None:
            fixed = self._frame.coordinates_of(anchor)
            self._others = others - np.resize(others[fixed], len(others))
            self.masses = 1 / (1 / self.masses + 1 / self._frame.cartesian_masses[fixed])
        self.origin, self.axes = np.zeros(len(own)), np.eye(len(own))
        self.coordinates = [c for c in hamiltonian.terms if self._is_own(c)]
        terms = [summand(hamiltonian.terms[c], c) for c in self.coordinates]
        terms += [term for term in hamiltonian.mixed_summands if self._is_own(Coordinate((*term.vector,)))]
        self.is_hidden = _is_hidden(hamiltonian)
        parts = (part for whose, part in hamiltonian.mixed_parts() if whose - {anchor} == {particle})
        mixed = hamiltonian.mixed if self.is_hidden else total(parts)
        self.field = hamiltonian.assembly.copy().field(mixed, terms)

    def __call__(self, positions: Array) -> Array:
        """Return (...) values at (d, ...) positions, with a wall wherever it is undefined."""
        values = self.field(self._points(positions.reshape(len(positions), -1)))
        return np.nan_to_num(values, nan=WALL, posinf=WALL, neginf=-WALL).reshape(positions.shape[1:])

    def moved(self, origin: Array, axes: Array) -> "OneBody":
        """Return it about a (d,) origin, and along the columns of a (d, d) rotation."""
        other = copy.copy(self)
        other.origin, other.axes = origin, axes
        return other

    @property
    def is_moved(self) -> bool:
        return bool(self.origin.any()) or not np.array_equal(self.axes, np.eye(self.dimensions))

    def in_frame(self, positions: Array) -> Array:
        """Return its own (d, n) positions as the frame's Cartesian ones."""
        return self.axes @ positions + self.origin[:, None]

    def from_frame(self, positions: Array) -> Array:
        return self.axes.T @ (positions - self.origin[:, None])

    def features(self, starts: Array) -> Array:
        """Return (d, any) places where its formula could hide a narrow well, as seen from (d, n) starts."""
        frame, found = self._frame, [starts[:, :0]]
        lengths = np.full(frame.size, np.abs(starts).mean())
        for trigger in triggers(self.field.expression, frame.names)[:MOST_TRIGGERS]:
            # A well may be a product of factors, each of which fixes one coordinate.
            points = self._points(np.hstack([starts, found[-1][:, : 2 * starts.shape[1]]]))
            feet = approach(trigger, frame.names, self.field.values, points, lengths)
            found.append(self.from_frame((frame.to_cartesian @ feet)[self.places]))
        return np.hstack(found)

    def _points(self, positions: Array) -> Array:
        matrix = self._frame.from_cartesian
        fixed = np.delete(matrix, self.places, axis=1) @ np.delete(self._others, self.places)
        return fixed[:, None] + matrix[:, self.places] @ self.in_frame(positions)

    @property
    def centres(self) -> Array:
        """The (d, any) points from which its terms measure a distance, the origin first."""
        found = [np.zeros(self.dimensions)]
        for coordinate in self.coordinates:
            rows, offsets = coordinate.matrix(self._frame.size)
            found.append(-np.linalg.pinv(rows[:, self.places]) @ offsets[:, 0] + 0.0)
        return self.from_frame(np.array(list(dict.fromkeys(map(tuple, found)))).T)

    def _is_own(self, coordinate: Coordinate) -> bool:
        return coordinate.particles(self.dimensions) - {self._anchor} == {self._particle}


def anchor_of(hamiltonian: Hamiltonian) -> int | None:
    """Return the heaviest unique particle, if any, that shares a term with each other one."""
    frame = hamiltonian.frame
    whose, everyone = _particles_of_terms(hamiltonian), range(len(frame.particles))
    hubs = (i for i in everyone if all(frozenset((i, j)) in whose for j in everyone if j != i))
    unique = [i for i in hubs if not frame.particles[i].exchange]
    return max(unique, key=lambda i: frame.cartesian_masses[frame.coordinates_of(i)].sum(), default=None)


def has_interaction(hamiltonian: Hamiltonian) -> bool:
    """Return whether anything may be left of the potential once each particle's `OneBody` is taken out.

    It goes by the formulas, since values at sample points would miss a force of short range.
    """
    may_hide_one = len(hamiltonian.frame.particles) > 1 and _is_hidden(hamiltonian)
    whose = _particles_of_terms(hamiltonian)
    return bool(hamiltonian.coulomb_pairs) or may_hide_one or any(len(own) > 1 for own in whose)


def _is_hidden(hamiltonian: Hamiltonian) -> bool:
    return any(node.op in HIDDEN for node in ordered([hamiltonian.mixed]))


def _particles_of_terms(hamiltonian: Hamiltonian) -> set[frozenset[int]]:
    coordinates = [*hamiltonian.terms, *(Coordinate((*term.vector,)) for term in hamiltonian.mixed_summands)]
    mixed = {frozenset(own) for own, _ in hamiltonian.mixed_parts()}
    return mixed | {own.particles(hamiltonian.frame.dimensions) for own in coordinates}
