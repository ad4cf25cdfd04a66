"""Distances whose reduced mass differs from axis to axis, and so pose no radial problem."""

import math

import numpy as np

from mbda.arrays import Array
from mbda.model.coordinate import Coordinate, rounded

CUSP_POWERS = (0, 0.5, 1)


def masses_along(coordinate: Coordinate, masses: Array) -> Array:
    """Return the (forms,) reduced masses of a coordinate, from (K,) Cartesian masses."""
    return np.array([Coordinate((form,)).mass(masses) for form in coordinate.forms])


def stretched(coordinate: Coordinate, masses: Array, power: float = 1.0) -> Coordinate:
    """Rescale the forms by their masses. At a `power` of 1 they diffuse equally fast, as tails require."""
    own = masses_along(coordinate, masses)
    if not (np.ptp(own) and power):
        return coordinate
    pairs = zip(coordinate.forms, ((own / own[0]) ** (power / 2)).tolist(), strict=True)
    return Coordinate(tuple(tuple((k, rounded(c * factor)) for k, c in form) for form, factor in pairs))


def pair_mass(masses: Array, coulomb: bool) -> float:
    """Return the one mass that gives two charges the Trotter error of their (dimensions,) `masses`.

    The match is to second order in their coupling. The error is a sum over wave vectors, each of which feels
    the mass of its own direction: as its root in three dimensions, as its logarithm in two, and linearly in
    1/m where the pole is screened.
    """
    if not np.ptp(masses):
        return float(masses[0])
    squares, weights = _directions(len(masses))
    mobility = squares @ (1 / masses)
    if coulomb and len(masses) == 2:
        return math.exp(-weights @ np.log(mobility))
    power = 0.5 if coulomb else 1.0
    return float(weights @ mobility**power) ** (-1 / power)


def cusp_masses(masses: Array) -> Array:
    """Return stand-ins for the mass in the cusps of the distances that `CUSP_POWERS` stretch.

    Together their kinetic energies cancel 1/r on average, and as nearly as they can in every direction.
    """
    squares, weights = _directions(len(masses))
    factors = (masses / masses[0]) ** np.array(CUSP_POWERS)[:, None]
    lengths = np.sqrt(factors @ squares.T)
    shapes = (factors @ (1 / masses))[:, None] / lengths - (factors**2 / masses) @ squares.T / lengths**3
    shapes /= len(masses) - 1
    slopes = np.linalg.lstsq((shapes * weights**0.5).T, weights**0.5, rcond=1e-3)[0]
    return slopes / (slopes @ shapes @ weights)


def _directions(dimensions: int) -> tuple[Array, Array]:
    """Return the (n, dimensions) squared components of directions, and their (n,) weights in an average."""
    turns = np.cos((np.arange(64) + 0.5) * np.pi / 128) ** 2
    heights, weights = np.polynomial.legendre.leggauss(48) if dimensions == 3 else (np.zeros(1), np.ones(1))
    rings = 1 - heights[:, None] ** 2
    squares = np.array([rings * turns, rings * (1 - turns), 1 - rings + 0 * turns])[:dimensions]
    return squares.reshape(dimensions, -1).T, np.repeat(weights / weights.sum() / len(turns), len(turns))
