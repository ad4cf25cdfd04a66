"""How much the energy depends on what each table leaves open: beyond its ends, and between its rows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mbda.analysis.energy import EnergyAnalysis
from mbda.arrays import Array
from mbda.config.functions import curve_through
from mbda.config.settings import Tabulated
from mbda.dmc.simulation import Simulation
from mbda.dmc.slab import Slab
from mbda.dmc.walk import Walk
from mbda.estimators.estimator import Estimator, Tree
from mbda.formula.curve import Curve
from mbda.formula.graph import Expr, number
from mbda.formula.operations import OPAQUE
from mbda.model.field import Field
from mbda.problem import Problem

_DRAWING = 5
SUMS = 4  # for each table


class TableShift(NamedTuple):
    """The first-order shifts of the energy that one table leaves open."""

    name: str
    table: Tabulated
    share: float  # of the state that is beyond the ends
    beyond: float  # the shift, were the table to go on as it ends
    between: float  # and that from interpolating


class TableVariants:
    """The potential with each of its tables continued beyond its ends, and with half of its rows."""

    def __init__(self, problem: Problem) -> None:
        self._potential = problem.hamiltonian.typed.without_surface
        self._variants: list[tuple[str, Tabulated, Field, Field]] = []
        for name, table in problem.settings.functions.items():
            if isinstance(table, Tabulated):
                curve = curve_through(table)
                continued, coarse = (self._with(curve, other) for other in (curve.continued, curve.coarsened))
                if continued:
                    self._variants.append((name, table, continued, coarse or self._potential))
        self.cost = self._potential.cost * (1 + 2 * len(self))

    def __len__(self) -> int:
        return len(self._variants)

    def sums_at(self, points: Array, weights: Array) -> Array:
        """Return each table's sums over (K, n) points: of their weights, those beyond, and each change."""
        sums, values = np.zeros((len(self), SUMS)), self._potential(points)
        for row, (_, _, *fields) in zip(sums, self._variants, strict=True):
            changes = np.array([field(points) - values for field in fields])
            beyond, between = np.where((values < OPAQUE) & (np.abs(changes) < OPAQUE), changes, 0.0)
            row += np.array([1 + 0 * beyond, beyond != 0, np.abs(beyond), between]) @ weights
        return sums

    def shifts(self, sums: Array, follows_square: bool = True) -> Iterator[TableShift]:
        """Yield what the sums say, from points that follow psi^2, or else psi."""
        for (name, table, *_), own in zip(self._variants, sums, strict=True):
            share, beyond, between = (own[1:] / (own[0] or 1)).tolist()
            rarity = 1.0 if follows_square else min(1.0, 3 * share)  # a tail's share is about squared
            yield TableShift(name, table, rarity * share, rarity * beyond, abs(between) / 15)

    def _with(self, curve: Curve, other: Curve) -> Field | None:
        """Return the potential with another curve, if that makes it differ."""

        def replacement(node: Expr) -> Expr | None:
            is_ours = node.op == "curve" and node.args[0].value == curve.number
            return Expr("curve", (number(other.number),)) if is_ours else None

        changed = self._potential.rewritten(replacement)
        before, after = (
            [f.expression, *(loop.shape for loop in f.loops)] for f in (self._potential, changed)
        )
        return changed if before != after else None


class TableShifts(Estimator):
    """The estimator of a `TableShift` for each table in the potential."""

    def __init__(self, walk: Walk, variants: TableVariants) -> None:
        self._walk, self._variants = walk, variants
        self.sums = np.zeros((len(variants), SUMS))

    @classmethod
    def wanted_by(cls, simulation: Simulation, earlier: Sequence[Estimator]) -> Iterable[Estimator]:
        walk = simulation.population.walk
        return [cls(walk, variants)] if (variants := TableVariants(walk.problem)) else []

    @property
    def cost(self) -> int:
        return 10 * (self._variants.cost + self._walk.cost)

    def accumulate(self, slabs: Iterable[Slab], seed: int, leg: int) -> Array:
        walk, sums = self._walk, np.zeros_like(self.sums)
        for slab in slabs:
            on_images = walk.group.unfold(slab["amplitude"], slab["label"][0])
            uniforms = slab.uniforms(1, seed, _DRAWING, leg)
            drawn = walk.sample_image(slab["position"], on_images, uniforms)
            sums += self._variants.sums_at(drawn.points, np.abs(drawn.amplitudes * drawn.heights))
        return sums

    def results(self) -> Iterator[TableShift]:
        return self._variants.shifts(self.sums, follows_square=bool(self._walk.guide))

    def notes(self, analysis: EnergyAnalysis) -> Iterator[str]:
        """Note any large shift between rows. The rows define the potential, so it is no fault of the run."""
        unit = self._walk.problem.settings.output.unit
        for shift in self.results():
            if shift.between > analysis.best.error:
                yield (
                    f"Interpolating functions.{shift.name} may shift the energy by about "
                    f"{unit.show(shift.between, '.1g')}, more than the error bar. Closer rows would "
                    "lessen that."
                )

    def checkpoint(self) -> Tree:
        return {"tables": self.sums}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        self.sums = checkpoint.get("tables", self.sums)
