"""How much the energy depends on what each table leaves open: beyond its ends, and between its rows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.functions import curve_through
from mbda.config.settings import Tabulated
from mbda.dmc.slab import Slab
from mbda.dmc.walk import Walk
from mbda.formula.curve import Curve
from mbda.formula.graph import Expr, number
from mbda.formula.operations import OPAQUE
from mbda.model.field import Field

_DRAWING = 5


class Doubt(NamedTuple):
    """The shifts are of the energy, to first order."""

    name: str
    table: Tabulated
    share: float  # of the state that is beyond the ends
    beyond: float  # the shift, were the table to go on as it ends
    between: float  # and that from interpolating


class TableDoubts:
    def __init__(self, walk: Walk) -> None:
        self._walk, self._potential = walk, walk.problem.hamiltonian.typed.without_surface
        self._variants: list[tuple[str, Tabulated, Field, Field]] = []
        for name, table in walk.problem.settings.functions.items():
            if isinstance(table, Tabulated):
                curve = curve_through(table)
                continued, coarse = (self._with(curve, other) for other in (curve.continued, curve.coarsened))
                if continued:
                    self._variants.append((name, table, continued, coarse or self._potential))
        self.sums = np.zeros((len(self._variants), 4))  # the weight in all, beyond, and times each change

    @property
    def cost(self) -> int:
        """Per walker, in the operations of `Walk.cost`."""
        potentials = self._potential.cost * (1 + 2 * len(self._variants))
        return 10 * (potentials + self._walk.cost) * bool(self._variants)

    def psi_of(self, slabs: Iterable[Slab], seed: int, leg: int) -> Array:
        """What these walkers would add to `sums`."""
        walk, sums = self._walk, np.zeros_like(self.sums)
        for slab in slabs if self._variants else ():
            on_images = walk.group.unfold(slab["amplitude"], slab["label"][0])
            uniforms = slab.uniforms(1, seed, _DRAWING, leg)
            drawn = walk.sample_image(slab["position"], on_images, uniforms)
            weights, values = np.abs(drawn.amplitudes * drawn.heights), self._potential(drawn.points)
            for row, (_, _, *fields) in zip(sums, self._variants, strict=True):
                changes = np.array([field(drawn.points) - values for field in fields])
                beyond, between = np.where((values < OPAQUE) & (np.abs(changes) < OPAQUE), changes, 0.0)
                row += np.array([1 + 0 * beyond, beyond != 0, np.abs(beyond), between]) @ weights
        return sums

    def results(self) -> Iterator[Doubt]:
        for (name, table, *_), sums in zip(self._variants, self.sums, strict=True):
            share, beyond, between = (sums[1:] / (sums[0] or 1)).tolist()
            # With no guide the walkers follow psi, and the share of psi^2 in a tail is about the square.
            rarity = 1.0 if self._walk.guide else min(1.0, 3 * share)
            yield Doubt(name, table, rarity * share, rarity * beyond, abs(between) / 15)

    def checkpoint(self) -> dict[str, Any]:
        return {"tables": self.sums} if self._variants else {}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        self.sums = checkpoint.get("tables", self.sums)

    def _with(self, curve: Curve, other: Curve) -> Field | None:
        """The potential with another curve, if that makes it differ."""

        def replacement(node: Expr) -> Expr | None:
            is_ours = node.op == "curve" and node.args[0].value == curve.number
            return Expr("curve", (number(other.number),)) if is_ours else None

        changed = self._potential.rewritten(replacement)
        before, after = (
            [f.expression, *(loop.shape for loop in f.loops)] for f in (self._potential, changed)
        )
        return changed if before != after else None
