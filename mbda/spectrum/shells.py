"""What an estimator does near the zero of each distance, where few samples go or none.

A fit can cancel a pole wherever it has points, and leave all of it further in. So that is measured apart.
"""

from collections.abc import Sequence

import numpy as np

from mbda.arrays import Array
from mbda.properties.singularities import Distance
from mbda.spectrum.response import Responses
from mbda.spectrum.ritz import Points

WIDTH = 4.0  # of a shell, as a factor on the distance
SHELLS = 5  # within the first. Deeper, a moving cusp would be within one step of s.
FEWEST = 20  # samples in a shell, that measure it
GROWING = 1.3  # of the variance, into the last shell. In space 1 / r gives a quarter, and 1 / r^2 gives 4.
NEGLIGIBLE = 1e-2  # of a property, in the spread that the innermost shell gives its estimator


def inner_shells(responses: Responses, distances: Sequence[Distance], points: Points) -> Array:
    """Return each shell's share of psi^2, and its parts of the mean and the variance of each estimator.

    They are (perturbations, wanted, distances, SHELLS, 3), from points of an outer shell that are moved in.
    """
    wanted, weights = responses.own.shape[1], np.exp(-points.log_density)
    norms, last = responses(points.places)[0, 0, :wanted] ** 2 @ weights, [own[-1] for own in responses.slots]
    found = np.zeros((len(last), wanted, len(distances), SHELLS, 3))
    for d, distance in enumerate(distances):
        lengths = distance.lengths(points.places)
        scale = float(np.quantile(lengths, 0.3))
        outer = points.part(np.flatnonzero((lengths > scale / WIDTH**0.5) & (lengths < scale * WIDTH**0.5)))
        both = np.hstack([outer.places, distance.reflected(outer.places)])  # so that odd terms cancel
        for n in range(SHELLS if both.size else 0):
            share = WIDTH ** -(n + 1)
            series = np.nan_to_num(responses(both + (distance.reflected(both) - both) * (1 - share) / 2))[
                :, :, :wanted
            ]
            values, residuals = series[0, 0], series[last, 1]
            volumes = np.tile(np.exp(-outer.log_density), 2) / 2 * share ** len(distance.rows)
            for k, terms in enumerate((values**2, values * residuals, residuals**2)):
                found[:, :, d, n, k] = terms @ volumes / norms
    return found


def unseen_part(shells: Array, samples: int) -> float:
    """Return the error from the (distances, SHELLS, 3) shells that so many samples hardly enter."""
    shares, means, variances = np.moveaxis(shells, -1, 0)
    return float(np.minimum(means**2, variances / samples)[shares * samples < FEWEST].sum() ** 0.5)


def has_pole(shells: Array, variance: float, value: float) -> bool:
    """Return whether the variance grows from shell to shell, and matters."""
    inner, outer = shells[:, -1, 2], shells[:, -2, 2]
    return bool(((inner > GROWING * outer) & (inner > max(variance, (NEGLIGIBLE * value) ** 2))).any())
