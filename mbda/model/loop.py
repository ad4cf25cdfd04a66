"""Many terms of one shape. The shape is compiled once, and evaluated in a loop over the terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, symbol, total
from mbda.formula.reference import Values
from mbda.model.coordinate import CONSTANT, Form
from mbda.model.frame import previous


def component(axis: int) -> str:
    """Return the name of one part of the vector in which a shape is written."""
    return f"component {axis}"


COMPONENTS = [component(axis) for axis in range(3)]  # as many as a loop can have
_BATCH = 30_000  # values at a time, to stay in the cache


@dataclass(frozen=True)
class Loop:
    """A sum of terms of one shape, each taken at its own vector.

    Component c of term t is offsets[t, c] plus the sum of factors[t, c] * q[places[t, c]].
    """

    shape: Expr
    places: Array
    factors: Array
    offsets: Array
    constants: Mapping[str, Array]  # one value to a term

    @classmethod
    def over(cls, shape: Expr, vectors: Sequence[Sequence[Form]], constants: Mapping[str, Array]) -> "Loop":
        """Build the loop with one term for each of `vectors`. Each of the `constants` is (terms,)."""
        parts = [[[part for part in form if part[0] != CONSTANT] for form in forms] for forms in vectors]
        width = max(len(form) for forms in parts for form in forms)
        padded = np.array([[form + [(0, 0.0)] * (width - len(form)) for form in forms] for forms in parts])
        offsets = np.array([[dict(form).get(CONSTANT, 0.0) for form in forms] for forms in vectors])
        return cls(shape, padded[..., 0].astype(np.int64), padded[..., 1].copy(), offsets, constants)

    def __len__(self) -> int:
        return len(self.places)

    def __call__(self, points: Array, values: Values, before: Array | None = None) -> Array:
        """Return the (n,) sums at (K, n) points, which were at (K, n) `before` on the previous step."""
        sums, stride = np.empty(points.shape[1]), max(16, _BATCH // len(self))
        for batch in (slice(start, start + stride) for start in range(0, len(sums), stride)):
            known = dict(zip(COMPONENTS, self.vectors(points[:, batch].copy()), strict=False))
            if before is not None:
                known |= zip(map(previous, COMPONENTS), self.vectors(before[:, batch]), strict=False)
            with np.errstate(all="ignore"):
                sums[batch] = self._terms(known, values).sum(axis=0)
        return sums

    def slope(self, point: Array, values: Values, step: float) -> Array:
        """Return the (K,) gradient at a (K,) point, by central differences in each term's components."""
        count = self.places.shape[1]
        nudges = step * np.hstack([np.eye(count), -np.eye(count)])[:, None]
        terms = self._terms(
            dict(zip(COMPONENTS, self.vectors(point[:, None]) + nudges, strict=False)), values
        )
        slopes = (terms[:, :count] - terms[:, count:]) / (2 * step)
        return np.bincount(self.places.ravel(), (slopes[..., None] * self.factors).ravel(), len(point))

    def vectors(self, points: Array) -> Array:
        """Return the (components, terms, n) vectors at (K, n) points."""
        vectors = self.offsets.T[..., None] + np.zeros(points.shape[1])
        for places, factors in zip(self.places.T, self.factors.T, strict=True):
            part = points.take(places, axis=0)
            part *= factors[..., None]
            vectors += part
        return vectors

    def components(self, term: int, names: Sequence[str]) -> dict[str, Expr]:
        """Return one term's components, now and at the previous step, in the coordinates `names`."""
        found = {}
        for axis, offset in enumerate(self.offsets[term].tolist()):
            parts = list(
                zip(self.places[term, axis].tolist(), self.factors[term, axis].tolist(), strict=True)
            )
            for moment in (str, previous):
                found[moment(component(axis))] = offset + total(
                    c * symbol(moment(names[k])) for k, c in parts
                )
        return found

    def _terms(self, vectors: dict[str, Array], values: Values) -> Array:
        own = {name: column[:, None] for name, column in self.constants.items()}
        return evaluate([self.shape], {**values, **own, **vectors})[0]
