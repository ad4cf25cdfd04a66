"""The average of an operator O over a state, which is the derivative of its energy in H + s O."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.operators import Operator
from mbda.errors import InputError
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr, paired_total, total
from mbda.model.coordinate import CONSTANT, Coordinate
from mbda.model.hamiltonian import Hamiltonian, coordinate_of
from mbda.model.splitting import S, has_wall
from mbda.properties.perturbation import MOST_DISTANCES, Perturbation, Setting, outside_walls
from mbda.properties.singularities import Distance

MOST_EQUIVALENTS = 720
PROBES = 512


class Average(Perturbation):
    """An observable, averaged over the symmetries that the state has."""

    def __init__(self, key: str, operator: Operator, setting: Setting) -> None:
        self.key, self._setting = key, setting
        self._hamiltonian = hamiltonian = setting.problem.hamiltonian
        frame, shares = (
            hamiltonian.frame,
            {name: self._number(own) for name, own in operator.energies.items()},
        )
        self.energy_share = shares.get("kinetic", 0.0)  # since the kinetic energy is E - V
        self._potential_share = shares.get("potential", 0.0) - self.energy_share
        self._potential = self._without_field().exact if self._potential_share else None

        self._local = hamiltonian.field(frame.resolved(operator.local))
        self.contacts = [
            self._contact(argument, self._number(own)) for argument, own in operator.contacts.items()
        ]
        self._check_free_axes()
        self.may_reflect = not has_wall(hamiltonian.exact.written_out().expression)
        terms, images = hamiltonian.terms_of(operator.local)[0], self._equivalents()
        poles, self.distances = self._poles(terms), [own for own, _ in self.contacts]
        self.distances += [Distance.of(own, hamiltonian, setting.cloud) for own in terms if own.radial][
            :MOST_DISTANCES
        ]
        own = paired_total([frame.transformed(self._local.expression, matrix) for matrix in images])
        self._local = hamiltonian.field(own / len(images))
        self.contacts = [
            (distance._replace(rows=distance.rows @ matrix), strength / len(images))
            for matrix in images
            for distance, strength in self.contacts
        ]
        self.factor = paired_total(
            [
                *(distance.cancelling(strength, 0.0, 0.0) for distance, strength in self.contacts),
                *(frame.transformed(poles, matrix) / len(images) for matrix in images),
                self._potential_share * self._poles(self._singular_terms()) if self._potential else ZERO,
            ]
        )

    def terms(self, points: Array) -> Array:
        potential = outside_walls(self._potential(points)) if self._potential else 0.0
        return (self._local(points) + self._potential_share * potential)[None]

    def offset(self, shift: float, labels: Mapping[str, Any]) -> float:
        return self.energy_share * self._setting.orbital_shift(labels)

    def _number(self, formula: Expr) -> float:
        return float(evaluate([formula], self._hamiltonian.assembly.values)[0])

    def _without_field(self) -> Hamiltonian:
        """Return the Hamiltonian less a magnetic field's terms, which belong to the kinetic energy."""
        settings, placement = self._setting.problem.settings, self._hamiltonian.frame.placement
        if not settings.system.magnetic_field:
            return self._hamiltonian
        return Hamiltonian(settings.updated({"system.magnetic_field": None}), placement)

    def _singular_terms(self) -> dict[Coordinate, Expr]:
        terms = dict(self._hamiltonian.terms)
        for pair in self._hamiltonian.coulomb_pairs:
            terms[pair.coordinate] = terms.get(pair.coordinate, ZERO) + self._hamiltonian.shape_of(pair)
        return terms

    def _poles(self, terms: Mapping[Coordinate, Expr]) -> Expr:
        """Return the factor that cancels any 1 / r or 1 / r^2 in some terms."""
        distances = (
            (Distance.of(own, self._hamiltonian, self._setting.cloud), shape)
            for own, shape in terms.items()
            if own.radial
        )
        return total(own.cancelling(0.0, *own.poles(shape, self._hamiltonian)) for own, shape in distances)

    def _contact(self, argument: Expr, strength: float) -> tuple[Distance, float]:
        """Return the distance in a delta function, and its strength as one of that distance's own forms."""
        hamiltonian, frame = self._hamiltonian, self._hamiltonian.frame
        shapes, rest = hamiltonian.terms_of(argument)
        if argument.name.startswith("r") and argument.name in frame.variables and frame.dimensions > 1:
            shapes, rest = {coordinate_of(frame.vector(argument.name)): S}, ZERO  # whatever the masses
        if len(shapes) == 1 and hamiltonian.field(frame.resolved(rest)).is_constant:
            ((coordinate, shape),) = shapes.items()
            places = np.abs(coordinate.value(self._setting.cloud)).max() * np.array(
                [2.0, 3.0, 1.0, 0.1, -0.3, -2.0]
            )
            places = places[: 4 if coordinate.radial else None]
            values = evaluate([shape + rest], {**hamiltonian.assembly.values, S.name: places})[0]
            slope = float((values[1] - values[0]) / (places[1] - places[0]))
            root = float(places[0] - values[0] / slope) if slope else np.nan
            is_linear = np.allclose(
                np.abs(values), np.abs(slope * (places - root)), rtol=1e-9, atol=1e-9 * abs(values[0])
            )
            if (
                is_linear
                and not (coordinate.radial and abs(root) > 1e-9 * places[0])
                and len(coordinate.forms) <= 3
            ):
                if not coordinate.radial:
                    coordinate = Coordinate(((*coordinate.forms[0], (CONSTANT, -root)),))
                distance = Distance.of(coordinate, hamiltonian, self._setting.cloud)
                return distance, strength * distance.volume / abs(slope) ** len(coordinate.forms)
        raise InputError(
            f"{self.key}: delta takes a distance, as in delta(r12), or one linear coordinate, as in "
            "delta(x1 - 0.5). For a density at other places, use output.densities."
        )

    def _fingerprint(self, matrix: Array, shift: Array | float = 0.0) -> Array:
        """Return values of the operator after a symmetry, near and far, which tell it from any other."""
        points = matrix @ (self._setting.cloud[:, :PROBES] * np.geomspace(0.3, 8, PROBES)) + shift
        bumps = (strength / (1 + own.lengths(points) / own.scale) for own, strength in self.contacts)
        return np.nan_to_num(self._local(points) + sum(bumps))

    def _equivalents(self) -> list[Array]:
        """Return one (K, K) symmetry for each distinct operator that they make of this one."""
        setting, found = self._setting, [np.eye(len(self._setting.cloud))]
        generators = [*setting.exchanges, *map(setting.on_all, setting.reversals)]
        prints = self._fingerprint(found[0])[None]
        for matrix in (own @ generator for own in found for generator in generators):
            own = self._fingerprint(matrix)
            if not np.isclose(prints, own, rtol=1e-9, atol=1e-12 * np.median(np.abs(own))).all(axis=1).any():
                found.append(matrix)
                prints = np.vstack([prints, own])
            if len(found) > MOST_EQUIVALENTS:
                raise InputError(
                    f"{self.key}: exchanging like particles makes over {MOST_EQUIVALENTS} different formulas "
                    "of it, which is the limit. Name fewer particles in it."
                )
        return found

    def _check_free_axes(self) -> None:
        frame, size = self._hamiltonian.frame, self._setting.cloud.std()
        for axis in self._setting.problem.survey.free_axes:
            shift = size * (np.arange(frame.size) % frame.dimensions == axis)[:, None]
            here, there = (self._fingerprint(np.eye(frame.size), own) for own in (0.0, shift))
            if not np.allclose(here, there, rtol=1e-6, atol=1e-9 * np.abs(here).max()):
                raise InputError(
                    f"{self.key}: depends on the centre of mass, which is free and has no average. Write it "
                    "in distances between the particles, such as r12."
                )
