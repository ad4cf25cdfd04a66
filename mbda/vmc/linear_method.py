"""A step for the parameters of a trial function: the linear method, damped, with the variance mixed in.

The quantity lowered is 2 E + t var(E_L), for a measurement every t of imaginary time. Up to a constant, that
is the variance of the mixed estimator itself: the local energy's correlations add up to twice E's excess.
"""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array

LARGEST_CHANGE = 0.5  # of psi in one step, as a squared norm
MOST_IN_DOUBLE = 100  # parameters. A function with more is limited by its samples, and not by rounding.


class Moments(NamedTuple):
    """Sums over samples of the products of X = (psi, its derivatives) and Y = (H - E) X."""

    xx: Array
    xy: Array
    yy: Array

    @classmethod
    def of(cls, x: Array, y: Array, size: Array, unit: float) -> "Moments":
        """Sum over samples of (1 + parameters, n) `x` and `y`, times a `size`. Energies are near `unit`."""
        count = len(x)
        both = np.empty((2 * count, len(size)), np.float32 if count > MOST_IN_DOUBLE else np.float64)
        np.multiply(x, size, out=both[:count], casting="same_kind")
        np.multiply(y, size / unit, out=both[count:], casting="same_kind")
        (xx, xy), (_, yy) = (np.hsplit(half, 2) for half in np.vsplit(both @ both.T, 2))
        return cls(*(np.multiply(m, unit**power, dtype=float) for power, m in enumerate((xx, xy, yy))))

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(self, other, strict=True)))

    def across_psi(self) -> "Moments":
        """Return the moments of psi normalised, and of the parts of its derivatives orthogonal to it."""
        norm, across = self.xx[0, 0], np.eye(len(self.xx))
        across[1:, 0] = -self.xx[0, 1:] / norm
        return Moments(*(across @ matrix @ across.T / norm for matrix in self))


class LinearMethod:
    """The objective to second order in a change of the parameters: its `slope` and `curvature`."""

    def __init__(self, moments: Moments, interval: float, ridge: float) -> None:
        xx, xy, yy = moments.across_psi()
        objective = 2 * (xy - xy[0, 0] * xx) + interval * yy
        self.slope, self._overlap = objective[1:, 0], xx[1:, 1:]
        # Damping must also hold back the changes that these samples cannot see.
        sizes = np.diag(self._overlap)
        self._metric = self._overlap + np.diag(1e-3 * sizes + 1e-4 * np.median(sizes))
        self.curvature = objective[1:, 1:] + np.diag(ridge + 1e-11 * np.abs(np.diag(objective)[1:]))

    def regularise(self, shapes: Array, offsets: Array) -> None:
        """Add the sum of squares of (n,) `offsets` to the objective.

        `shapes` are their (m, n) derivatives in the first m parameters.
        """
        own = len(shapes)
        self.curvature[:own, :own] += shapes @ shapes.T
        self.slope[:own] += shapes @ offsets

    def step(self, damping: float, lowest: Array, highest: Array) -> tuple[Array, float]:
        """Return a step within the (parameters,) bounds, and the damping that it needed."""
        for _ in range(60):
            matrix = self.curvature + damping * self._metric
            if _is_positive(matrix):
                step = bounded_solution(matrix, -self.slope, lowest, highest)
                if step @ self._overlap @ step < LARGEST_CHANGE:
                    return step, damping
            damping *= 2
        return 0 * self.slope, damping


def bounded_solution(matrix: Array, target: Array, lowest: Array, highest: Array) -> Array:
    """Solve matrix x = target, or come as near as the bounds on x allow, in the metric of the matrix."""
    solution = np.linalg.solve(matrix, target)
    if ((lowest <= solution) & (solution <= highest)).all():
        return solution
    from scipy.optimize import lsq_linear  # which is slow to import

    # Few parameters have a bound, and the rest follow those linearly. So only the few go to the solver.
    bounded, free = np.isfinite(lowest), np.isinf(lowest)
    moves = np.eye(len(target))[:, bounded]
    moves[free] = -np.linalg.solve(matrix[np.ix_(free, free)], matrix[np.ix_(free, bounded)])
    weights, axes = np.linalg.eigh(moves.T @ (matrix + matrix.T) @ moves)
    root = np.sqrt(np.abs(weights / weights.max()))[:, None] * axes.T
    limits = (lowest - solution)[bounded], (highest - solution)[bounded]
    return np.clip(
        solution + moves @ lsq_linear(root, np.zeros(len(root)), limits, "bvls").x, lowest, highest
    )


def independent_axes(overlap: Array) -> Array:
    """Return, as columns, orthonormal sums of the terms of size 1 that have this (m, m) `overlap`.

    Where terms nearly repeat each other there is only noise, so those directions are left out.
    """
    norms, axes = np.linalg.eigh(overlap)
    return axes[:, norms > 1e-3] / np.sqrt(norms[norms > 1e-3])


def _is_positive(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix + matrix.T)
    except np.linalg.LinAlgError:
        return False
    return True
