"""A potential given as a Python function. Only the Python interface can supply one."""

import ctypes
from collections.abc import Callable
from hashlib import sha256
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.errors import InputError
from mbda.formula.operations import WALL
from mbda.formula.reference import Reference

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)  # double potential(double *coordinates)


class CompiledPotential(Reference):
    """Machine code that calls `function` on an array of shape (particles, dimensions)."""

    def __init__(self, function: Callable[..., float], particles: int, dimensions: int) -> None:
        self._compiled, self._coordinates = _compile(function, particles, dimensions), particles * dimensions
        self.address = self._compiled.address

    def __call__(self, points: Array) -> Array:
        """Return the (...) values at (..., coordinates) points."""
        function, points = _SIGNATURE(self.address), np.ascontiguousarray(points, dtype=float)
        first, stride = points.ctypes.data, points.itemsize * self._coordinates
        values = [function(point) for point in range(first, first + points.nbytes, stride)]
        return np.reshape(values, points.shape[:-1])

    @property
    def fingerprint(self) -> str:
        """Text that stands for the function in a stored config, and changes if its values do."""
        points = np.random.default_rng(0).normal(size=(self._coordinates, 64)) * np.geomspace(0.1, 100, 64)
        digits = " ".join(f"{value:.9e}" for value in self(points.T))
        return f"<Python function {sha256(digits.encode()).hexdigest()[:12]}>"


def _compile(function: Callable[..., float], particles: int, dimensions: int) -> Any:
    import numba

    try:
        inner = function if numba.extending.is_jitted(function) else numba.njit(function, error_model="numpy")

        def potential(pointer: Any) -> float:
            try:
                value = inner(numba.carray(pointer, (particles, dimensions)))
                return WALL if value == np.inf else value
            except Exception:
                return np.nan  # which stops the run and reports the place

        return numba.cfunc(numba.float64(numba.types.CPointer(numba.float64)))(potential)
    except (numba.core.errors.NumbaError, TypeError) as error:
        raise InputError(
            f"system.potential: Numba cannot compile this function. It must take one array of shape "
            f"({particles}, {dimensions}) and return a number.\n{error}"
        ) from None
