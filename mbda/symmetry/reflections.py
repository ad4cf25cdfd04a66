"""The paper's images: those in mirrors that commute, each of which reverses one coordinate."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, symbol
from mbda.model.field import Field, difference
from mbda.model.frame import Frame, bits_of
from mbda.symmetry.flips import chi, generators_of, hadamard, span, symmetries
from mbda.symmetry.image_group import ImageGroup, Sampler
from mbda.symmetry.tables import NO_CHAMBERS, Chambers


@dataclass(frozen=True, eq=False)
class Reflections(ImageGroup):
    """Images that reverse coordinates.

    Walkers carry their amplitudes in the sectors, from which a Hadamard transform leads to the images.
    """

    even_elsewhere: list[int]  # the axes on which the lowest state is even in the coordinates without a wall

    can_switch, amplitude_budget, look_ahead = True, math.inf, 4.0
    dilution, admits_other_parity = 1, False

    @property
    def count(self) -> int:
        return len(self.shifts)

    @property
    def wall_count(self) -> int:
        return len(self.walls)

    @property
    def copies(self) -> int:
        return 2 ** len(self.walls)

    @cached_property
    def maps(self) -> Array:
        return self.frame.signs(self.image_flips).T.astype(np.int64) * np.arange(1, self.frame.size + 1)

    def folded(self, positions: Array, side: Array) -> Array:
        inside = positions.copy()
        inside[self.walls] = np.copysign(positions[self.walls], side[self.walls, None])
        return inside

    def unfold(self, amplitudes: Array, labels: Array) -> Array:
        relative = hadamard(amplitudes) if len(amplitudes) > 1 else amplitudes
        return relative * chi(labels, self.image_flips[:, None])

    def fold(self, on_images: Array, labels: Array) -> Array:
        return hadamard(on_images * chi(labels, self.image_flips[:, None])) / self.count

    def unfolded(self, positions: Array, on_images: Array, sample: Sampler) -> Iterator[tuple[Array, Array]]:
        for flips, weights in zip(self.image_flips, on_images, strict=True):
            yield positions * self.frame.signs(flips), weights

    def unfolding_cost(self, symmetries: int) -> int:
        return 1 + self.count * symmetries

    def typical(self, positions: Array, amplitudes: Array, sample: Sampler) -> tuple[Array, Array]:
        return positions, np.abs(amplitudes).sum(axis=0)

    def all_around(self, typical: Array) -> Array:
        return self.images_of(typical).reshape(len(typical), -1)

    def side_for(self, point: Array, side: Array) -> Array:
        return np.where(point < 0, -1.0, 1.0) if self.count == 1 else side

    def at_point(self, point: Array, side: Array, labels: Array, rows: int) -> tuple[Array, Array]:
        outside = bits_of(k for k in self.walls if point[k] * side[k] < 0)
        return point[:, None] * self.frame.signs(outside), chi(labels ^ self.shifts[:rows, None], outside)

    def _chamber_tables(self, label: int) -> Chambers:
        return NO_CHAMBERS

    def surely_lowest(self, labels: Sequence[int]) -> int | None:
        return 0 if 0 in labels else None

    def has_nodes(self, label: int) -> bool:
        return label != 0

    def knows_nodes(self, label: int) -> bool:
        """Return whether the class is nodeless, or is one sector, whose nodes are its absorbing walls."""
        return label == 0 or self.count == 1

    def known_nodes(self, label: int) -> list[Expr]:
        return [symbol(self.frame.names[k]) for k in self.walls if label >> k & 1]

    def odd_reflections(self, label: int, demanded: list[int]) -> list[int]:
        return [1 << k for k in self.walls if label >> k & 1] if self.count == 1 else demanded

    def classes(self) -> Array:
        """Return one label for each class: that of its sector which is even on every image."""
        reflected = int(np.bitwise_or.reduce(self.image_flips))
        return span(1 << k for k in self.walls if not reflected >> k & 1)

    def class_of(self, label: int) -> int:
        return int(next(sector for sector in label ^ self.shifts if not (sector & self.image_flips).any()))

    def name(self, label: int) -> str:
        """Return the paper's name: s or a at a particle's walls; b or f at a pair's, P before P-hat."""
        frame, parts = self.frame, []
        for particle in range(len(frame.particles)):
            walls = [k for k in frame.coordinates_of(particle) if k in self.walls]
            letters = "bf" if particle in frame.pairs or particle - 1 in frame.pairs else "sa"
            if walls:
                parts += [
                    "/" if particle - 1 in frame.pairs else ",",
                    *(letters[label >> k & 1] for k in walls),
                ]
        return "".join(parts[1:]) or "all"

    def parities(self, label: int) -> dict[str, str]:
        walls = bits_of(self.walls)
        names = self.frame.placement.name
        reversals = {names(axis): self.frame.reversal(axis) & walls for axis in self.even_elsewhere}
        return {
            axis: "even" if chi(label, g) > 0 else "odd"
            for axis, g in reversals.items()
            if g in self.symmetries
        }

    def describe(self, label: int) -> str:
        parities = ", ".join(f"{axis} {parity}" for axis, parity in self.parities(label).items())
        first = self.name(min(label ^ self.shifts, key=lambda sector: (int(sector).bit_count(), sector)))
        return f"{parities} (class of {first})" if parities else f"class of {first}"

    def describe_domain(self, side: Array) -> str:
        return ", ".join(self._condition(k, side[k]) for k in self.walls) or "all space"


def walls_of(frame: Frame, mirrors: str) -> list[int]:
    """Return the coordinates that have a wall under these `mirrors`."""
    if mirrors == "exchange":
        return [k for first in frame.pairs for k in frame.coordinates_of(first)]
    return [k for k in range(frame.size) if k not in frame.centres and mirrors == "full"]


def reflections_of(potential: Field, mirrors: str, probes: Array, used: Array | None = None) -> Reflections:
    """Build the group of these `mirrors`, with the symmetries that V shows at the (K, n) probes.

    If only some reflections are to be `used` as symmetries, the rest make images.
    """
    walls = walls_of(potential.frame, mirrors)
    group = span(1 << k for k in walls)
    invariant = symmetries([potential], group if used is None else used, probes)

    # The shifts are the labels that no symmetry tells apart. Give each generator of theirs a wall of its own.
    shifts = group
    for symmetry in generators_of(invariant):
        shifts = shifts[chi(shifts, symmetry) > 0]
    own_walls = [int(bit) for bit in np.unique(shifts & -shifts)[1:]]
    generators = [int(shifts[shifts & sum(own_walls) == wall][0]) for wall in own_walls]

    # A single sector's lowest state is positive, and so has every symmetry that maps the domain onto itself.
    frame, even = potential.frame, []
    for axis in range(frame.dimensions):
        rest = frame.reversal(axis) & ~bits_of(walls)
        if not rest or (not own_walls and difference(potential, probes, probes * frame.signs(rest)) is None):
            even.append(axis)
    return Reflections(frame, mirrors, invariant, walls, span(own_walls), span(generators), even)
