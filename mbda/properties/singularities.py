"""Where an operator is infinite, and the factors Q for which the kinetic energy of Q psi cancels that.

An estimator with such a factor has a finite variance (Assaraf and Caffarel).
"""

import math
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr, apply, symbol, total
from mbda.model.coordinate import Coordinate
from mbda.model.frame import Frame
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.splitting import S
from mbda.wavefunction.scaling import saturating

NEAR = 1e-4  # of a distance's scale, at which a pole is measured
REFLECTED = 0.6  # of it, within which the odd part of a function is taken out


class Distance(NamedTuple):
    """The length rho of d linear forms, which are scaled to diffuse as one particle of unit mass does."""

    frame: Frame
    rows: Array  # (d, K)
    offsets: Array  # (d, 1)
    volume: float  # of a cell in these forms, over that in the plain ones
    charge: float  # the coefficient of 1 / rho in the potential
    power: float  # of rho, as which psi begins. A pole of 1 / rho^2 in the potential makes it other than 0.
    scale: float  # over which the state changes

    @classmethod
    def of(cls, coordinate: Coordinate, hamiltonian: Hamiltonian, cloud: Array) -> "Distance":
        frame = hamiltonian.frame
        rows, offsets = coordinate.matrix(frame.size)
        scaling = np.linalg.inv(np.linalg.cholesky(rows / frame.cartesian_masses @ rows.T))
        volume = float(np.linalg.det(scaling))
        shapes = [
            hamiltonian.shape_of(own) for own in hamiltonian.coulomb_pairs if own.coordinate == coordinate
        ]
        shape = total(shapes) + hamiltonian.terms.get(coordinate, ZERO)
        plain = cls(frame, scaling @ rows, scaling @ offsets, volume, 0.0, 0.0, 1.0)
        plain = plain._replace(scale=math.exp(np.log(plain.lengths(cloud)).mean()))
        charge, barrier = plain.poles(shape, hamiltonian) if coordinate.radial else (0.0, 0.0)
        order = len(rows) / 2 - 1
        power = max(order**2 + 2 * barrier, 0.0) ** 0.5 - order if barrier else 0.0
        return plain._replace(charge=charge, power=power, scale=1 / max(1 / plain.scale, abs(charge)))

    @property
    def cusp(self) -> float:
        """The slope of log psi at zero."""
        return 2 * self.charge / max(len(self.rows) - 1 + 2 * self.power, 1)

    @property
    def squared(self) -> Expr:
        names = self.frame.names
        forms = zip(self.rows.tolist(), self.offsets[:, 0].tolist(), strict=True)
        return total(
            (total(c * symbol(q) for c, q in zip(row, names, strict=True)) + at) ** 2 for row, at in forms
        )

    @property
    def rising(self) -> Expr:
        """A bounded function that begins as rho."""
        return self.scale * saturating(apply("length", self.squared + 1e-200), self.scale)

    @property
    def logarithm(self) -> Expr:
        """A function that begins as log rho, and fades."""
        return apply("log", self.squared / (self.squared + self.scale**2)) / 2

    def lengths(self, points: Array) -> Array:
        return np.linalg.norm(self.rows @ points + self.offsets, axis=0)

    def poles(self, shape: Expr, hamiltonian: Hamiltonian) -> tuple[float, float]:
        """Return the coefficients of 1 / rho and 1 / rho^2 in a shape, or zeros if it has no such pole."""
        rho = NEAR * self.scale * np.outer([1.0, 2.0, 3.0], [1.0, 0.1])
        known = {**hamiltonian.assembly.values, S.name: rho / self.volume ** (1 / len(self.rows))}
        with np.errstate(all="ignore"):
            values = (evaluate([shape], known)[0] + 0 * rho) * rho**2
            second, first, _ = np.linalg.inv(np.vander([1.0, 2.0, 3.0], increasing=True)) @ values
            # A true pole is the same at both scales, as a logarithm or rounding is not.
            each = (own[0] * (abs(own[1] / own[0] - 1) < 1e-2) for own in (first / rho[0], second))
            first, second = np.nan_to_num(list(each), posinf=0.0, neginf=0.0).tolist()
        return first, second

    def cancelling(self, delta: float, first: float, second: float) -> Expr:
        """Return Q for a delta function of the scaled forms, and for poles of the first and second order."""
        d, squared = len(self.rows), self.squared
        if d == 1:
            return delta * self.rising
        logarithm = self.logarithm
        if self.power > 0:  # so that there is no contact
            logs = 2 * second / (d - 2 + 2 * self.power)
            return logs * logarithm + 2 * (first - logs * self.cusp) / (d - 1 + 2 * self.power) * self.rising
        if d == 2:
            return delta / math.pi * logarithm + 2 * (first - delta * self.cusp / math.pi) * self.rising
        green = apply("inverse_length", squared) - apply("inverse_length", squared + self.scale**2)
        logs = 2 * second - delta * self.charge / math.pi  # each pole that is cancelled leaves a weaker one
        return -delta / (2 * math.pi) * green + logs * logarithm + (first - logs * self.cusp) * self.rising

    @property
    def reflected_factor(self) -> Expr:
        """The part of a delta function's Q in space that acts on the odd part of psi, within `reach`."""
        return apply("inverse_length", self.squared) * (1 - self.squared / self.reach**2) ** 4 / (4 * math.pi)

    @property
    def reach(self) -> float:
        return REFLECTED * self.scale

    def reflected(self, points: Array) -> Array:
        """Return (K, n) points with these forms reversed. That leaves the kinetic energy as it is."""
        return points - 2 * (self.rows / self.frame.cartesian_masses).T @ (self.rows @ points + self.offsets)

    def inner_force(self, points: Array, motion: Array, interval: float) -> Array:
        """Return what to take from the slope of the pole in a (d,) `motion` of the forms, at (K, n) points.

        Half an interval of the rest makes just the jump that a moving cusp has. More would bias the
        narrow part of a residual, and alike at any step.
        """
        vectors, lengths = self.rows @ points + self.offsets, self.lengths(points)
        core = interval * (len(self.rows) - 1) / 4
        return -self.charge * (motion @ vectors) / lengths * np.maximum(lengths**-2 - 1 / core, 0)

    def smeared_delta(self, points: Array, time_step: float) -> Array:
        """Return a Gaussian that has nearly the delta function's average over a density with this cusp."""
        d, variance = len(self.rows), min(time_step, self.scale**2)
        mean = math.sqrt(2 * variance) * math.gamma((d + 1) / 2) / math.gamma(d / 2)
        exponent = -(self.lengths(points) ** 2) / (2 * variance) - 2 * self.cusp * mean
        return np.exp(exponent) / (2 * math.pi * variance) ** (d / 2)
