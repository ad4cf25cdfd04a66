"""What every property is: a derivative of the energy of H + s W_1 + s^2 W_2, at s = 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.errors import InputError
from mbda.formula.graph import ZERO, Expr
from mbda.formula.operations import OPAQUE
from mbda.model.coordinate import Coordinate
from mbda.model.field import Field
from mbda.model.magnetic import magnetism_of
from mbda.problem import Problem
from mbda.properties.singularities import Distance

NEGLIGIBLE = 1e-5  # of an operator that comes from differences


class Setting(NamedTuple):
    """What all the perturbations of a system share. Its coordinates are Cartesian."""

    problem: Problem
    exchanges: Sequence[Array]  # (K, K) matrices, that generate those of identical particles
    reversals: Sequence[Array]  # (d, d) matrices that keep the Hamiltonian
    cloud: Array  # (K, n) points, roughly where the lowest state is
    potential: Array  # (n,) at those points, less any surface
    rate: float  # a typical gap

    def check_internal(self, key: str, operator: Callable[[Array], Array]) -> None:
        """Refuse an operator that depends on where a free system is."""
        frame, here = self.problem.frame, np.nan_to_num(operator(self.cloud))
        for axis in self.problem.survey.free_axes:
            shift = self.cloud.std() * (np.arange(frame.size) % frame.dimensions == axis)[:, None]
            if (
                np.abs(np.nan_to_num(operator(self.cloud + shift)) - here).mean()
                > NEGLIGIBLE * np.abs(here).mean()
            ):
                raise InputError(
                    f"{key}: depends on the centre of mass, which is free and has no average. Write it "
                    "in distances between the particles, such as r12."
                )

    def orbital_shift(self, labels: Mapping[str, Any]) -> float:
        """Return the part of a level's energy that is linear in a magnetic field, and not from spins."""
        return -magnetism_of(self.problem.settings.system).rate * labels.get("angular_momentum_z", 0)


class Shifted(NamedTuple):
    """The Hamiltonian at one small value of s, and how a function must change to keep its cusps there."""

    potential: Field  # whose frame has the masses
    stretch: Array  # (K, K), from the coordinates in which the masses are unchanged
    squares: Mapping[Expr, Expr]  # of distances, with what takes their place
    exponent: Expr  # that is added to log psi
    values: Mapping[str, float]  # of the names in those


class Perturbation(ABC):
    """One property's W. The walkers carry its `order` derivatives of their amplitudes."""

    key: str
    order = 1
    energy_share = 0.0  # of a level's energy, that the property also has
    precision = 1e-9  # relative, beyond which its differences are not good
    peaks: Sequence[Array] = ()  # (K, 1) points on features so narrow that samples may miss them
    turns_on_a_field = False  # which splits every multiplet

    # A part of the first-order function that is known: psi times a `factor` which cancels W's singularities.
    factor: Expr = ZERO
    contacts: Sequence[tuple[Distance, float]] = ()  # delta functions, and their strengths
    distances: Sequence[Coordinate] = ()  # its own, at whose zeros it may be singular
    may_reflect = False  # whether psi is smooth enough to be reflected through a contact
    # Or, where cusps move or masses change, the Hamiltonians at s = -step and +step.
    shifts: Sequence[Shifted] = ()
    step = 0.0
    cusps: Sequence[Expr] = ()  # factors for further members of the response's basis, where a pole moves

    @property
    def is_singular(self) -> bool:
        """Whether W has a pole or a delta function."""
        return self.factor != ZERO or any(own.values for own in self.shifts)

    @abstractmethod
    def terms(self, points: Array) -> Array:
        """Return the (order, n) values of W at (K, n) points, without any delta function."""

    def as_given(self, points: Array) -> Array:
        """Return values of W as it was before any averaging, from which its symmetries can be told."""
        return self.terms(points)

    def smeared(self, points: Array, time_step: float) -> Array:
        """Return them with each delta function spread over the length of a step."""
        terms = self.terms(points)
        for distance, strength in self.contacts:
            terms[0] += strength * distance.smeared_delta(points, time_step)
        return terms

    def softened(self, points: Array, time_step: float, interval: float) -> Array:
        """Return them as they feed the tangents, once in each `interval`."""
        return self.smeared(points, time_step)

    def offset(self, shift: float, labels: Mapping[str, Any]) -> float:
        """Return what a magnetic field adds for one member of a multiplet, given its `shift` in energy."""
        return 0.0


def is_invariant(
    operator: Callable[[Array], Array], points: Array, symmetries: Iterable[Array], noise: float = 0.0
) -> bool:
    """Return whether (K, K) symmetries keep each row of an operator's values, judged at (K, n) points."""
    values = np.nan_to_num(operator(points))
    changes = (np.abs(np.nan_to_num(operator(own @ points)) - values).mean(axis=-1) for own in symmetries)
    return all(np.all(own <= NEGLIGIBLE * np.abs(values).mean(axis=-1) + noise) for own in changes)


def outside_walls(values: Array) -> Array:
    """Return a potential's values, with zeros behind a hard wall, where the state is zero."""
    return np.where(np.abs(values) > OPAQUE, 0.0, values)
