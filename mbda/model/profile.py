"""A term along its own coordinate, on a mesh that resolves its every feature."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr
from mbda.formula.landmarks import landmarks_on_line
from mbda.formula.operations import WALL
from mbda.formula.reference import Value, Values
from mbda.model.splitting import S

# In dt V. A feature this weak has a first-order effect only, which the plain weight gets right.
ROUGH = 1e-3
_SIXTH_DIFFERENCE = np.array([-1, 6, -15, 20, -15, 6, -1]) / 20  # the middle, less the curve through the rest

Interval = tuple[float, float]


class Pole(NamedTuple):
    """A place at which a term diverges, as the distance to the power of minus `order`."""

    place: float
    strength: float  # V times the squared distance, very close by
    order: float


class Profile:
    """A term as a function of its coordinate s, or of |s| if it is `folded`.

    The `unit` is that of the system's `Region`.
    """

    def __init__(self, shape: Expr, values: Values, mass: float, folded: bool, unit: float = 1.0) -> None:
        self.shape, self.values, self.mass, self.folded = shape, values, mass, folded
        self.unit = unit
        places = landmarks_on_line(shape, S.name, values, unit)
        self.landmarks, self.finest = self._merged(places[places >= 0] if folded else places)

    def __call__(self, points: Array) -> Array:
        known: dict[str, Array | Value] = {**self.values, S.name: np.abs(points) if self.folded else points}
        return np.clip(evaluate([self.shape], known)[0] + 0 * points, -WALL, WALL)

    def folded_over(self) -> "Profile":
        return Profile(self.shape, self.values, self.mass, True, self.unit)

    @cached_property
    def marks(self) -> Array:
        """Points at which no feature goes unseen."""
        offsets = self.finest[:, None] * np.geomspace(1e-2, 1e14, 300)
        marks = np.unique([self.landmarks[:, None] + side * offsets for side in (-1, 1)])
        return marks[marks > 0] if self.folded else marks

    def rough_places(self, time_step: float, visited: Array) -> Array:
        """Return where the term has structure at or below the step, within reach of `visited` values."""
        stride = (time_step / self.mass) ** 0.5
        reach = 100 * np.ptp(visited) + 1000 * stride
        points = np.append(self.marks, np.linspace(visited.min(), visited.max(), 500))
        points = points[np.abs(points - np.median(visited)) < reach]
        level = np.quantile(np.nan_to_num(self(visited), nan=WALL), 0.3)

        def action(offsets: Array) -> Array:
            return np.minimum(time_step * (self(points + stride * offsets[:, None]) - level), 1e6)

        with np.errstate(all="ignore"):
            # A ripple can fall in step with one stencil, but not with both.
            stencils = [action(spacing * np.arange(-3, 4)) for spacing in (1, 0.382)]
            residual = np.fmax(
                *(np.abs(_SIXTH_DIFFERENCE @ a) - 1e-11 * np.abs(a).min(axis=0) for a in stencils)
            )
            residual -= 1e-11 * time_step * abs(level)
            # Walkers get no further than a step or so into a region where one step costs them much.
            nearby = np.fmin.reduce(action(np.outer([-1, 1], [1e-9, 1e-6, 1e-3, 0.03, 0.3, 1]).ravel()))
            return np.sort(points[np.minimum(residual, 1) * np.exp(-8 * np.maximum(nearby, 0)) > ROUGH])

    def poles(self) -> list[Pole]:
        """Return the places where the term grows about as fast as one over the distance, or faster."""
        poles = []
        for place in self.landmarks.tolist():
            near = max(1e-14 * self.unit, 1e-11 * abs(place))
            for side in (1,) if self.folded and place == 0 else (-1, 1):
                inner, outer = self(place + side * near * np.array([1, 100]))
                if abs(inner) == WALL > abs(outer) or (inner * outer > 0 and inner / outer > 100**0.9):
                    poles.append(Pole(place, inner * near**2, np.log(abs(inner / outer)) / np.log(100)))
        return poles

    def mesh(
        self, low: float, high: float, windows: Sequence[Interval], stride: float, grading: float
    ) -> Array:
        """Return nodes from `low` to `high`, with cells that stay small in the `windows`.

        Cells grow as `grading` times their distance from a landmark.
        """
        inside = (self.landmarks >= low) & (self.landmarks <= high)
        landmarks, finest = self.landmarks[inside], np.clip(self.finest[inside], 1e-7 * stride, stride)
        nodes = [np.array([low])]
        for start, end in pairwise(np.unique([low, *landmarks, high])):
            offsets = np.geomspace(1e-9 * stride, end - start, 400)
            spans = [np.linspace(*window, 200) for window in windows]
            guide = np.unique(
                np.concatenate([[start, end], start + offsets, end - offsets, *spans]).clip(start, end)
            )
            distance = np.min(np.abs(guide - landmarks[:, None]) + finest[:, None], axis=0, initial=np.inf)
            beyond = np.min([np.maximum(np.maximum(a - guide, guide - b), 0) for a, b in windows], axis=0)
            size = (
                grading
                * np.minimum(distance, 5 * stride + beyond)
                * (1 + np.minimum(beyond / (100 * stride), 8))
            )
            cells = np.append(0, np.cumsum(np.diff(guide) * 2 / (size[1:] + size[:-1])))
            nodes.append(np.interp(np.linspace(0, cells[-1], 4 + int(cells[-1]))[1:], cells, guide))
        return np.unique(np.concatenate(nodes))

    def _merged(self, places: Array) -> tuple[Array, Array]:
        """Return the landmarks, none inside another's flat surroundings, and the radius of each of those."""
        offsets = np.maximum(np.geomspace(1e-13, 1e12, 170) * self.unit, 1e-9 * np.abs(places)[:, None])
        left, right = (np.nan_to_num(self(places[:, None] + side * offsets), nan=WALL) for side in (-1, 1))
        jump = np.abs(left[:, :1] - right[:, :1])
        change = np.abs(np.diff(left)) + np.abs(np.diff(right)) + 1e-10 * jump
        felt = self.mass * offsets[:, :-1] ** 2 * change > 1e-12
        finest = offsets[np.arange(len(places)), np.where(felt.any(axis=1), felt.argmax(axis=1), -1)]
        kept: list[int] = []
        sharp = jump[:, 0] > 1e-4 * (
            np.abs(left[:, 0]) + np.abs(right[:, 0])
        )  # these must stay where they are
        for index in np.lexsort((finest, ~sharp, places != 0)).tolist():
            if sharp[index] or all(abs(places[index] - places[k]) > 1e-2 * finest[index] for k in kept):
                kept.append(index)
        kept.sort()
        return places[kept], finest[kept]
