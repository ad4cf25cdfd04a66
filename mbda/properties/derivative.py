"""A derivative of the energy in a number of the Hamiltonian, whose W comes from central differences.

A mass is moved into the potential, by stretching the coordinates until the kinetic energy is as it was.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import Moves, Nucleus
from mbda.config.shifts import numbers_in, shifted
from mbda.errors import InputError
from mbda.formula.graph import ZERO, Expr, number, symbol, total
from mbda.model.coordinate import Coordinate
from mbda.model.field import Field
from mbda.model.frame import length, squared, turn
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.magnetic import magnetism_of
from mbda.properties.breaks import at_breaks, narrow_peaks
from mbda.properties.perturbation import Perturbation, Setting, Shifted, is_invariant, outside_walls
from mbda.properties.singularities import Distance

CHANGES = 3e-5, 3e-4  # of the potential over the gap, and of any number, in a step for each order
STRETCH = 3e-3  # of a mass. In a shorter step, too few samples would cross a spline's knot to measure it.
ROUNDING = 1e-13  # of the potential, in a difference of its values


class MovingPole(NamedTuple):
    """A distance at which the potential goes as 1 / r, and the slope of its (d,) forms in the parameter."""

    coordinate: Coordinate
    distance: Distance
    motion: Array


class ParameterDerivative(Perturbation):
    """The derivative in a parameter with which some numbers of the config move."""

    precision, _vanishes = 1e-6, False
    _poles: Sequence[MovingPole] = ()

    def __init__(self, key: str, moves: Moves, order: int, setting: Setting) -> None:
        self.key, self.order, self._moves, self._setting = key, order, moves, setting
        self._middle = middle = setting.problem.hamiltonian
        places = middle.frame.placement.outer(middle.nuclei).tolist()
        nuclei = (
            Nucleus(own.charge, tuple(at)) for own, at in zip(middle.system.nuclei, places, strict=True)
        )
        self._settings = setting.problem.settings.updated({"system.nuclei": tuple(nuclei)})
        self._has_masses = any(".mass" in key and key.startswith("system") for key in moves)

        size = np.nanmedian(np.abs(outside_walls(setting.potential)))
        self._rounding = ROUNDING * (setting.rate + float(size))
        self.step = self._chosen_step()
        self._sides = [self._at(sign * self.step) for sign in (-1, 1)]
        self._check_smooth()
        self._check_conserved()
        setting.check_internal(key, self.terms)
        self.turns_on_a_field = (
            order == 1 and "system.magnetic_field" in moves and not middle.system.magnetic_field
        )
        with np.errstate(all="ignore"):
            self.peaks = list(
                narrow_peaks(self.as_given, middle.terms, setting, self._rounding / self.step**order)
            )
        shifts = [self._shifted(*side) for side in self._sides]
        if order == 1 and self._is_odd():  # so that its average is zero, with no need to sample that
            self._vanishes = True
        elif self._has_masses or any(own.values for own in shifts):
            self._poles = list(self._moving_poles(self._sides[1][0]))
            self.shifts, self.cusps = shifts, self._moving_cusps()

    def terms(self, points: Array) -> Array:
        return np.zeros((1, points.shape[1])) if self._vanishes else self.as_given(points)

    def as_given(self, points: Array) -> Array:
        below, above = (self._potential(*side, points) for side in self._sides)
        slope = (above - below) / (2 * self.step)
        if self.order == 1:
            return slope[None]
        middle = self._potential(self._middle, np.eye(len(points)), points)
        return np.array([slope, (above + below - 2 * middle) / (2 * self.step**2)])

    def softened(self, points: Array, time_step: float, interval: float) -> Array:
        terms = self.terms(points)
        for coordinate, distance, motion in self._poles:
            scaling = distance.rows @ np.linalg.pinv(coordinate.matrix(len(points))[0])
            terms[0] -= distance.inner_force(points, scaling @ motion, interval)
        return terms

    def offset(self, shift: float, labels: Mapping[str, Any]) -> float:
        of_spins = (shift - self._setting.orbital_shift(labels)) / (self._middle.system.magnetic_field or 1.0)
        systems = self._sides[0][0].system, self._middle.system, self._sides[1][0].system
        shifts = [
            of_spins * (own.magnetic_field or 0.0)
            - magnetism_of(own).rate * labels.get("angular_momentum_z", 0)
            for own in systems
        ]
        return float(
            np.dot(shifts, (-0.5, 0, 0.5) if self.order == 1 else (1, -2, 1)) / self.step**self.order
        )

    def _at(self, by: float) -> tuple[Hamiltonian, Array]:
        """Return the Hamiltonian at another value, and the (K, K) stretch from the walkers' coordinates."""
        frame = self._middle.frame
        settings = shifted(self._settings, self._moves, by)
        hamiltonian = Hamiltonian(settings, frame.placement, snaps=False, basin=self._middle.basin)
        if not self._has_masses:
            return hamiltonian, np.eye(frame.size)
        from scipy import linalg

        # Along a free axis only the internal motion counts, and the centre is left alone.
        translations = (
            np.arange(frame.size) % frame.dimensions
            == np.array(self._setting.problem.survey.free_axes)[:, None]
        )
        internal = linalg.null_space(translations * 1.0) if len(translations) else np.eye(frame.size)
        new, old = (internal.T / own.cartesian_masses @ internal for own in (hamiltonian.frame, frame))
        change = np.real(linalg.sqrtm(new @ np.linalg.inv(old))) - np.eye(len(old))
        return hamiltonian, np.eye(frame.size) + internal @ change @ internal.T

    def _potential(
        self, hamiltonian: Hamiltonian, stretch: Array, points: Array, walls: bool = False
    ) -> Array:
        values = (
            hamiltonian.exact(stretch @ points)
            if self._has_masses
            else hamiltonian.exact.without_surface(points)
        )
        return values if walls else outside_walls(values)

    def _is_odd(self) -> bool:
        setting = self._setting
        terms = np.nan_to_num(
            [self.terms(self._middle.frame.on_all(own) @ setting.cloud) for own in setting.reversals]
        )
        return bool(np.abs(terms.mean(axis=0)).mean() < self.precision * np.abs(terms).mean())

    def _chosen_step(self) -> float:
        """Return a step that changes the potential far more than rounding does, and yet in proportion."""
        numbers = dict(
            [
                *numbers_in(self._settings.parameters, "parameters"),
                *numbers_in(self._settings.system, "system"),
            ]
        )
        share, cloud = CHANGES[self.order - 1], self._setting.cloud
        sizes = [
            abs(numbers[key] / slope) for key, (slope, _) in self._moves.items() if slope and numbers[key]
        ]
        step, middle = (
            share * min(sizes, default=1.0),
            self._potential(self._middle, np.eye(len(cloud)), cloud),
        )
        if self._has_masses:
            self.precision = STRETCH**2
            return STRETCH * min(sizes, default=1.0)
        for _ in range(40):
            below, above = (self._potential(*self._at(sign * step), cloud) - middle for sign in (-1, 1))
            change, bend = (np.nanquantile(np.abs(own), 0.75) for own in (above, above + below))
            if change > 10 * share * self._setting.rate:
                step /= 8
            elif change < 1e-2 * share * self._setting.rate and bend < 1e-4 * change:
                step *= 8  # as for a field that is nearly zero
            else:
                break
        return step

    def _check_smooth(self) -> None:
        """Refuse to move a jump, or for the second order a kink, since W would be a delta function."""
        points = at_breaks(self._middle.exact.without_surface, self._setting.cloud, with_kinks=self.order > 1)
        if not points.size:
            return
        middle = self._potential(self._middle, np.eye(len(points)), points, walls=True)
        wide, narrow = (
            np.abs(
                sum(self._potential(*self._at(sign * step), points, walls=True) - middle for sign in (-1, 1))
            )
            for step in (self.step, self.step / 4)
        )
        is_clear = wide > 1e-2 * CHANGES[self.order - 1] ** self.order * self._setting.rate + 1e-12 * np.abs(
            middle
        )
        if (is_clear & (wide < (2, 8)[self.order - 1] * narrow)).any():  # a smooth one gives 16, and a kink 4
            raise InputError(
                f"{self.key}: this moves a wall, a step or a kink of the potential, or a mass beside one, "
                "so the derivative is no average over the state. Take it from `mbda scan`."
            )

    def _check_conserved(self) -> None:
        """Refuse a second order that would pass through states which the walk gets wrong or leaves out."""
        if self.order == 1:
            return
        setting, frame = self._setting, self._middle.frame
        noise = self._rounding / self.step
        keeps = partial(is_invariant, lambda points: self.as_given(points)[0], setting.cloud, noise=noise)
        if not keeps(setting.exchanges):
            raise InputError(f"{self.key}: this tells like particles apart. Put the parameter on them all.")
        if magnetism_of(self._middle.system).rate and not keeps(
            [frame.on_all(turn(frame.dimensions, (0, 1)))]
        ):
            raise InputError(
                f"{self.key}: this mixes values of L_z, which a magnetic field must conserve. Take the first "
                "order alone, or remove the field."
            )

    def _moving_poles(self, hamiltonian: Hamiltonian) -> Iterator[MovingPole]:
        frame = self._middle.frame
        for before, after in _matched(self._middle, hamiltonian):
            motion = (after.matrix(frame.size)[1] - before.matrix(frame.size)[1])[:, 0] / self.step
            distance = Distance.of(before, self._middle, self._setting.cloud)
            if distance.charge and motion.any():
                yield MovingPole(before, distance, motion)

    def _moving_cusps(self) -> list[Expr]:
        """Return the change of r (v . r) as each pole moves, for v towards fixed charges and towards others.

        A cusp in U is twice too sharp for the odd part of psi. Moved, that leaves 1 / r in the residual.
        """
        frame, pairs, terms = self._middle.frame, self._middle.coulomb_pairs, defaultdict(list)
        for before, pole, motion in self._poles:
            whose = before.particles(frame.dimensions)
            for other in pairs if len(motion) == frame.dimensions else ():
                if (
                    whose <= (theirs := other.coordinate.particles(frame.dimensions))
                    and other.coordinate != before
                ):
                    r, v = (
                        np.array(list(map(frame.expression, own))) for own in (before.forms, other.separation)
                    )
                    v = v * (other.coupling * (1 if min(whose) == min(theirs) else -1))
                    size, reach = length(r), pole.scale**2
                    change = total(r * motion) * total(r * v) / size + size * total(v * motion)
                    terms[len(theirs)].append(change / (reach + size**2) / length([*v, number(reach**0.5)]))
        return [own for own in map(total, terms.values()) if own != ZERO]

    def _shifted(self, hamiltonian: Hamiltonian, stretch: Array) -> Shifted:
        """Return what makes a function's cusps follow the poles of another Hamiltonian."""
        frame, cloud = self._middle.frame, self._setting.cloud
        squares, exponent, values = dict[Expr, Expr](), ZERO, dict[str, float]()
        for n, (before, after) in enumerate(_matched(self._middle, hamiltonian)):
            old, new = Distance.of(before, self._middle, cloud), Distance.of(after, hamiltonian, cloud)
            names = [f"shift {n} {axis}" for axis in range(len(before.forms))]
            vector = [frame.expression(form) for form in before.forms]
            offsets = (after.matrix(frame.size)[1] - before.matrix(frame.size)[1])[:, 0]
            if old.charge and offsets.any():
                squares[squared(vector)] = squared(
                    own + symbol(name) for own, name in zip(vector, names, strict=True)
                )
                values |= dict(zip(names, offsets.tolist(), strict=True))
            cusp = new.cusp * (new.volume / old.volume) ** (1 / len(vector))
            if not math.isclose(cusp, old.cusp, rel_tol=1e-8):
                exponent, values[f"cusp {n}"] = exponent + symbol(f"cusp {n}") * old.rising, cusp - old.cusp
            if not math.isclose(new.power, old.power, rel_tol=1e-8):
                exponent, values[f"power {n}"] = (
                    exponent + symbol(f"power {n}") * old.logarithm,
                    new.power - old.power,
                )
        potential: Field = hamiltonian.exact if self._has_masses else replace(hamiltonian.exact, frame=frame)
        return Shifted(potential, stretch, squares, exponent, values)


def _matched(before: Hamiltonian, after: Hamiltonian) -> Iterator[tuple[Coordinate, Coordinate]]:
    """Yield each distance in one Hamiltonian, with the nearest of its kind in the other."""
    size, charged = before.frame.size, [pair.coordinate for pair in before.coulomb_pairs]
    for own in dict.fromkeys([*charged, *before.terms]):
        rows, offsets = own.matrix(size)
        among = [pair.coordinate for pair in after.coulomb_pairs] if own in charged else after.terms
        alike = [other for other in among if np.array_equal(other.matrix(size)[0], rows)]
        if own.radial and alike:
            yield own, min(alike, key=lambda other: float(np.abs(other.matrix(size)[1] - offsets).sum()))
