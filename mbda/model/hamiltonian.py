"""The potential of a config, as a sum of terms."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.batched import Batched
from mbda.config.functions import definitions_of
from mbda.config.settings import AXES, External, Pair, Settings
from mbda.errors import InputError
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr, apply, number, substitute, symbol, symbols_in, total
from mbda.formula.operations import NOMINAL_SPEED
from mbda.formula.parser import parse
from mbda.model.anisotropy import pair_mass
from mbda.model.assembly import Assembly, Summand, by_shape, components, is_looped, summand
from mbda.model.basin import WHOLE, Basin
from mbda.model.coordinate import CONSTANT, Coordinate, Form, is_isotropic, line, rounded
from mbda.model.external import CompiledPotential
from mbda.model.field import SAME_TO_WITHIN, SURFACE_PRICE, TOLERANCE, Field
from mbda.model.frame import Frame, length, squared
from mbda.model.interaction import SCREENING_LENGTH, Interaction
from mbda.model.magnetic import magnetism_of
from mbda.model.placement import Placement, symmetrised
from mbda.model.region import Region, anywhere, around
from mbda.model.splitting import Root, S, distance, has_wall, split, summands_of, summed
from mbda.model.surface import CHEAP, Surface

COUPLING = "coupling"
NOISES = 300  # times a surface's own rounding: the least difference that breaks a symmetry
_FUNCTION, _SURFACE = "function address", "batched surface"


class CoulombPair(NamedTuple):
    """Two charges that can meet."""

    coupling: float  # q1 q2 / dielectric
    mass: float  # reduced; see `pair_mass`
    separation: list[Form]
    kept_apart: bool  # by antisymmetry

    @property
    def coordinate(self) -> Coordinate:
        return coordinate_of(self.separation)


class Hamiltonian:
    """The potential of a system in a frame, split into parts.

    `terms` depend on one coordinate each, and `coulomb_pairs` are between charges. The rest is `mixed`.
    """

    def __init__(
        self,
        settings: Settings,
        placement: Placement | None = None,
        internal_axes: Sequence[int] = (),
        snaps: bool = True,
        basin: Basin = WHOLE,
    ) -> None:
        """Unless it `snaps`, nuclei that nearly have the placement's mirrors are left where they are."""
        self.system, self.basin = settings.system, basin
        system = settings.system
        functions = definitions_of(settings.functions, settings.parameters, settings.sites)
        placement = placement or Placement.unmoved(system.dimensions)
        self.frame = frame = Frame(system, functions, placement, internal_axes)
        self.interaction, self._parameters = Interaction(system.screening), settings.parameters
        self.assembly = Assembly(frame, {**self._parameters, SCREENING_LENGTH: system.screening or 0.0})
        self._start = settings.run.start
        positions = [nucleus.position for nucleus in system.nuclei]
        self.nuclei = symmetrised(system.nuclei, placement) if snaps else placement.inner(positions)
        self.coulomb_pairs = list(self._coulomb_pairs())
        if system.dimensions == 1 and system.interaction == "coulomb" and self.attractions:
            raise InputError(
                "system.particles: bare Coulomb attraction has no ground state in one dimension. Remove the "
                'charges and soften it in system.potential, as in "-1/sqrt(x^2 + 1)".'
            )

        self._shapes: dict[Coordinate, list[Expr]] = defaultdict(list)
        self.mixed_summands: list[Summand] = []
        self._typed_rest = ZERO  # `mixed`, in the user's variables
        self._as_typed, self.mixed = self._read_potential()
        self.surface, self.on_surface = self._read_surface(settings.run.surface_seconds)
        self.mixed += self.on_surface
        for external in system.external or ():
            self._add_external(external)
        for pair in system.pair or ():
            self._add_pair(pair)
        origin = np.zeros(system.dimensions)
        for whose, stiffness in magnetism_of(system).stiffnesses.items():
            vector = frame.separation(*whose) if len(whose) == 2 else frame.from_point(whose[0], origin)
            self._shapes[coordinate_of(vector[:2])].append(self.assembly.constant("field", stiffness) * S**2)
        sums = {shapes: summed(list(shapes)) for shapes in set(map(tuple, self._shapes.values()))}
        self.terms = {coordinate: sums[tuple(shapes)] for coordinate, shapes in self._shapes.items()}
        self._is_as_typed = not (system.external or system.pair or system.magnetic_field or basin.cuts)
        self._keep_to(basin)

        self.repulsion = self.assembly.constant("nuclear repulsion", self._nuclear_repulsion())
        expression, summands = self.typed_parts()
        self.typed = self.assembly.field(expression, summands)  # all but the charges
        self.exact = self.assembly.field(
            expression + self.repulsion, [*summands, *map(self.bare, self.coulomb_pairs)]
        )

    @cached_property
    def region(self) -> Region:
        """The region in which searches of the potential look."""
        if self.basin.centre is not None:
            return around(self.exact, self.frame.from_cartesian @ self.basin.centre[:, None])
        if self.surface and self.start is not None:
            return around(self.exact, self.start)
        return anywhere(self.exact, 9 if self.surface or callable(self.system.potential) else 20)

    @property
    def start(self) -> Array | None:
        """The (K, 1) point that the config gives, if any."""
        return (
            self.frame.from_cartesian @ self.frame.from_users(self._start)[:, None] if self._start else None
        )

    @property
    def attractions(self) -> list[CoulombPair]:
        return [pair for pair in self.coulomb_pairs if pair.coupling < 0]

    @property
    def coulomb_energy(self) -> float:
        """Twice the binding energy of the tightest Coulomb pair on its own, or 0."""
        coulomb = self.attractions if self.system.interaction == "coulomb" else []
        tightness = 4 if self.system.dimensions == 2 else 1
        return tightness * max((pair.mass * pair.coupling**2 for pair in coulomb), default=0.0)

    def field(self, expression: Expr) -> Field:
        return self.assembly.field(expression)

    def typed_parts(self, without: Collection[Coordinate] = ()) -> tuple[Expr, list[Summand]]:
        """Return the potential, less the charges and the terms in `without`, for `Assembly.field`."""
        terms = [
            summand(shape, coordinate)
            for coordinate, shape in self.terms.items()
            if coordinate not in without
        ]
        # A small formula is best left as it was typed, with the factors that its author pulled out.
        alone = self._is_as_typed and not (without or has_wall(self._as_typed))
        if alone and not any(map(is_looped, by_shape(terms + self.mixed_summands).values())):
            typed = self.frame.resolved(self._as_typed) + self.on_surface
            return typed if self._as_typed != ZERO else self.mixed, []
        return self.mixed, terms + self.mixed_summands

    def mixed_parts(self) -> Iterator[tuple[set[int], Expr]]:
        """Yield each summand of the mixed part of system.potential, after the particles that it is about."""
        variables = self.frame.variables
        for part in summands_of(self._typed_rest, variables):
            names = variables.keys() & symbols_in(part)
            yield {i for name in names for i in variables[name][1]}, self.frame.resolved(part)

    def bare(self, pair: CoulombPair) -> Summand:
        """Return the interaction of a Coulomb pair, with no core."""
        shape = symbol(COUPLING) * self.interaction.bare(squared(components(self.system.dimensions)))
        return Summand(shape, pair.separation, {COUPLING: pair.coupling})

    def shape_of(self, pair: CoulombPair) -> Expr:
        """Return the interaction of a Coulomb pair as a shape in its coordinate S."""
        offset = 0.0 if pair.coordinate.radial else line(pair.separation[0])[2]
        return pair.coupling * self.interaction.bare((S + offset) ** 2)

    def terms_of(self, formula: Expr) -> tuple[dict[Coordinate, Expr], Expr]:
        """Return the shapes of a parsed formula's terms in one coordinate each, and the rest of it."""
        shapes, rest = self._split_whole(formula)
        return {coordinate: summed(own) for coordinate, own in shapes.items()}, rest

    def _keep_to(self, basin: Basin) -> None:
        """Fill the holes of single terms. Beside any other hole, no term may be solved for by itself."""
        for pair in self.coulomb_pairs if basin.cuts else ():
            if pair.coordinate in basin.cuts:
                self.terms[pair.coordinate] += self.shape_of(pair)
        self.coulomb_pairs = [own for own in self.coulomb_pairs if own.coordinate not in basin.cuts]
        for coordinate in filter(self.terms.__contains__, basin.cuts):
            held = S
            for op, limit in zip(("max", "min"), basin.cuts[coordinate], strict=True):
                held = apply(op, held, self.assembly.constant("cut", limit)) if math.isfinite(limit) else held
            self.terms[coordinate] = substitute(self.terms[coordinate], {S.name: held})
        if basin.centre is not None:
            smooth = {own: shape for own, shape in self.terms.items() if not has_wall(shape)}
            self.mixed_summands += [summand(shape, own) for own, shape in smooth.items()]
            self.mixed_summands += map(self.bare, self.coulomb_pairs)
            self._is_as_typed &= not self.coulomb_pairs
            self.terms = {own: shape for own, shape in self.terms.items() if own not in smooth}
            self.coulomb_pairs = []

    def _split_whole(self, formula: Expr) -> tuple[dict[Coordinate, list[Expr]], Expr]:
        used = self.frame.variables.keys() & symbols_in(formula)
        return self._split(
            formula, {name: self.frame.vector(name) for name in used}, self.frame.cartesian_masses
        )

    def _read_potential(self) -> tuple[Expr, Expr]:
        """Return system.potential as it was parsed, and its mixed part in the frame's coordinates."""
        frame, potential = self.frame, self.system.potential
        if callable(potential):
            function = CompiledPotential(potential, self.system.count, frame.dimensions)
            self.assembly.values[_FUNCTION] = function
            self.potential_text: str | None = function.fingerprint
            return ZERO, apply("external", symbol(_FUNCTION), *frame.positions())
        self.potential_text = potential
        formula = frame.parse(potential or "0", self._parameters, "system.potential")
        shapes, rest = self._split_whole(formula)
        for coordinate, own in shapes.items():
            self._shapes[coordinate] += own
        self._typed_rest = rest
        return formula, frame.resolved(rest)

    def _read_surface(self, seconds: float | None) -> tuple[Surface | None, Expr]:
        if not isinstance(batched := self.system.surface, Batched):
            return None, ZERO
        shape = self.system.count, self.system.dimensions
        samples = np.random.default_rng(0).normal(size=(64, *shape))
        if start := self._start:
            samples = start + samples * (np.ptp(start, axis=0).max() or np.abs(start).max() or 1.0) / 50
        else:
            samples *= np.geomspace(0.1, 10, 64)[:, None, None]
        surface = Surface(batched, shape, samples)
        self.assembly.values |= {
            _SURFACE: surface,
            TOLERANCE: min(max(SAME_TO_WITHIN, NOISES * surface.precision()), 1e-3),
        }
        if (seconds := seconds or surface.seconds()) > CHEAP:
            self.assembly.values[SURFACE_PRICE] = seconds * NOMINAL_SPEED
        return surface, apply("batched", symbol(_SURFACE), *self.frame.positions())

    def _split(
        self, formula: Expr, vectors: dict[str, list[Form]], masses: Array
    ) -> tuple[dict[Coordinate, list[Expr]], Expr]:
        meanings: dict[str, Form | Root] = {
            name: distance(forms) if name.startswith("r") else forms[0] for name, forms in vectors.items()
        }
        constant = partial(self.assembly.constant, "leaf constant")
        return split(formula, meanings, self._parameters, masses, constant)

    def _add_external(self, external: External) -> None:
        frame, letters = self.frame, AXES[: self.frame.dimensions]
        formula = parse(external.potential, [*letters, "r", *self._parameters], "", frame.functions)
        position, vector = frame.users(0), components(frame.dimensions)
        meanings = {"r": position} | {x: [form] for x, form in zip(letters, position, strict=True)}

        @cache
        def parts(mass: float | tuple[float, ...]) -> tuple[dict[Coordinate, list[Expr]], Expr]:
            shapes, rest = self._split(formula, meanings, np.full(frame.dimensions, mass))
            return shapes, substitute(rest, {"r": length(vector), **dict(zip(letters, vector, strict=True))})

        for i, particle in enumerate(frame.particles):
            if external.on is None or particle.name in external.on:
                shapes, rest = parts(particle.mass)
                for coordinate, own in shapes.items():
                    self._shapes[coordinate.shifted(i * frame.dimensions)] += own
                self.mixed_summands += [Summand(rest, frame.users(i))] * (rest != ZERO)

    def _add_pair(self, pair: Pair) -> None:
        frame = self.frame
        formula = parse(pair.potential, ["r", *self._parameters], "", frame.functions)
        shapes, constant = self._split(formula, {"r": frame.separation(0, 1)}, np.ones(frame.size))
        own = [*(shape for shapes in shapes.values() for shape in shapes), *[constant] * (constant != ZERO)]
        for (i, a), (j, b) in combinations(enumerate(frame.particles), 2):
            if pair.between in (None, (a.name, b.name), (b.name, a.name)):
                coordinate = coordinate_of(frame.separation(i, j))
                if is_isotropic(frame.separation(i, j), frame.cartesian_masses):
                    self._shapes[coordinate] += own
                else:
                    self.mixed_summands.append(summand(summed(own), coordinate))

    def _coulomb_pairs(self) -> Iterator[CoulombPair]:
        frame, dielectric = self.frame, self.system.dielectric
        masses = frame.cartesian_masses.reshape(-1, frame.dimensions)

        def pair(coupling: float, separation: list[Form], particles: list[int], apart: bool) -> CoulombPair:
            reduced = 1 / (1 / masses[particles]).sum(axis=0) if len(particles) > 1 else masses[particles[0]]
            return CoulombPair(coupling, pair_mass(reduced, not self.system.screening), separation, apart)

        for i, particle in enumerate(frame.particles):
            for nucleus, position in zip(self.system.nuclei, self.nuclei, strict=True):
                if coupling := particle.charge * nucleus.charge / dielectric:
                    yield pair(coupling, frame.from_point(i, position), [i], False)
        for (i, a), (j, b) in combinations(enumerate(frame.particles), 2):
            if coupling := a.charge * b.charge / dielectric:
                apart = any(i in group and j in group for group in frame.fermions)
                yield pair(coupling, frame.separation(i, j), [i, j], apart)

    def _nuclear_repulsion(self) -> float:
        energy = total(
            a.charge * b.charge * self.interaction.bare(number(math.dist(x, y) ** 2))
            for (a, x), (b, y) in combinations(zip(self.system.nuclei, self.nuclei, strict=True), 2)
        )
        return float(evaluate([energy], self.assembly.values)[0]) / self.system.dielectric


def coordinate_of(vector: list[Form]) -> Coordinate:
    """Return the coordinate of a vector: its length or, in one dimension, its one form."""
    if len(vector) == 1:
        return line(vector[0])[0]
    return Coordinate(
        tuple(tuple((k, rounded(c) if k == CONSTANT else c) for k, c in form) for form in vector)
    )
