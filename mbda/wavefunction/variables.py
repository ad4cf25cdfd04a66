"""The distances and coordinates that an automatic trial function depends on, and how symmetries move them."""

from collections.abc import Iterator, Sequence
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr
from mbda.model.anisotropy import CUSP_POWERS, cusp_masses, masses_along, stretched
from mbda.model.coordinate import CONSTANT, Coordinate, Form, combined, line
from mbda.model.field import difference
from mbda.model.frame import length
from mbda.model.hamiltonian import CoulombPair, coordinate_of
from mbda.model.splitting import S
from mbda.survey.rough import momentum_of
from mbda.survey.scales import Scales
from mbda.symmetry.flips import generators_of, span
from mbda.symmetry.image_group import ImageGroup

MOST_BONDED = 12  # particles
MOST_TERMS = 1000  # of the potential, for each of which the function has terms of its own


class Operation(NamedTuple):
    """A symmetry, under which variable v at `matrix` @ x is signs[v] times variable targets[v] at x."""

    matrix: Array  # Cartesian
    particles: tuple[int, ...] | None  # whose place each one takes, unless it takes particles apart
    targets: Sequence[int] = ()
    signs: Sequence[int] = ()


class Variables:
    """Coordinates that the state's symmetries map onto each other, so that symmetric sums are easy."""

    def __init__(self, scales: Scales, images: ImageGroup, odd: Sequence[int], probes: Array) -> None:
        """Find the variables of a state that changes sign under the reflections `odd`."""
        self._odd = odd
        self.scales, self.frame = scales, scales.hamiltonian.frame
        self._probes = probes[:, :: 1 + scales.hamiltonian.exact.price // 2000]
        powers = CUSP_POWERS if scales.hamiltonian.system.interaction == "coulomb" else (0, 1)
        self.coulomb_pairs: dict[Coordinate, CoulombPair] = {
            self._stretched(c.coordinate, power): c
            for c in scales.hamiltonian.coulomb_pairs
            for power in powers
        }
        self.reversals = [
            axes for axes in range(2**self.frame.dimensions) if self._keeps_potential(self._reversal(axes))
        ]
        symmetries = [*self._exchanges(), *self._reflections(images)]
        pairs = has_pairs(scales)
        natural = [own for own in self._natural() if pairs or len(own.particles(self.frame.dimensions)) == 1]
        self._adopt(natural + list(map(self._stretched, natural)))
        if lost := {v for s in symmetries for v, target in enumerate(self._acting(s).targets) if target < 0}:
            # A mirror that takes particles apart keeps the frame's own coordinates, if nothing else.
            if self.frame.centres:  # of which Jacobi's have only the exchanges that the config names
                symmetries = [*self._exchanges(named_only=True), *self._reflections(images)]
            kept = [coordinate for v, coordinate in enumerate(self.coordinates) if v not in lost]
            self._adopt(kept + list(map(_line_of, self._internal_rows())))
            while lost := {v for s in symmetries for v, t in enumerate(self._acting(s).targets) if t < 0}:
                self._adopt([coordinate for v, coordinate in enumerate(self.coordinates) if v not in lost])
        self.symmetries = list(map(self._acting, symmetries))

    def __len__(self) -> int:
        return len(self.coordinates)

    def values(self, points: Array) -> Array:
        """Return the (variables, n) values at (K, n) Cartesian points."""
        vectors = self._rows @ points + self._offsets
        lengths = np.sqrt(np.add.reduceat(vectors**2, self._firsts))
        return np.where(self.radial[:, None], lengths, vectors[self._firsts])

    def expression(self, v: int) -> Expr:
        vector = [self.frame.expression(form) for form in self.coordinates[v].forms]
        return length(vector) if self.radial[v] else vector[0]

    def cusp(self, v: int) -> float:
        """Return the slope that log psi must have where variable `v` is zero, or 0 without a Coulomb pair."""
        if not (pair := self.coulomb_pairs.get(self.coordinates[v])):
            return 0.0
        if np.ptp(masses := masses_along(pair.coordinate, self.frame.cartesian_masses)):
            family = [self._stretched(pair.coordinate, power) for power in CUSP_POWERS]
            pair = pair._replace(mass=cusp_masses(masses)[family.index(self.coordinates[v])])
        return self.cusp_of(pair, momentum_of(pair.coordinate, self.frame, self._odd))

    def cusp_of(self, pair: CoulombPair, momentum: int = 0) -> float:
        """Return the slope of log psi where two charges meet, which cancels their 1/r in the local energy."""
        dimensions = self.frame.dimensions + 2 * max(momentum, pair.kept_apart)
        bare = self.scales.hamiltonian.system.interaction == "coulomb" and pair.coordinate.radial
        return 2 * pair.mass * pair.coupling / (dimensions - 1) if bare else 0.0

    def centre(self, v: int) -> tuple[float, ...]:
        """Return the point from which a variable of one particle is measured, or () for the origin."""
        offsets = tuple(dict(form).get(CONSTANT, 0.0) for form in self.coordinates[v].forms)
        return offsets if any(offsets) else ()

    def position(self, particle: int, axis: int) -> Form:
        """Return a particle's coordinate, measured from the centre of mass where that is free."""
        frame, own = self.frame, ((particle * self.frame.dimensions + axis, 1.0),)
        if axis not in self.scales.free_axes:
            return own
        masses = frame.cartesian_masses[frame.along(axis)]
        return combined(
            [(1.0, own), (-1 / masses.sum(), tuple(zip(frame.along(axis), masses.tolist(), strict=True)))]
        )

    def confines(self, coordinate: Coordinate) -> bool:
        """Return whether a coordinate has a term that rises without limit."""
        hamiltonian, reach = self.scales.hamiltonian, self.scales.size * np.array([1, 1e3])
        shape = hamiltonian.terms.get(coordinate, ZERO)
        near, far = evaluate([shape], {**hamiltonian.exact.values, S.name: reach})[0] + 0 * reach
        return bool(far > 1e2 * abs(near))

    def _stretched(self, coordinate: Coordinate, power: float = 1.0) -> Coordinate:
        return stretched(coordinate, self.frame.cartesian_masses, power)

    def _adopt(self, coordinates: list[Coordinate]) -> None:
        frame = self.frame
        # Two routes to one coordinate may differ in the last digit.
        self._index(list(dict.fromkeys(coordinates)))
        sizes = np.abs(self.values(self._generic_points()))[:, 0]
        self._index([self.coordinates[v] for v, first in enumerate(_matches(sizes, sizes)) if first == v])
        self.particles = [own.particles(frame.dimensions) for own in self.coordinates]

    def _internal_rows(self) -> Iterator[Array]:
        """Yield the frame's coordinates as (K,) rows, or differences of those that move a free centre.

        A function of that centre could gain energy without limit by growing along it.
        """
        frame = self.frame
        for axis in range(frame.dimensions):
            rows = [frame.from_cartesian[k] for k in frame.along(axis) if k not in frame.centres]
            moving = [axis in self.scales.free_axes and abs(row.sum()) > 1e-9 for row in rows]
            yield from (row for row, moves in zip(rows, moving, strict=True) if not moves)
            yield from (a - b for a, b in combinations(compress(rows, moving), 2))

    def _index(self, coordinates: list[Coordinate]) -> None:
        self.coordinates, self.radial = coordinates, np.array([c.radial for c in coordinates])
        rows, offsets = zip(*(coordinate.matrix(self.frame.size) for coordinate in coordinates), strict=True)
        self._rows, self._offsets = np.vstack(rows), np.vstack(offsets)
        self._firsts = np.cumsum([0, *map(len, rows)])[:-1]

    def _natural(self) -> Iterator[Coordinate]:
        hamiltonian, frame, free = self.scales.hamiltonian, self.frame, self.scales.free_axes
        everyone = range(len(frame.particles))
        yield from (*self.coulomb_pairs, *hamiltonian.terms)
        mixed = not hamiltonian.field(hamiltonian.mixed).is_constant or hamiltonian.mixed_summands
        lines = [c for c in hamiltonian.terms if not c.radial and len(c.forms[0]) > 1]
        # Bonds that never break correlate particles that they do not join, and hold those with no trap.
        is_bonded = len(everyone) <= MOST_BONDED and any(map(self._is_bond, hamiltonian.terms))
        if not (mixed or is_bonded or (lines and frame.dimensions > 1)):
            return
        if is_bonded and frame.dimensions == 1:
            yield from (line(frame.separation(i, j)[0])[0] for i, j in combinations(everyone, 2))
        if frame.dimensions > 1 and len(everyone) <= MOST_BONDED:
            yield from (coordinate_of(frame.separation(i, j)) for i, j in combinations(everyone, 2))
        turn = np.linalg.qr(np.random.default_rng(18).normal(size=(frame.dimensions,) * 2))[0]
        turn[:, 0] *= np.linalg.det(turn)
        if frame.dimensions > 1 and self._keeps_potential(frame.on_all(turn)):
            yield from (coordinate_of(frame.from_point(i, 0 * turn[0])) for i in everyone if not free)
        elif mixed or (is_bonded and len(free) < frame.dimensions):
            for axis in range(frame.dimensions):
                if axis in free:
                    yield from (line(frame.separation(i, j)[axis])[0] for i, j in combinations(everyone, 2))
                else:
                    yield from (line(self.position(i, axis))[0] for i in everyone)

    def _is_bond(self, coordinate: Coordinate) -> bool:
        """Return whether a term between particles rises without limit as they part."""
        return len(coordinate.particles(self.frame.dimensions)) > 1 and self.confines(coordinate)

    def _exchanges(self, named_only: bool = False) -> Iterator[Operation]:
        for first, group in self.frame.groups:
            orders = dict.fromkeys([(1, 0, *range(2, group.count)), (*range(1, group.count), 0)])
            for order in orders if group.count > 1 else ():
                particles = list(range(len(self.frame.particles)))
                particles[first : first + group.count] = [first + i for i in order]
                matrix = self.frame.exchanging(particles)
                if group.exchange or (not named_only and self._keeps_potential(matrix)):
                    yield Operation(matrix, tuple(particles))

    def _reflections(self, images: ImageGroup) -> Iterator[Operation]:
        frame, same = self.frame, tuple(range(len(self.frame.particles)))
        yield from (Operation(self._reversal(axes), same) for axes in generators_of(np.array(self.reversals)))
        # A reversal about the centre of mass acts on these variables as the one about the origin does.
        known = span(map(frame.reversal, frame.internal_axes) if frame.centres else ())
        known = known[np.isin(known, images.symmetries)]
        for flips in generators_of(np.append(known, images.symmetries))[len(generators_of(known)) :]:
            matrix = frame.to_cartesian @ (frame.signs(flips) * frame.from_cartesian)
            sources = np.abs(matrix).argmax(axis=1).reshape(-1, frame.dimensions) // frame.dimensions
            whole = not np.ptp(sources, axis=1).any() and np.allclose(np.abs(matrix).sum(axis=1), 1)
            yield Operation(matrix, tuple(sources[:, 0].tolist()) if whole else None)

    def _reversal(self, axes: int) -> Array:
        return np.diag([1.0 - 2 * (axes >> k % self.frame.dimensions & 1) for k in range(self.frame.size)])

    def _keeps_potential(self, matrix: Array) -> bool:
        moved = self.frame.from_cartesian @ matrix @ self.frame.to_cartesian @ self._probes
        return difference(self.scales.hamiltonian.exact, self._probes, moved) is None

    def _generic_points(self) -> Array:
        return self.scales.size * np.random.default_rng(19).normal(size=(self.frame.size, 1))

    def _acting(self, symmetry: Operation) -> Operation:
        point = self._generic_points()
        before, after = self.values(point)[:, 0], self.values(symmetry.matrix @ point)[:, 0]
        targets = _matches(np.abs(after), np.abs(before))
        return symmetry._replace(targets=targets, signs=np.where(after * before[targets] < 0, -1, 1).tolist())


def has_pairs(scales: Scales) -> bool:
    """Return whether distances between particles are variables. A large trapped cloud has too many."""
    hamiltonian = scales.hamiltonian
    count = len(hamiltonian.terms) + len(hamiltonian.coulomb_pairs)
    return count <= MOST_TERMS or bool(scales.free_axes or hamiltonian.attractions)


def _matches(wanted: Array, among: Array) -> list[int]:
    """Return, for each wanted value, the first place at which it is found, or -1."""
    order = np.argsort(among)
    low, high = (np.searchsorted(among[order], wanted * (1 + margin)) for margin in (-1e-11, 1e-11))
    return [int(order[a:b].min()) if a < b else -1 for a, b in zip(low, high, strict=True)]


def _line_of(row: Array) -> Coordinate:
    return line(tuple((int(k), float(row[k])) for k in np.flatnonzero(row)))[0]
