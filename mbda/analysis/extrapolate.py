"""The energy at zero time step, from a ladder of runs."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mbda.arrays import Array

POOR_FIT = 0.01  # the p-value below which a fit is rejected


class Fit(NamedTuple):
    """A fit of the energy to a constant plus powers of the time step."""

    energy: float
    error: float
    orders: list[float]
    coefficients: list[float]  # of dt to each order
    chi_squared: float
    degrees_of_freedom: int
    p_value: float

    def at(self, steps: Array) -> Array:
        """Return the (n,) fitted energies at (n,) time steps."""
        return self.energy + steps[:, None] ** np.array(self.orders) @ np.array(self.coefficients)


def fit_powers(steps: Array, energies: Array, errors: Array, orders: list[float]) -> Fit:
    """Fit (n,) energies to a constant plus powers of the (n,) steps, by weighted least squares.

    Scatter beyond the error bars widens the error; too little never narrows it.
    """
    errors = np.maximum(errors, 1e-14 * np.abs(energies).max() + 1e-100)
    powers, offset = np.array([0, *orders]), energies[0]
    design = (steps[:, None] / steps.max()) ** powers / errors[:, None]
    inverse = np.linalg.pinv(design)
    solution = inverse @ ((energies - offset) / errors)
    chi_squared = float(np.sum((design @ solution - (energies - offset) / errors) ** 2))
    freedom = len(steps) - len(powers)
    error = float(np.linalg.norm(inverse[0])) * math.sqrt(max(1, chi_squared / freedom) if freedom else 1)
    p_value = float(special.chdtrc(freedom, chi_squared)) if freedom else math.nan
    coefficients = (solution / steps.max() ** powers)[1:].tolist()
    return Fit(float(offset + solution[0]), error, orders, coefficients, chi_squared, freedom, p_value)


class Orders(NamedTuple):
    """The powers of dt that a potential and an action allow."""

    leading: tuple[float, ...]  # any of these, the likeliest first
    spacing: float  # from one power to the next
    both: bool = False  # the next power is known to matter
    levels_off: float = 0.0  # a step below which the energy stops following them


def extrapolate(steps: Array, energies: Array, errors: Array, orders: Orders) -> Fit:
    """Fit a leading order, and the next one too if the data demand it and can still test it.

    Where the data cannot tell several leading orders apart, the error covers the limits of all.
    """

    def fits(second: bool) -> list[Fit]:
        powers = ([first, first + orders.spacing][: 1 + second] for first in orders.leading)
        return [fit_powers(steps, energies, errors, some) for some in powers]

    found = fits(orders.both and len(steps) > 2)
    if len(steps) > 3 and max(fit.p_value for fit in found) < 5 * POOR_FIT:
        found = fits(True)
    least = min(fit.chi_squared for fit in found)
    best = next(fit for fit in found if fit.chi_squared <= least + 1)
    plausible = [fit for fit in found if fit.chi_squared <= least + 4]
    error = max(math.hypot(fit.error, (fit.energy - best.energy) / 2) for fit in plausible)
    unknown = float(best.at(np.array([orders.levels_off]))[0]) - best.energy
    return best._replace(error=math.hypot(error, unknown))


def refitted(steps: Array, energies: Array, errors: Array) -> Fit:
    """Fit whichever half-integer order the data support, for data that reject the expected orders."""
    return extrapolate(steps, energies, errors, Orders((2, 1.5, 1, 0.5), 0.5))


def observed_order(steps: Array, energies: Array, errors: Array) -> tuple[float, float] | None:
    """Return the best single power of dt and its error, or None if the data cannot tell."""
    if len(steps) < 3:
        return None

    def misfit(order: float) -> float:
        return fit_powers(steps, energies, errors, [order]).chi_squared

    best = optimize.minimize_scalar(misfit, bounds=(0.2, 5), method="bounded")
    curvature = (misfit(best.x + 0.01) + misfit(best.x - 0.01) - 2 * best.fun) / 0.01**2
    return (float(best.x), math.sqrt(2 / curvature)) if curvature > 8 and 0.25 < best.x < 4.9 else None
