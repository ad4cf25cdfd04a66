"""The shape of the Rytova-Keldysh interaction, from two series. Struve's function itself is slow."""

from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev

from mbda.arrays import Array

JOIN = 4.0  # of the series in x and that in 1/x


def keldysh(x: Array) -> Array:
    """Return pi/2 [H0(x) - Y0(x)]."""
    from scipy.special import y0

    (struve, tail), near, far = _series(), np.minimum(x, JOIN), np.maximum(x, JOIN)
    return np.where(x < JOIN, np.pi / 2 * (struve(near) - y0(near)), tail(1 / far) / far)


@cache
def _series() -> tuple[Chebyshev, Chebyshev]:
    """Return H0(x) up to the join, and beyond it x times the whole shape, as a function of 1/x."""
    from scipy.special import roots_laguerre, struve

    # H0 - Y0 loses its digits at large x, but its Laplace integral does not.
    nodes, weights = roots_laguerre(80)
    return (
        Chebyshev.interpolate(lambda x: struve(0, x), 18, [0, JOIN]),
        Chebyshev.interpolate(lambda y: 1 / np.hypot(1, np.outer(y, nodes)) @ weights, 26, [0, 1 / JOIN]),
    )
