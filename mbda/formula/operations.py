"""What each operation of the expression graph means, stated in NumPy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.formula.curve import spline_of
from mbda.formula.keldysh import keldysh
from mbda.formula.spline import entry, interpolated, piece
from mbda.formula.table import tabulated

# What wall() is worth. Every weight treats it as infinite, yet it makes no NaN when multiplied by zero.
WALL = 1e100
OPAQUE = 1e50  # anything higher is a wall, however it was scaled


# Importing scipy.special for this would add a fifth to the start-up of every Coulomb system.
_erf = np.vectorize(math.erf, otypes=[float])


def soft_coulomb(r_squared: Array, core: Array) -> Array:
    """Return erf(r/core)/r."""
    r = np.maximum(np.sqrt(r_squared), 1e-100)
    return _erf(r / core) / r


def _called(potential: Callable[[Array], Array], *coordinates: Array) -> Array:
    """Call a potential from the user's Python code, which takes (..., coordinates) points."""
    return potential(np.stack(np.broadcast_arrays(*coordinates), axis=-1))


HIDDEN = ("external", "batched")  # operations whose formula cannot be read

# Work is counted in additions and never by the clock, which would spoil reproducibility.
NOMINAL_SPEED = 1e10  # a second
# The cost in additions, of the operations for which it is far from 1.
COSTS = {"tabulated": 50, "interpolated": 90, "external": 300, "batched": 300, "keldysh": 40, "power": 25}

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "square": np.square,
    "reciprocal": np.reciprocal,
    "power": np.power,
    "sqrt": np.sqrt,
    "length": np.sqrt,  # of a sum of squares, so that squaring undoes it
    "inverse_length": lambda x: 1 / np.sqrt(x),
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "erf": _erf,
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "abs": np.abs,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "wall": lambda x: np.heaviside(x, 0) * WALL,
    "behind": lambda wall, rest: np.where(wall > OPAQUE, wall, wall + rest),  # a sum; a wall hides a NaN
    "tabulated": tabulated,
    "piece": piece,
    "entry": entry,
    "curve": spline_of,
    "interpolated": interpolated,
    "keldysh": keldysh,
    "soft_coulomb": soft_coulomb,
    "delta": lambda x: x * np.nan,  # in an observable. It has no value at a point.
    "external": _called,
    "batched": _called,
}
