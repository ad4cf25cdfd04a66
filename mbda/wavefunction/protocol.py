"""What every trial wave function offers, whether typed, automatic, summed or symmetrised.

A function is written psi = A exp(U), so that a product of many small factors cannot underflow. It supplies
A, U and its parameters, and all derivatives follow from those. There are K coordinates and n points.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from mbda.arrays import Array
from mbda.formula.calculus import Derivatives, gradient
from mbda.formula.graph import ZERO, Expr, apply, number
from mbda.formula.reference import Values
from mbda.model.field import Field
from mbda.model.frame import Frame

Function = TypeVar("Function", bound="WaveFunction")


class Parameter(NamedTuple):
    """How the optimiser is to treat one of a function's values."""

    in_exponent: bool = False  # U depends on it, and A does not; otherwise A alone does
    positive: bool = False  # psi could not be normalised if it changed sign
    unit: float = 1.0  # a change in it that would matter
    nonlinear: bool = False  # psi may depend on it in any way, so a step changes it by half at most


class WaveFunction(ABC):
    """A real function psi = A exp(U) of a frame's coordinates."""

    frame: Frame
    values: Values  # of every name in its formulas, apart from the coordinates

    @property
    @abstractmethod
    def factor(self) -> Expr:
        """The factor A, which holds the nodes."""

    @property
    def exponent(self) -> Expr:
        """The exponent U."""
        return ZERO

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The values that may be optimised, with those of U first."""
        return {}

    @property
    def expression(self) -> Expr:
        return self.factor * apply("exp", self.exponent)

    @property
    def field(self) -> Field:
        return Field(self.frame, self.expression, self.values)

    def with_values(self: Function, values: Values) -> Function:
        """Return the same function with new values for some names. Its formulas are not built again."""
        other = copy.copy(self)
        vars(other)["values"] = {**self.values, **values}
        return other

    def kinetic(self) -> Expr:
        """Return T psi / exp(U), where T is the kinetic energy."""
        calculus = Derivatives({q: number(weight) for q, weight in self.frame.kinetic_weights.items()})
        factor, exponent = self.factor, self.exponent
        bends = calculus.laplacian(factor) + factor * calculus.laplacian(exponent)
        return bends + (2 * calculus.dot(factor, exponent) + factor * calculus.dot(exponent, exponent))

    def parameter_slopes(self) -> list[Expr]:
        """Return, for each parameter, the derivative of U or of A, whichever it is in."""
        in_exponent = [name for name, parameter in self.parameters.items() if parameter.in_exponent]
        in_factor = list(self.parameters)[len(in_exponent) :]
        return [*gradient(self.exponent, in_exponent), *gradient(self.factor, in_factor)]

    def __call__(self, points: Array) -> Array:
        """Return the (...) values at (K, ...) points in the frame's coordinates."""
        return self.field(points)

    def gradient(self, points: Array) -> Array:
        """Return the (K, n) derivatives at (K, n) points in the frame's coordinates."""
        slopes = gradient(self.expression, self.frame.names)
        return np.array([self.field.with_expression(slope)(points) for slope in slopes])
