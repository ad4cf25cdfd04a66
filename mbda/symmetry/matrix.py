"""A group of permutations too large to list, with its images laid out as a matrix.

Each set of like fermions has images of its own, and one of the whole system is one of each set's. So the sets
are dealt to two *sides*, whose images number the rows and the columns. On any image a particle sits at a
*site*, which takes one of its set's coordinates along each axis. There are few of those.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, permutations, product

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import AXES
from mbda.symmetry.flips import echelon, span
from mbda.symmetry.image_group import Images


@dataclass(frozen=True)
class Side:
    """The images of some `groups` of particles. Each is followed by its reversals under all the `flips`."""

    groups: tuple[range, ...]
    dimensions: int
    signed: bool  # whether each coordinate may be reversed by itself
    flips: tuple[int, ...] = (0,)  # sets of axes, as bits

    @property
    def count(self) -> int:
        each = (
            math.factorial(len(own)) ** (self.dimensions - 1) << (len(own) * self.dimensions * self.signed)
            for own in self.groups
        )
        return math.prod(each)

    @property
    def particles(self) -> list[int]:
        return [i for own in self.groups for i in own]

    @cached_property
    def maps(self) -> Array:
        """The (images, particles, d) coordinates that each particle reads: from 1, and with a sign."""
        maps: Array = np.zeros((1, len(self.particles), self.dimensions), np.int16)
        for group, axis in product(self.groups, range(self.dimensions)):
            own = [i * self.dimensions + axis + 1 for i in group]
            # An exchange changes only a sign, so the first axis keeps its order.
            orders = np.array(list(permutations(own)) if axis else [own])
            signs = np.array(list(product((1, -1)[: 1 + self.signed], repeat=len(own))))
            choices = (orders[:, None] * signs).reshape(-1, len(own))
            maps = np.repeat(maps[:, None], len(choices), axis=1)
            maps[:, :, list(map(self.particles.index, group)), axis] = choices
            maps = maps.reshape(-1, *maps.shape[2:])
        for flips in echelon(self.flips):
            maps = maps[maps[:, 0, (flips & -flips).bit_length() - 1] > 0]
        signs = 1 - 2 * (np.array(self.flips, np.int16)[:, None, None] >> np.arange(self.dimensions) & 1)
        return (maps[:, None] * signs).reshape(self.count, *maps.shape[1:]).astype(np.int16)

    def moves(self) -> Array:
        """Return the (walls, images) image to which each wall of each group and axis takes each image."""
        keys = np.random.default_rng(60).integers(2**63, size=self.maps.shape[1:])
        known = np.tensordot(self.maps, keys, 2)
        order = known.argsort()
        each = [
            order[known.searchsorted(np.tensordot(own, keys, 2), sorter=order)] for own in self._mirrored()
        ]
        return np.array(each, np.int32).reshape(-1, self.count)

    def _mirrored(self) -> Iterator[Array]:
        d, sizes = self.dimensions, np.abs(self.maps)
        for group, axis in product(self.groups, range(d)):
            for i in group[:-1]:
                k, place = i * d + axis + 1, self.particles.index(i)
                maps = self.maps + np.sign(self.maps) * d * ((sizes == k) * 1 - (sizes == k + d))
                if not axis:
                    maps[:, [place, place + 1]] = maps[:, [place + 1, place]]
                yield maps
            if self.signed:
                yield np.where(sizes == group[-1] * d + axis + 1, -self.maps, self.maps)


@dataclass(frozen=True)
class ImageMatrix(Images):
    """The images of two sides. Those that a flip of both relates are stored once, in an unflipped column."""

    rows: Side
    columns: Side
    characters: tuple[int, ...]  # of the state, under each of the flips
    mirrors: str

    @classmethod
    def of(
        cls, groups: Sequence[range], dimensions: int, signed: bool, signs: Sequence[tuple[int, int]] = ()
    ) -> "ImageMatrix":
        """Lay out groups that cover all particles, for a state with `signs` under reversals of axes."""
        counts = [Side((own,), dimensions, signed).count for own in groups]
        is_column, sizes = [False] * len(groups), [1, 1]
        for n in sorted(range(len(groups)), key=lambda n: -counts[n]):
            is_column[n] = counts[n] > 1 and sizes[1] <= sizes[0]
            sizes[is_column[n]] *= counts[n]
        sides = [tuple(compress(groups, (own == wanted for own in is_column))) for wanted in (False, True)]
        characters = {0: 1}
        for axes, sign in signs if signed and all(sides) else ():
            characters |= {flips ^ axes: own * sign for flips, own in characters.items()}
        flips = tuple(span(echelon(characters)).tolist())
        rows, columns = (Side(own, dimensions, signed, flips) for own in sides)
        return cls(rows, columns, tuple(characters[own] for own in flips), "full" if signed else "exchange")

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.count, self.columns.count // len(self.characters)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def groups(self) -> tuple[range, ...]:
        return self.rows.groups + self.columns.groups

    @property
    def stored_maps(self) -> tuple[Array, Array]:
        """The `Side.maps` of each row and each column."""
        return self.rows.maps, self.columns.maps[:: len(self.characters)]

    def sites_of(self, group: range) -> Array:
        """Return the (sites, d) coordinates of a group's sites, numbered as in `Side.maps`."""
        d, signs = self.rows.dimensions, (1, -1)[: 1 + self.rows.signed]
        along = ([sign * (i * d + axis + 1) for i in group for sign in signs] for axis in range(d))
        return np.array(list(product(*along)))

    def describe_domain(self, side: Array) -> str:
        each = product(self.groups, AXES[: self.rows.dimensions])
        chains = ([*(f"{x}{i + 1}" for i in group), *"0" * self.rows.signed] for group, x in each)
        return ", ".join(" >= ".join(own) for own in chains if len(own) > 1)

    def folded(self, positions: Array, side: Array | None = None) -> Array:
        """The positions are Cartesian, and the domain always lies on the positive side."""
        inside = positions.reshape(-1, self.rows.dimensions, positions.shape[1])
        inside = np.abs(inside) if self.rows.signed else inside.copy()
        for group in self.groups:
            inside[group] = -np.sort(-inside[group], axis=0)
        return inside.reshape(positions.shape)

    def on_images(self, rows: Array, columns: Array, positions: Array) -> Array:
        """Return the (K, m, n) points that (K, n) positions have on (m, n) images."""
        maps = np.empty((*rows.shape, len(positions) // self.rows.dimensions, self.rows.dimensions), np.int16)
        for side, own, images in zip(self.sides, self.stored_maps, (rows, columns), strict=True):
            maps[:, :, side.particles] = own[images]
        maps = np.moveaxis(maps.reshape(*rows.shape, -1), 2, 0)
        return np.sign(maps) * positions[np.abs(maps) - 1, np.arange(positions.shape[1])]
