"""The rotational constants of a geometry, about its own principal axes."""

import math
from collections.abc import Sequence

from mbda.formula.angles import atan2
from mbda.formula.graph import ZERO, Expr, apply, total


def rotational_constants(masses: Sequence[float], positions: Sequence[Sequence[Expr]]) -> list[Expr]:
    """Return 1 / (2 I) for the three moments of inertia, the largest constant first."""
    bodies, axes = list(zip(masses, positions, strict=True)), range(3)
    centre = [total(mass / sum(masses) * x[a] for mass, x in bodies) for a in axes]
    gyration = [
        [total(mass * ((x[a] - centre[a]) * (x[b] - centre[b])) for mass, x in bodies) for b in axes]
        for a in axes
    ]
    # The eigenvalues of a symmetric matrix of order 3, from the angle in its characteristic cubic.
    mean = total(gyration[a][a] for a in axes) / 3
    g = [[gyration[a][b] - mean * float(a == b) for b in axes] for a in axes]
    spread = (total(g[a][b] ** 2 for a in axes for b in axes) / 6) ** 0.5
    determinant = total(g[0][a] * (g[1][a - 2] * g[2][a - 1] - g[1][a - 1] * g[2][a - 2]) for a in axes)
    cosine = determinant / (2 * spread**3)
    angle = atan2(apply("max", 1 - cosine**2, ZERO) ** 0.5, cosine) / 3
    return [0.25 / (mean - spread * apply("cos", angle - 2 * math.pi * n / 3)) for n in axes]
