"""The energy at zero time step, from a ladder of runs."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mbda.arrays import Array

POOR_FIT = 0.01  # the p-value below which a fit is rejected


class Fit(NamedTuple):
    energy: float
    error: float
    orders: list[float]
    coefficients: list[float]  # of dt to each order
    chi_squared: float
    degrees_of_freedom: int
    p_value: float

    def at(self, steps: Array) -> Array:
        return self.energy + steps[:, None] ** np.array(self.orders) @ np.array(self.coefficients)


def fit_powers(steps: Array, energies: Array, errors: Array, orders: list[float]) -> Fit:
    """Weighted least squares. Scatter beyond the error bars widens the error; too little never narrows it."""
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


def orders_of(action: str, charges: bool) -> tuple[float, float]:
    """The first two powers of dt in an action's error. The cusp at a charge brings half powers."""
    first = 1 if action == "semiclassical" else 2
    return first, first + (0.5 if charges else first)


def extrapolate(steps: Array, energies: Array, errors: Array, order: float, next_order: float) -> Fit:
    """Fit the action's leading order, and the next one too if the data demand it and can still test it."""
    fit = fit_powers(steps, energies, errors, [order])
    if fit.p_value < 5 * POOR_FIT and len(steps) > 3:
        return fit_powers(steps, energies, errors, [order, next_order])
    return fit


def observed_order(steps: Array, energies: Array, errors: Array) -> tuple[float, float] | None:
    """The best single power of dt and its error, if the data are able to tell."""
    if len(steps) < 3:
        return None

    def misfit(order: float) -> float:
        return fit_powers(steps, energies, errors, [order]).chi_squared

    best = optimize.minimize_scalar(misfit, bounds=(0.2, 5), method="bounded")
    curvature = (misfit(best.x + 0.01) + misfit(best.x - 0.01) - 2 * best.fun) / 0.01**2
    return (float(best.x), math.sqrt(2 / curvature)) if curvature > 8 and 0.25 < best.x < 4.9 else None
