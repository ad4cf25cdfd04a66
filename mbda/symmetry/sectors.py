"""How a set of mirrors divides a system into images, sectors and classes, and where its domain lies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field, difference
from mbda.model.frame import Frame, bits_of
from mbda.symmetry.group import chi, generators_of, hadamard, span, symmetries

ROUNDING = 1e-10  # a rate this far below zero, relative to staying put, is counted as negative


@dataclass(frozen=True, eq=False)
class Sectors:
    frame: Frame
    mirrors: str
    walls: list[int]  # the coordinates that have a mirror
    symmetries: Array  # the reflections that leave V unchanged
    image_flips: Array  # (S,) one reflection for each distinct image of V
    shifts: (
        Array  # (S,) label ^ shifts are the sectors of a class; chi(shifts[m], image_flips[g]) is Hadamard's
    )
    even_elsewhere: list[int]  # the axes on which the lowest state is even in the coordinates without a wall

    @property
    def count(self) -> int:
        """Of images."""
        return len(self.shifts)

    @property
    def wall_count(self) -> int:
        return len(self.walls)

    @property
    def cost(self) -> int:
        """The operations of a step, apart from those of any formula."""
        return 20 * (self.frame.size + self.count)

    @property
    def copies(self) -> int:
        """How many times over a sum of psi on all images, symmetries and classes covers the space."""
        return 2 ** len(self.walls)

    @cached_property
    def maps(self) -> Array:
        """(S, K) for each coordinate of an image, the one that it reads: from 1, and with a sign."""
        return self.frame.signs(self.image_flips).T.astype(np.int64) * np.arange(1, self.frame.size + 1)

    def images_of(self, positions: Array) -> Array:
        """(K, S, n) from (K, n)."""
        return np.sign(self.maps.T)[..., None] * positions[np.abs(self.maps.T) - 1]

    def folded(self, positions: Array, side: Array) -> Array:
        """(K, n) positions, brought into the domain."""
        inside = positions.copy()
        inside[self.walls] = np.copysign(positions[self.walls], side[self.walls, None])
        return inside

    def unfold(self, amplitudes: Array, labels: Array) -> Array:
        """(S, n) amplitudes on the images, from the (1 or S, n) that walkers carry."""
        relative = hadamard(amplitudes) if len(amplitudes) > 1 else amplitudes
        return relative * chi(labels, self.image_flips[:, None])

    def fold(self, on_images: Array, labels: Array) -> Array:
        """The inverse of `unfold`."""
        return hadamard(on_images * chi(labels, self.image_flips[:, None])) / self.count

    def has_nodes(self, label: int) -> bool:
        return label != 0

    def knows_nodes(self, label: int) -> bool:
        """A class of one sector has nodes on its absorbing walls and nowhere else."""
        return label == 0 or self.count == 1

    def needs_reader(self, label: int) -> bool:
        """Whether amplitudes cancel in a plain sum, and must be read through a function of the class."""
        return False

    def classes(self) -> Array:
        """One label for each class: that of its sector which is even on every image."""
        reflected = int(np.bitwise_or.reduce(self.image_flips))
        return span(1 << k for k in self.walls if not reflected >> k & 1)

    def class_of(self, label: int) -> int:
        return int(next(sector for sector in label ^ self.shifts if not (sector & self.image_flips).any()))

    def of_classes(self, labels: list[int]) -> Array:
        return (np.array(labels)[:, None] ^ self.shifts).ravel()

    def characters(self, label: int) -> list[tuple[int, int]]:
        """(reflection, sign) for a set of symmetries that determines the class."""
        return [(g, int(chi(label, g))) for g in generators_of(self.symmetries)]

    def name(self, label: int) -> str:
        """The paper's name: s or a at a particle's own walls; b or f at a pair's, P before P-hat."""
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
        return ", ".join(self.condition(k, side[k]) for k in self.walls) or "all space"

    def condition(self, k: int, side: float) -> str:
        """That a point is on one side of the wall of coordinate k."""
        frame, (particle, axis) = self.frame, divmod(k, self.frame.dimensions)
        x, relation = frame.placement.name(axis), ">=" if side > 0 else "<="
        if particle in frame.pairs:
            return f"{x}{particle + 1} {relation} {x}{particle + 2}"
        if frame.centres and axis in frame.internal_axes:
            row = frame.from_cartesian[k, frame.along(axis)]
            sides = ([f"{x}{i + 1}" for i in np.flatnonzero(sign * row > 0)] for sign in (1, -1))
            return f" {relation} ".join(
                own[0] if len(own) == 1 else f"centre({' '.join(own)})" for own in sides
            )
        if particle - 1 in frame.pairs:
            return f"{x}{particle} {relation} -{x}{particle + 1}"
        return f"{x}{particle + 1 if len(frame.particles) > 1 else ''} {relation} 0"


def walls_of(frame: Frame, mirrors: str) -> list[int]:
    if mirrors == "exchange":
        return [k for first in frame.pairs for k in frame.coordinates_of(first)]
    return [k for k in range(frame.size) if k not in frame.centres and mirrors == "full"]


def derive_sectors(potential: Field, mirrors: str, probes: Array) -> Sectors:
    walls = walls_of(potential.frame, mirrors)
    group = span(1 << k for k in walls)
    invariant = symmetries([potential], group, probes)

    # The shifts are the labels that no symmetry tells apart. Give each generator of theirs a wall of its own.
    shifts = group
    for symmetry in generators_of(invariant):
        shifts = shifts[chi(shifts, symmetry) > 0]
    own_walls = [int(bit) for bit in np.unique(shifts & -shifts)[1:]]
    generators = [int(shifts[shifts & sum(own_walls) == wall][0]) for wall in own_walls]

    # A lone sector's lowest state is positive, and so has every symmetry that maps the domain onto itself.
    frame, even = potential.frame, []
    for axis in range(frame.dimensions):
        rest = frame.reversal(axis) & ~bits_of(walls)
        if not rest or (not own_walls and difference(potential, probes, probes * frame.signs(rest)) is None):
            even.append(axis)
    return Sectors(frame, mirrors, walls, invariant, span(own_walls), span(generators), even)
