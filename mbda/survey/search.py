"""The search for structure that the step cannot resolve and no pair action covers.

A ladder of time steps is blind to a feature far thinner than the step: all its rungs agree on the energy
without it. So the potential itself is probed, at every place where its formula could hide one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbda.action.pair_action import RoughTerm
from mbda.arrays import Array
from mbda.formula.graph import ZERO, ordered
from mbda.formula.landmarks import approach, triggers
from mbda.formula.operations import HIDDEN, WALL
from mbda.model.assembly import by_shape, summand
from mbda.model.field import Field
from mbda.model.hamiltonian import Hamiltonian
from mbda.survey.blind import meeting_points, suspect_points
from mbda.survey.scales import round_step

STRONG, FAINT = 0.3, 1e-3  # in dt V
MOST_TRIGGERS, STARTS, NEIGHBOURS = 40, 24, 10
MOST_HALVINGS = 5
MOST_WORK = 3e8  # operations


class Structure(NamedTuple):
    """What a step of one length makes of the potential. Places are as the user would write them."""

    thin: str = ""  # a feature that walkers step over
    wall: str = ""  # a jump that is too high for the step, but thick
    height: float = 0.0  # of the lowest such jump
    jagged: bool = False  # whether anything at all is abrupt on the scale of a step


class Search:
    """A search of the mixed part of the potential and of the `bare` terms, wherever a cloud could go.

    The `cloud` is (K, n), and the bare terms are rough ones that have no pair action.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, bare: Sequence[RoughTerm], whole: Field, cloud: Array
    ) -> None:
        assembly, frame = hamiltonian.assembly.copy(), hamiltonian.frame
        terms = [summand(term.bare.shape, member) for term in bare for member in term.members]
        terms += hamiltonian.mixed_summands
        self._field, self._whole = assembly.field(hamiltonian.mixed, terms), whole
        examples = [assembly.written_out(term) for alike in by_shape(terms).values() for term in alike[:3]]
        formula, values = sum(examples, hamiltonian.mixed), assembly.values

        self._ceiling = np.quantile(np.nan_to_num(whole(cloud), nan=WALL), 0.5)
        lengths, starts = cloud.std(axis=1) + 1e-300, cloud[:, :STARTS]
        self._found: dict[float, Structure] = {}
        self.feet, self._blind = cloud[:, :0], cloud[:, :0]
        for trigger in triggers(formula, frame.names)[:MOST_TRIGGERS] if formula != ZERO else ():
            feet = approach(trigger, frame.names, values, starts, lengths)
            near = np.linalg.norm((feet - starts) / lengths[:, None], axis=0) < 6
            self.feet = np.hstack([self.feet, feet[:, near]])
        if any(node.op in HIDDEN for node in ordered([formula])):
            if hamiltonian.region.centre is None:
                self.feet = np.hstack([self.feet, meeting_points(hamiltonian, cloud)])
            self._blind = suspect_points(self._field, self.feet, cloud)

    def at(self, time_step: float) -> Structure:
        """Return the structure that a step of this length meets."""
        if time_step not in self._found:
            self._found[time_step] = self._probe(time_step)
        return self._found[time_step]

    def _probe(self, time_step: float) -> Structure:
        frame, random = self._field.frame, np.random.default_rng(13)
        stride = np.sqrt(time_step / frame.masses)[:, None]
        feet = np.hstack([self.feet, self._blind])
        if not feet.size:
            return Structure()
        closeness = np.repeat(10.0 ** -np.arange(0.5, 7, 0.75), feet.shape[1])
        points = np.tile(feet, 9) + stride * closeness * random.normal(size=(frame.size, len(closeness)))
        affordable = max(64, int(MOST_WORK / (4 * NEIGHBOURS * (self._field.price + frame.size))))
        points = points[:, random.permutation(points.shape[1])[:affordable]]
        steps = stride[:, None] * random.normal(size=(frame.size, NEIGHBOURS, 1))
        steps = np.concatenate([steps, -steps], axis=1)

        spike, bend, jump, abrupt = _roughness(self._field, time_step, points, steps)
        spike[self._is_a_mild_pole(points, steps[:, 0], spike > STRONG)] = 0

        def reached(candidates: Array) -> Array:
            """Return the indices of the candidates that walkers come within a step of."""
            some = np.flatnonzero(candidates)[: max(16, affordable * self._field.price // self._whole.price)]
            nearby = np.nan_to_num(self._whole(points[:, None, some] + steps), nan=WALL).min(axis=0)
            return some[time_step * (nearby - self._ceiling) < 1]

        jagged = reached(abrupt | (spike > STRONG))
        thin = jagged[spike[jagged] > STRONG]
        walls = jagged[(bend[jagged] > STRONG) & (jump[jagged] > STRONG) & (spike[jagged] < STRONG)]
        # The corner of a thick wall looks thin too, but only from a few of the points.
        thin = thin if len(thin) > len(walls) / 20 else thin[:0]
        return Structure(
            frame.describe(points[:, thin[np.argmax(spike[thin])]]) if thin.size else "",
            frame.describe(points[:, walls[0]]) if walls.size else "",
            float(np.quantile(jump[walls], 0.1)) / time_step if walls.size else 0.0,
            bool(jagged.size),
        )

    def _is_a_mild_pole(self, points: Array, step: Array, spiked: Array) -> Array:
        """Return which `spiked` points lie on a repulsion no worse than 1/r, in two or more dimensions.

        Such a pole spoils so few steps that a ladder of time steps measures it.
        """
        frame, feet = self._field.frame, self.feet
        if frame.dimensions == 1 or not (spiked.any() and feet.size):
            return np.zeros_like(spiked)
        with np.errstate(all="ignore"):
            inner, outer = self._field(feet + 1e-6 * step), self._field(feet + 1e-5 * step)
            mild = (outer > 0) & (inner > 1.05 * outer) & (inner < 12 * outer)
        gaps = [np.linalg.norm(feet - points[:, [i]], axis=0).argmin() for i in np.flatnonzero(spiked)]
        result = spiked.copy()
        result[spiked] = mild[gaps]
        return result


def _roughness(field: Field, time_step: float, points: Array, steps: Array) -> tuple[Array, ...]:
    """Return four (n,) measures of dt V about (K, n) points.

    They are how far it stands out from most of its neighbours, its second difference, its range, and whether
    that difference fails to shrink with the step, as a smooth function's would.
    """

    def action(places: Array) -> Array:
        return time_step * field(places).clip(-WALL, WALL)

    def second_difference(values: Array) -> Array:
        return np.median(np.abs(values[:NEIGHBOURS] + values[NEIGHBOURS:] - 2 * here), axis=0)

    with np.errstate(all="ignore"):
        here, around = action(points), action(points[:, None] + steps)
        low, high = np.quantile(around, [0.15, 0.85], axis=0)
        bend, close = second_difference(around), second_difference(action(points[:, None] + steps / 8))
        rounding = 1e-9 * np.abs(here)
        spike = np.maximum(here - high, low - here) - rounding
        return spike, bend, high - low, (close > bend / 3) & (bend > FAINT + rounding)


def resolving_step(search: Search, natural_step: float) -> float:
    """Return the natural step, or a shorter one if that lets walkers feel every thin feature."""
    steps = (round_step(natural_step / 2**halvings) for halvings in range(MOST_HALVINGS + 1))
    return next((step for step in steps if not search.at(2 * step).thin), natural_step)
