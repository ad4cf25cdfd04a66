"""The tables through which the image-vectorised step finds its factors. See `kernel.matrix.layout`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from mbda.arrays import Array
from mbda.codegen.lanes import TILE
from mbda.kernel.matrix.layout import Minors
from mbda.symmetry.matrix import ImageMatrix

Filling = tuple[int, ...]  # an orbital for each of some particles
Sum = dict[Filling, float]


def padded(count: int, multiple: int = TILE) -> int:
    return -(-count // multiple) * multiple


def indices(table: ArrayLike) -> Array:
    """Return a table without signs, which spares Numba a test for a negative index at each use."""
    return np.ascontiguousarray(table).astype(np.uint32)


def distinct(rows: Array) -> tuple[Array, Array]:
    """Return where each distinct row of small integers first occurs, and which of those each row is."""
    keys = rows @ np.random.default_rng(61).integers(2**63, size=rows.shape[1])
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


class Sites:
    """All sites, those of the rows first, and the one that each particle has `on` each image of its side."""

    def __init__(self, matrix: ImageMatrix) -> None:
        each = list(map(matrix.sites_of, matrix.groups))
        self.coordinates, self.starts = np.vstack(each), np.cumsum([0, *map(len, each)]).tolist()
        self.in_rows, self.on = self.starts[len(matrix.rows.groups)], dict[int, Array]()
        for side, maps in zip(matrix.sides, matrix.stored_maps, strict=True):
            for place, particle in enumerate(side.particles):
                self.on[particle] = distinct_among(maps[:, place], self.coordinates)

    def of(self, particles: Sequence[int], images: int) -> Array:
        """Return the (images, particles) sites of some particles of one side."""
        return np.array([self.on[i] for i in particles], np.int32).reshape(-1, images).T.copy()


def distinct_among(rows: Array, known: Array) -> Array:
    """Return the place of each row among the `known` ones."""
    firsts, places = distinct(np.vstack([known, rows]))
    return firsts[places[len(known) :]]


def halves_of(sites: Array, unit: int) -> list[Array]:
    """Return the tables of `Halves` for (rows, particles) sites, given the one whose factor is 1."""
    filled = np.pad(sites, ((0, 0), (0, sites.shape[1] % 2)), constant_values=unit)
    parts = np.hsplit(filled, 2) if filled.size else [filled, filled]
    (firsts, first), (seconds, second) = map(distinct, parts)
    order = first.argsort(kind="stable")
    tables = (
        np.vstack([parts[0][firsts], parts[1][seconds]]),
        first[order].searchsorted(np.arange(len(firsts) + 1)),
        np.column_stack([order, len(firsts) + second[order]]),
    )
    return list(map(indices, tables))


class Expansion:
    """Sums of determinants on all images of each side, as sums of products of the minors of two halves."""

    def __init__(self, groups: Sequence[range], sites: Sites, orbitals: Sequence[Sequence[int]]) -> None:
        """Each of the `groups` has the values of its `orbitals` on all its sites."""
        self._sites, self._group_of = sites, {i: g for g, own in enumerate(groups) for i in own}
        self._orbitals: list[dict[Filling, int]] = [
            {(m,): place for place, m in enumerate(own)} for own in orbitals
        ]
        self.leaves = np.cumsum([1, *(np.diff(sites.starts) * list(map(len, orbitals)))]).tolist()
        self.size = self.leaves[-1]
        self._joins, self._nodes = list[tuple[int, ...]](), [np.zeros((0, 3), np.int64)]
        self._sums, self._products = [0], list[tuple[int, int, float]]()

    def add(self, particles: Sequence[int], sums: Sequence[Sum], images: Array) -> int:
        """Have some sums worked out on some images of one side, and return where they will begin."""
        kinds = [self._group_of[i] for i in particles]
        borders = [k for k in range(1, len(kinds)) if kinds[k - 1] != kinds[k]] or [len(kinds) // 2]
        middle = min(borders, key=lambda k: abs(2 * k - len(kinds)))
        expanded = [
            [(a, b, sign * c) for own, c in terms.items() for a, b, sign in _splits(own, kinds, middle)]
            for terms in sums
        ]
        left, lefts = self._minors(
            particles[:middle], sorted({a for own in expanded for a, _, _ in own}), images
        )
        right, rights = self._minors(
            particles[middle:], sorted({b for own in expanded for _, b, _ in own}), images
        )
        start, nodes, first_sum = self.size, sum(map(len, self._nodes)), len(self._sums) - 1
        self._joins.append((nodes, nodes + len(images), first_sum, first_sum + len(sums)))
        self._nodes.append(np.column_stack([start + len(sums) * np.arange(len(images)), left, right]))
        for own in expanded:
            self._products += [(lefts[a], rights[b], c) for a, b, c in own]
            self._sums.append(len(self._products))
        self.size += len(sums) * len(images)
        return start

    def table(self, orbitals: Array, functions: Array) -> Minors:
        products = np.array(self._products)
        nodes, sums, pairs = indices(np.vstack(self._nodes)), indices(self._sums), indices(products[:, :2])
        return Minors(
            orbitals, np.array(self._joins), nodes, sums, pairs, products[:, 2].astype(np.float32), functions
        )

    def _minors(
        self, particles: Sequence[int], fillings: Sequence[Filling], images: Array
    ) -> tuple[Array, dict[Filling, int]]:
        """Return where some particles' minors begin on each image, and each filling's place in those."""
        if not particles:
            return 0 * images, {(): 0}
        sites = np.column_stack([self._sites.on[i][images] for i in particles])
        if len(particles) == 1:
            g = self._group_of[particles[0]]
            return self.leaves[g] + (sites[:, 0] - self._sites.starts[g]) * len(
                self._orbitals[g]
            ), self._orbitals[g]
        firsts, places = distinct(sites)
        start = self.add(particles, [{own: 1.0} for own in fillings], images[firsts])
        return start + len(fillings) * places, {own: place for place, own in enumerate(fillings)}


def _splits(filling: Filling, kinds: Sequence[int], middle: int) -> Iterator[tuple[Filling, Filling, int]]:
    """Yield the terms of Laplace's expansion, between the particles before the `middle` and the rest."""
    shared = [k for k, kind in enumerate(kinds) if kind == kinds[middle]]
    before = [k for k in shared if k < middle]
    for chosen in combinations(shared, len(before)):
        order = [*range(middle - len(before)), *chosen]
        order += [k for k in range(len(kinds)) if k not in order]
        orbitals = tuple(filling[k] for k in order)
        yield orbitals[:middle], orbitals[middle:], (-1) ** (sum(chosen) - sum(before))


def products_of_sides(
    matrix: ImageMatrix, fillings: Array, coefficients: Array
) -> dict[tuple[int, Filling], Sum]:
    """Return the columns' sum of determinants, for each function and each filling of the rows."""
    found: dict[tuple[int, Filling], Sum] = defaultdict(dict)
    for j, f in zip(*np.nonzero(coefficients), strict=True):
        row, column = (tuple(fillings[f, side.particles].tolist()) for side in matrix.sides)
        found[int(j), row][column] = float(coefficients[j, f])
    return found
