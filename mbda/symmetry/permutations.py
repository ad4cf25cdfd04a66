"""The images of a system with three or more like fermions, whose mirrors do not commute.

Along each axis a group permutes the coordinates, and an image is one element for each axis. Exchanges, and
any parities among those elements, change only the sign of psi. One image stands for all that they relate.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr
from mbda.model.field import Field, difference
from mbda.model.frame import Frame, bits_of
from mbda.symmetry.chambers import Chamber, chambers_of, signed_sources
from mbda.symmetry.flips import chi, echelon, span
from mbda.symmetry.image_group import ImageGroup, SampledImage, Sampler
from mbda.symmetry.tables import Chambers, chamber_tables

LIKELY = 100  # about the most elements of a chamber's group that count in one step


class Moves(NamedTuple):
    """Where something takes each image: onto `images`, times `signs` and the character of `flips`."""

    images: Array
    signs: Array
    flips: Array

    def then(self, other: "Moves") -> "Moves":
        """Return these moves followed by the `other`."""
        images, signs, flips = (part[self.images] for part in other)
        return Moves(images, self.signs * signs, self.flips ^ flips)


@dataclass(frozen=True, eq=False)
class Permutations(ImageGroup):
    """Images that permute the coordinates along each axis.

    A class is one sector here, and walkers carry their amplitudes on the images instead.
    """

    chambers: list[Chamber]

    can_switch, amplitude_budget = False, 2**21
    look_ahead = 0.0  # V in the domain says little about V on the images

    @classmethod
    def of(cls, frame: Frame, mirrors: str, symmetries: Array) -> "Permutations":
        none = np.zeros(1, dtype=np.int64)
        return cls(frame, mirrors, symmetries, [], none, none, list(chambers_of(frame, mirrors)))

    @cached_property
    def count(self) -> int:
        return math.prod(chamber.order for chamber in self.chambers) // self.copies

    @property
    def copies(self) -> int:
        exchanges = [math.factorial(len(group)) for group in self.frame.many_fermions if self.chambers]
        return math.prod(exchanges) << len(self._own_flips)

    @property
    def cost(self) -> int:
        sums = sum(2 * (self.count + 3) * min(chamber.order, LIKELY) for chamber in self.summed)
        return super().cost + sums + sum(30 * len(line.places) ** 2 for line in self.lines)

    @property
    def dilution(self) -> int:
        return self.count

    @property
    def admits_other_parity(self) -> bool:
        return bool(self.frame.internal_axes)

    def unfolding_cost(self, symmetries: int) -> int:
        return self.count + 10 * symmetries

    @property
    def lines(self) -> list[Chamber]:
        """The chambers that leave no images. The kernel sums their groups as determinants."""
        return [chamber for chamber in self.chambers if self.frame.dimensions == 1 and not chamber.signed]

    @property
    def summed(self) -> list[Chamber]:
        """The chambers whose elements the kernel takes one by one."""
        return [chamber for chamber in self.chambers if chamber not in self.lines]

    @property
    def wall_count(self) -> int:
        return sum(len(chamber.places) - 1 + chamber.signed for chamber in self.chambers)

    @cached_property
    def maps(self) -> Array:
        return self._enumerated[0]

    def classes(self) -> Array:
        return span(flips & -flips for flips in echelon(self.symmetries.tolist()))

    def class_of(self, label: int) -> int:
        return next(own for own in self.classes().tolist() if self.characters(own) == self.characters(label))

    def surely_lowest(self, labels: Sequence[int]) -> int | None:
        return next(filter(self.knows_nodes, labels), None)

    def has_nodes(self, label: int) -> bool:
        return True

    def knows_nodes(self, label: int) -> bool:
        """Return whether this is the lowest class on a line, which is zero only where fermions meet."""
        frame = self.frame
        swaps = sum(
            math.comb(group.count, 2) for _, group in frame.groups if group.exchange == "antisymmetric"
        )
        lowest = "odd" if swaps % 2 else "even"
        return frame.dimensions == 1 and set(self.parities(label).values()) <= {lowest}

    def known_nodes(self, label: int) -> list[Expr]:
        frame = self.frame
        pairs = (pair for group in frame.fermions for pair in combinations(group, 2))
        return [frame.expression(frame.separation(i, j)[0]) for i, j in pairs]

    def needs_reader(self, label: int) -> bool:
        return not (self.lines and self.knows_nodes(label))

    def name(self, label: int) -> str:
        return "all"

    def parities(self, label: int) -> dict[str, str]:
        frame = self.frame
        return {
            frame.placement.name(axis): "even" if chi(label, frame.reversal(axis)) > 0 else "odd"
            for axis in range(frame.dimensions)
            if frame.reversal(axis) in self.symmetries
        }

    def describe(self, label: int) -> str:
        parities = self.parities(label)
        parts = [
            "antisymmetric" if self.frame.fermions else "symmetric",
            *(f"{axis} {parity}" for axis, parity in parities.items()),
        ]
        others = [
            axis for axis in range(self.frame.dimensions) if self.frame.placement.name(axis) not in parities
        ]
        for flips in span(map(self.frame.reversal, others))[1:].tolist():
            if flips in self.symmetries:
                axes = "".join(self.frame.placement.name(axis) for axis in others if flips >> axis & 1)
                parts.append(f"{'even' if chi(label, flips) > 0 else 'odd'} under reversal of {axes}")
        return ", ".join(parts)

    def describe_domain(self, side: Array) -> str:
        conditions = []
        for places, signed in self.chambers:
            if len(places) == 1:
                conditions.append(self._condition(places[0], 1))
            else:
                x = self.frame.placement.name(places[0] % self.frame.dimensions)
                names = [f"{x}{k // self.frame.dimensions + 1}" for k in places]
                conditions.append(" >= ".join(names + ["0"] * signed))
        return ", ".join(conditions) or "all space"

    def folded(self, positions: Array, side: Array) -> Array:
        inside = positions.copy()
        for places, signed in self.chambers:
            own = positions[list(places)]
            inside[list(places)] = -np.sort(-np.abs(own) if signed else -own, axis=0)
        return inside

    def unfold(self, amplitudes: Array, labels: Array) -> Array:
        return amplitudes

    def fold(self, on_images: Array, labels: Array) -> Array:
        return on_images

    def exchanged(self, sample: SampledImage, keys: Array) -> SampledImage:
        by_particle, signs = sample.points.reshape(len(keys), self.frame.dimensions, -1).copy(), sample.signs
        for group in self.frame.many_fermions:
            own = keys[group]
            signs = signs * _signs_of_sorting(own.T)
            by_particle[group] = np.take_along_axis(by_particle[group], own.argsort(axis=0)[:, None], axis=0)
        return sample._replace(points=by_particle.reshape(sample.points.shape), signs=signs)

    def unfolded(self, positions: Array, on_images: Array, sample: Sampler) -> Iterator[tuple[Array, Array]]:
        """Yield one image and one exchange of each walker, since there are too many to take them all."""
        drawn = sample()
        yield drawn.points, drawn.amplitudes * drawn.signs * (self.copies / len(self.symmetries))

    def typical(self, positions: Array, amplitudes: Array, sample: Sampler) -> tuple[Array, Array]:
        """Draw an image of each walker, since sorted coordinates are not typical ones."""
        drawn = sample()
        return drawn.points, np.abs(drawn.amplitudes)

    def all_around(self, typical: Array) -> Array:
        return typical

    def at_point(self, point: Array, side: Array, labels: Array, rows: int) -> tuple[Array, Array]:
        amplitudes, (image, sign) = np.zeros((rows, 1)), self.locate(point, int(labels[0]))
        amplitudes[image] = sign
        return self.folded(point[:, None], side), amplitudes

    def _chamber_tables(self, label: int) -> Chambers:
        return _tables_of(self, label)

    def locate(self, point: Array, label: int) -> tuple[int, int]:
        """Return the image of the folded point that stands for a (K,) point, and the sign between them."""
        sources = np.arange(1, len(point) + 1)
        for places, signed in self.chambers:
            own = point[list(places)]
            ranks = np.argsort(np.argsort(-np.abs(own) if signed else -own))
            sources[list(places)] = (np.array(places)[ranks] + 1) * np.where(signed & (own < 0), -1, 1)
        maps, signs, flips = self._standard(sources[None])
        return int((self.maps == maps).all(axis=1).argmax()), int(signs[0] * chi(label, flips)[0])

    def sources(self, chamber: Chamber, label: int) -> tuple[Array, Array]:
        """Return (S, elements) images and signs, for each image followed by each element of a chamber."""
        walls, everywhere = self._enumerated[1][self.summed.index(chamber)], np.arange(self.count)
        moves = [Moves(everywhere, np.ones_like(everywhere), np.zeros_like(everywhere))]
        for parent, wall, _ in chamber.elements(self.frame.size)[1:]:
            moves.append(moves[parent].then(walls[wall]))
        images, signs, flips = np.transpose(moves, (1, 2, 0))
        return images, signs * chi(label, flips)

    def leave_alone(self, potential: Field, probes: Array) -> bool:
        """Return whether `potential` is the same on every image of the (K, n) probes."""
        walls = (normal for chamber in self.chambers for normal in chamber.walls(self.frame.size))
        return all(difference(potential, probes, probes - np.outer(n, n @ probes)) is None for n in walls)

    @cached_property
    def _own_flips(self) -> list[int]:
        """Generators of the symmetries that the mirrors can make."""
        reversible = bits_of(k for places, signed in self.chambers if signed for k in places)
        return echelon(flips for flips in self.symmetries.tolist() if not flips & ~reversible)

    def _standard(self, maps: Array) -> tuple[Array, Array, Array]:
        """Return the map that stands for each of (n, K) `maps`, and the sign and flips that lead to it."""
        maps, (signs, flips) = maps.copy(), np.outer([1, 0], np.ones(len(maps), dtype=np.int64))
        by_particle = maps.reshape(len(maps), -1, self.frame.dimensions)
        for group in self.frame.many_fermions if self.chambers else ():
            own = by_particle[:, group.start : group.stop]
            keys = np.abs(own[..., :1])
            signs *= _signs_of_sorting(keys[..., 0])
            own[:] = np.take_along_axis(own, keys.argsort(axis=1), axis=1)
        for generator in self._own_flips:
            applies = maps[:, (generator & -generator).bit_length() - 1] < 0
            maps[applies] *= self.frame.signs(generator)[:, 0].astype(np.int64)
            flips[applies] ^= generator
        return maps, signs, flips

    @cached_property
    def _enumerated(self) -> tuple[Array, list[list[Moves]]]:
        """Every image's map, and the moves of each wall of each summed chamber."""
        size, numbers = self.frame.size, dict[bytes, int]()
        mirrors = [
            [signed_sources(np.eye(size) - np.outer(n, n)) for n in c.walls(size)] for c in self.summed
        ]

        def moves(maps: Array, mirror: Array) -> Moves:
            reached, signs, flips = self._standard(np.sign(maps) * mirror[np.abs(maps) - 1])
            return Moves(
                np.array([numbers.setdefault(m.tobytes(), len(numbers)) for m in reached]), signs, flips
            )

        def known() -> Array:
            return np.frombuffer(b"".join(numbers), dtype=np.int64).reshape(-1, size).copy()

        numbers[np.arange(1, size + 1).tobytes()], done = 0, 0
        while done < len(numbers):
            fresh, done = known()[done:], len(numbers)
            for mirror in (mirror for own in mirrors for mirror in own):
                moves(fresh, mirror)
        maps = known()
        return maps, [[moves(maps, mirror) for mirror in own] for own in mirrors]


@lru_cache(maxsize=4)  # every pilot asks for them again
def _tables_of(group: Permutations, label: int) -> Chambers:
    each = (group.sources(chamber, label) for chamber in group.summed)
    sources = [np.zeros((group.count, 0)), *(2 * images + (signs < 0) for images, signs in each)]
    return chamber_tables(group.frame.size, group.summed, sources, group.lines)


def _signs_of_sorting(keys: Array) -> Array:
    """Return the (n,) signs of the permutations that sort each row of (n, count) keys."""
    return 1 - 2 * (np.triu(keys[:, :, None] > keys[:, None]).sum(axis=(1, 2)) % 2)
