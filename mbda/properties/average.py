"""The average of an operator O over a state, which is the derivative of its energy in H + s O."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.operators import Operator
from mbda.errors import InputError
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr, paired_total, total
from mbda.model.coordinate import CONSTANT, Coordinate, rounded
from mbda.model.hamiltonian import Hamiltonian, coordinate_of
from mbda.model.splitting import has_wall
from mbda.properties.breaks import narrow_peaks
from mbda.properties.perturbation import Perturbation, Setting, outside_walls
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
        self._given = self._local, self.contacts
        setting.check_internal(key, self.as_given)
        self.may_reflect = not has_wall(hamiltonian.exact.written_out().expression)
        terms, images = hamiltonian.terms_of(operator.local)[0], self._equivalents()
        poles = self._poles(terms)
        self.distances = [*self.distances, *(own for own in terms if own.radial)]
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
        shapes = [terms, hamiltonian.terms] if self._potential else [terms]
        with np.errstate(all="ignore"):
            self.peaks = [point for own in shapes for point in narrow_peaks(self.terms, own, setting)]

    def terms(self, points: Array) -> Array:
        potential = outside_walls(self._potential(points)) if self._potential else 0.0
        return (self._local(points) + self._potential_share * potential)[None]

    def as_given(self, points: Array) -> Array:
        local, contacts = self._given
        return (
            local(points)
            + sum(strength / (1 + own.lengths(points) / own.scale) for own, strength in contacts)
        )[None]

    def offset(self, shift: float, labels: Mapping[str, Any]) -> float:
        return self.energy_share * self._setting.orbital_shift(labels)

    def _number(self, formula: Expr) -> float:
        return float(evaluate([formula], self._hamiltonian.assembly.values)[0])

    def _without_field(self) -> Hamiltonian:
        """Return the Hamiltonian less a magnetic field's terms, which belong to the kinetic energy."""
        settings, placement = self._setting.problem.settings, self._hamiltonian.frame.placement
        if not settings.system.magnetic_field:
            return self._hamiltonian
        return Hamiltonian(
            settings.updated({"system.magnetic_field": None}), placement, basin=self._hamiltonian.basin
        )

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
        hamiltonian, frame, cloud = self._hamiltonian, self._hamiltonian.frame, self._setting.cloud
        field = hamiltonian.field(frame.resolved(argument))
        # A linear form, from its slopes at a point that lies well to one side; or else a distance.
        far, step = cloud[:, np.nan_to_num(np.abs(field(cloud))).argmax(), None], cloud.std() / 100
        slopes = (field(far + step * np.eye(frame.size)) - field(far)) / step
        form = [
            *((int(k), rounded(slopes[k])) for k in np.flatnonzero(slopes)),
            (CONSTANT, (field(far) - slopes @ far).item()),
        ]
        candidates = [
            Coordinate((tuple(form),)),
            *(own for own in hamiltonian.terms_of(argument)[0] if own.radial),
        ]
        if argument.name in frame.variables and argument.name.startswith("r") and frame.dimensions > 1:
            candidates = [coordinate_of(frame.vector(argument.name))]  # whatever the masses
        for own in candidates if np.isfinite(slopes).all() and slopes.any() else ():
            factors = np.abs(field(cloud) / own.value(cloud))
            if np.ptp(np.quantile(factors, [0.01, 0.99])) < 1e-6 * factors.mean() and len(own.forms) <= 3:
                distance = Distance.of(own, hamiltonian, cloud)
                self.distances = [*self.distances, *[own] * own.radial]
                return distance, strength * distance.volume / float(np.median(factors)) ** len(own.forms)
        raise InputError(
            f"{self.key}: delta takes a distance, as in delta(r12), or a linear formula, as in "
            "delta(x1 - 0.5). For a density at other places, use output.densities."
        )

    def _fingerprint(self, matrix: Array) -> Array:
        """Return values of the operator after a symmetry, near and far, which tell it from any other."""
        return np.nan_to_num(
            self.as_given(matrix @ (self._setting.cloud[:, :PROBES] * np.geomspace(0.3, 8, PROBES)))[0]
        )

    def _equivalents(self) -> list[Array]:
        """Return one (K, K) symmetry for each distinct operator that they make of this one."""
        setting, found = self._setting, [np.eye(len(self._setting.cloud))]
        generators = [*setting.exchanges, *map(setting.problem.frame.on_all, setting.reversals)]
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
