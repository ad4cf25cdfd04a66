"""One axis of a grid that is fine near each well and coarse far from all.

A function is a sine series in s, which runs evenly from 0 to 1 as x(s) crosses the box. So errors fall
exponentially with the number of points, for a smooth potential.
"""

import math

import numpy as np

from mbda.arrays import Array

EVEN_WITHIN = 3.5  # standard deviations from a minimum; beyond them the spacing grows with the distance
FINE = 16  # samples of the map between two points


class Axis:
    """The (n,) `points` between two `ends`, a `spacing` apart in the `widths` of minima at `centres`.

    A function's heights are its values there, times the root of each point's `lengths`.
    """

    def __init__(
        self,
        centres: Array,
        widths: Array,
        ends: tuple[float, float],
        spacing: float,
        most: int,
        mirrored: bool,
    ) -> None:
        from scipy.ndimage import gaussian_filter1d

        def gaps(x: Array) -> Array:
            return np.hypot(widths, (x[:, None] - centres) / EVEN_WITHIN).min(axis=1) * spacing

        around = centres + widths * np.sinh(np.linspace(-12, 12, 97))[:, None]
        x = np.unique(np.clip(np.append(around, np.linspace(*ends, 200)), *ends))
        counts = np.append(0, np.cumsum(np.diff(x) / gaps((x[1:] + x[:-1]) / 2)))
        self.size = size = 2 * min(math.ceil(counts[-1] / 2), most // 2)

        # Any smooth map will do, so long as its slope is exactly that of its values.
        self._s = s = np.linspace(0, 1, FINE * (size + 1) + 1)
        logs = np.log(gaps(np.interp(s * counts[-1], counts, x)))
        slopes = np.exp(
            gaussian_filter1d((logs + logs[::-1]) / 2 if mirrored else logs, 1.5 * FINE, mode="nearest")
        )
        steps = (slopes[1:] + slopes[:-1]) / 2 - np.diff(np.gradient(slopes)) / 12
        scale = (ends[1] - ends[0]) / steps.sum()
        self._x, self._slopes = ends[0] + scale * np.append(0, np.cumsum(steps)), slopes * scale / s[1]
        self.points, self.lengths = self._x[FINE:-1:FINE], self._slopes[FINE:-1:FINE] / (size + 1)
        self._waves = np.pi * np.arange(1, size + 1)
        self._to_series = (
            np.sin(np.outer(self._waves, s[FINE:-1:FINE])) * (2 / (size + 1)) / self.lengths**0.5
        )

    def kinetic(self, mass: float) -> Array:
        """Return the (n, n) matrix of the kinetic energy, between heights."""
        some = slice(FINE // 4, None, FINE // 2)
        slopes = (np.cos(np.outer(self._s[some], self._waves)) * self._waves) @ self._to_series
        return slopes.T / self._slopes[some] @ slopes / (2 * mass * len(slopes))

    def sectors(self, parity: int) -> Array:
        """Return an (n, any) orthonormal basis of the even or odd heights, or of all for a parity of 0."""
        everything = np.eye(self.size)
        return (
            (everything + parity * everything[::-1])[:, : self.size // 2] / 2**0.5 if parity else everything
        )

    def knots(self, heights: Array, each: int) -> tuple[Array, Array, Array]:
        """Return (m,) places, `each` to a spacing, and the values and slopes there of (n,) heights."""
        some = slice(FINE, -FINE + 1, FINE // each)
        phases, series = np.outer(self._s[some], self._waves), self._to_series @ heights
        slopes = (np.cos(phases) * self._waves) @ series / self._slopes[some]
        return self._x[some], np.sin(phases) @ series, slopes
