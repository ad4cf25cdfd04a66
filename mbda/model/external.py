"""A potential given as a Python function. Only the Python interface can supply one."""

from collections.abc import Callable
from hashlib import sha256
from typing import Any

import numpy as np

from mbda.errors import InputError
from mbda.formula.operations import OPERATIONS, WALL

_kept_alive: list[Any] = []  # an address is good only while its compiled function exists


def compile_potential(function: Callable[..., float], particles: int, dimensions: int) -> int:
    """The address of machine code that calls `function` on an array of shape (particles, dimensions)."""
    import numba

    try:
        inner = function if numba.extending.is_jitted(function) else numba.njit(function, error_model="numpy")

        def potential(pointer: Any) -> float:
            try:
                value = inner(numba.carray(pointer, (particles, dimensions)))
                return WALL if value == np.inf else value
            except Exception:
                return np.nan  # which stops the run and reports the place

        compiled = numba.cfunc(numba.float64(numba.types.CPointer(numba.float64)))(potential)
    except (numba.core.errors.NumbaError, TypeError) as error:
        raise InputError(
            f"system.potential: Numba cannot compile this function. It must take one array of shape "
            f"({particles}, {dimensions}) and return a number.\n{error}"
        ) from None
    _kept_alive.append(compiled)
    return compiled.address


def identity(address: float, coordinates: int) -> str:
    """Text that stands for the function in a stored config, and changes if its values do."""
    points = np.random.default_rng(0).normal(size=(coordinates, 64)) * np.geomspace(0.1, 100, 64)
    values = OPERATIONS["external"](np.asarray(address), *points)
    return (
        f"<Python function {sha256(' '.join(f'{value:.9e}' for value in values).encode()).hexdigest()[:12]}>"
    )
