"""A function that is given at some points, with cubics between them. Beyond its ends it keeps the end values.

The slope at each point comes from its nearest neighbours, and is limited as by Dougherty, Edelman and Hyman
(1989). A global spline would ring from a steep wall all the way into the well.
"""

from functools import cached_property
from hashlib import sha256

import numpy as np

from mbda.arrays import Array
from mbda.formula.spline import COLUMNS, Spline

NEIGHBOURS = 7  # points that give a slope
MOST_FEATURES = 12

# A formula refers to a curve by a number that follows from its points, so that it is the same in every run.
_by_number: dict[int, "Curve"] = {}


class Curve:
    """A piecewise cubic with (n,) values `y` and `slopes` at the (n,) rising points `x`."""

    def __init__(self, x: Array, y: Array, slopes: Array) -> None:
        self.x, self.y, self._slopes = x, y, slopes
        widths, secants = np.diff(x), np.diff(y) / np.diff(x)
        self._squares = (3 * secants - 2 * slopes[:-1] - slopes[1:]) / widths
        self._cubes = (slopes[:-1] + slopes[1:] - 2 * secants) / widths**2
        pieces = np.zeros((len(x) - 1, COLUMNS))
        pieces[:, :7] = np.transpose(
            [x[:-1], x[:-1], 0 * widths, y[:-1], slopes[:-1], self._squares, self._cubes]
        )
        ends = np.zeros((2, COLUMNS))
        ends[:, 0], ends[:, 1], ends[:, 3] = (-np.inf, x[-1]), x[[0, -1]], y[[0, -1]]
        quartiles = np.quantile(x, [0.25, 0.5, 0.75])
        self.spline = Spline.of(np.vstack([ends[0], pieces, ends[1]]), quartiles[1], float(np.ptp(quartiles)))
        self.number = int.from_bytes(sha256(self.spline.numbers.tobytes()).digest()[:6], "little")
        _by_number.setdefault(self.number, self)

    @classmethod
    def through(cls, x: Array, y: Array) -> "Curve":
        """Return the curve through (n,) points, whose `x` must rise."""
        return numbered(cls(x, y, _limited(x, y, _local_slopes(x, y))).number)

    @cached_property
    def features(self) -> list[float]:
        """The ends of the curve, and the points at which it bends most sharply."""
        bends = np.pad(np.abs(np.diff(np.diff(self.y) / np.diff(self.x))) / (self.x[2:] - self.x[:-2]), 2)
        left, middle, right = bends[:-2], bends[1:-1], bends[2:]
        peaks = np.flatnonzero((middle > 1.001 * left) & (middle >= right))
        sharpest = peaks[np.argsort(-middle[peaks], kind="stable")[:MOST_FEATURES]]
        return np.unique(self.x[[0, *sharpest, -1]]).tolist()

    @cached_property
    def coarsened(self) -> "Curve":
        """The curve through every other point and both ends, with about 16 times the error."""
        kept = np.unique(np.append(np.arange(0, len(self.x), 2), len(self.x) - 1))
        return Curve.through(self.x[kept], self.y[kept])

    @cached_property
    def continued(self) -> "Curve":
        """A guess at what lies beyond the ends: each keeps its slope, which dies away if it was doing so."""
        x, y, slopes = self.x, self.y, self._slopes
        for end, inner, side in ((0, 1, -1), (-1, -2, 1)):
            width, reach = abs(x[end] - x[inner]), np.ptp(self.x)
            steps = side * np.geomspace(width / 4, 1e4 * reach, 60)
            slope, before = slopes[end], slopes[inner]
            rate = np.log(before / slope) / width if slope and before / slope > 1.000001 else 0.0
            rise = side * -np.expm1(-rate * np.abs(steps)) / rate if rate else steps
            more = np.array([x[end] + steps, y[end] + slope * rise, slope * np.exp(-rate * np.abs(steps))])
            x, y, slopes = np.hstack([[x, y, slopes], more] if end else [more[:, ::-1], [x, y, slopes]])
        return numbered(Curve(x, y, slopes).number)


def numbered(number: float) -> Curve:
    """Return the curve to which a formula refers by this number."""
    return _by_number[int(number)]


def spline_of(number: Array) -> Spline:
    return numbered(float(number)).spline


def _local_slopes(x: Array, y: Array) -> Array:
    """Return the slope at each point of the polynomial through its nearest points."""
    count, own = min(NEIGHBOURS, len(x)), np.arange(len(x))
    near = np.clip(own - count // 2, 0, len(x) - count) + np.arange(count)[:, None]
    others = near.T[own[:, None] != near.T].reshape(len(x), -1).T
    gaps, slopes = x[others] - x, np.zeros(len(x))
    for j, gap in enumerate(gaps):
        rest = np.delete(gaps, j, axis=0)
        slopes += (y[others[j]] - y) / gap * np.prod(rest / (rest - gap), axis=0)
    return slopes


def _limited(x: Array, y: Array, slopes: Array) -> Array:
    """Limit the slopes so that no cubic overshoots monotonic points. A smooth extremum stays round."""
    if len(x) < 3:
        return slopes
    widths = np.diff(x)
    secants = np.diff(y) / widths
    bends = np.diff(secants) / (widths[:-1] + widths[1:])  # of the parabola about each inner point
    before, after = np.append(secants[0], secants), np.append(secants, secants[-1])
    central = before + np.pad(bends * widths[:-1], 1)
    most = 3 * np.minimum(np.minimum(np.abs(before), np.abs(after)), np.abs(central))
    here, lefts, rights = np.pad(bends, 1), np.pad(bends, (2, 0)), np.pad(bends, (0, 2))
    sides = (
        (before + lefts * np.append(0, widths), lefts, 1),
        (after - rights * np.append(widths, 0), rights, -1),
    )
    for one_sided, bend, sense in sides:
        agree = (central * one_sided > 0) & (here * bend > 0) & (sense * central * here > 0)
        most = np.where(agree, np.maximum(most, 1.5 * np.minimum(np.abs(central), np.abs(one_sided))), most)
    # At an extremum that bends the same way as its neighbours, the points themselves turn round.
    turns = (before * after <= 0) & (here * lefts > 0) & (here * rights > 0)
    within = (slopes - before) * (slopes - after) <= 0
    return np.where(turns & within, slopes, np.sign(central) * np.clip(np.sign(central) * slopes, 0, most))
