"""The factors of a basis: formulas of any kind, or determinants of one-body orbitals with backflow."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.lanes import TILE
from mbda.codegen.program import aligned_empty, as_tiles, from_tiles, on_tiles
from mbda.formula.calculus import Derivatives, gradient
from mbda.formula.graph import ZERO, Expr, number, paired_product, substitute
from mbda.formula.reference import Values
from mbda.kernel.determinants import Products, compiled_determinants
from mbda.model.frame import Frame
from mbda.wavefunction.orbitals import antisymmetrised


class Evaluator(NamedTuple):
    """What gives the rows that `kernel.products` takes, from (tiles, K, lanes) points."""

    rows: Callable[[Array], Array]
    cost: int  # the operations for one point
    nodes: int  # in its graphs


class Formulas(NamedTuple):
    """Factors that are written out."""

    each: tuple[Expr, ...]

    @property
    def size(self) -> int:
        return len(self.each)

    @property
    def roots(self) -> tuple[Expr, ...]:
        return self.each

    def evaluator(self, frame: Frame, values: Values, derivatives: bool = True) -> Evaluator:
        """Return one for all the rows, or for the values alone."""
        graph = _graph(frame, self.each, derivatives)
        program, outputs = graph.bind(values), len(self.each) * (2 + frame.size if derivatives else 1)
        return Evaluator(lambda tiles: on_tiles(program, tiles, outputs), graph.cost, graph.size)

    def written_out(self, frame: Frame) -> tuple[Expr, ...]:
        return self.each

    def some(self, which: Sequence[int]) -> "Formulas":
        return Formulas(tuple(self.each[n] for n in which))

    def with_roots(self, roots: Sequence[Expr]) -> "Formulas":
        return Formulas(tuple(roots))

    def arrays(self) -> dict[str, Array]:
        return {}


class Determinants(NamedTuple):
    """Products of one determinant for each group of particles, whose orbitals are taken at `moved` places."""

    orbitals: tuple[Expr, ...]  # as functions of particle 0
    centred: tuple[Expr, ...]  # the K coordinates, from any free centre of mass
    moved: tuple[Expr, ...]  # and with backflow
    borders: Array  # (groups + 1,) particles
    fillings: Array  # (products, particles) orbitals

    @property
    def size(self) -> int:
        return len(self.fillings)

    @property
    def roots(self) -> tuple[Expr, ...]:
        return (*self.orbitals, *self.centred, *self.moved)

    def evaluator(self, frame: Frame, values: Values, derivatives: bool = True) -> Evaluator:
        """Return one for all the rows, or for the values alone."""
        table, d, depth = self._products(frame), frame.dimensions, 2 + frame.size if derivatives else 1
        moving, graph = (
            Formulas(self.moved).evaluator(frame, values, derivatives),
            _orbitals(frame, self.orbitals),
        )
        program, largest = graph.bind(values), table.orbitals.shape[1]

        def rows(tiles: Array) -> Array:
            moved = moving.rows(tiles)
            places = np.ascontiguousarray(moved[:, ::depth]).reshape(-1, d, TILE)
            orbitals = on_tiles(program, places, len(self.orbitals) * (1 + d + d * d))
            out = np.empty((len(tiles), self.size * depth, TILE))
            scratch = aligned_empty(
                (len(table.orbitals) * depth + frame.size**2 + largest**2 * (2 + d), TILE)
            )
            compiled_determinants()(table, moved, orbitals.reshape(len(tiles), -1, TILE), out, scratch)
            return out

        counts, each = np.diff(self.borders), np.diff(table.groups[:, 2:])[:, 0]
        own = each @ (counts**2 * (2 + d) * (2 * counts + 4 * d)) + (counts * d) ** 2 @ (
            0 * each + frame.size
        )
        cost = moving.cost + len(frame.particles) * graph.cost + own + 4 * depth * table.products.size
        return Evaluator(rows, int(cost), moving.nodes + graph.size)

    def written_out(self, frame: Frame) -> tuple[Expr, ...]:
        """Return them as formulas, without backflow."""
        groups, d = [range(*own) for own in pairwise(self.borders.tolist())], frame.dimensions
        entries = {
            (i, m): substitute(
                self.orbitals[m], dict(zip(frame.names, self.centred[i * d : i * d + d], strict=False))
            )
            for group in groups
            for i in group
            for m in np.unique(self.fillings[:, group]).tolist()
        }

        @cache
        def determinant(group: range, *filling: int) -> Expr:
            return antisymmetrised([[entries[i, m] for m in filling] for i in group], -1)

        return tuple(
            paired_product([determinant(own, *filling[own.start : own.stop]) for own in groups])
            for filling in self.fillings.tolist()
        )

    def some(self, which: Sequence[int]) -> "Determinants":
        kept, fillings = np.unique(self.fillings[list(which)], return_inverse=True)
        orbitals = tuple(self.orbitals[m] for m in kept)
        return self._replace(orbitals=orbitals, fillings=fillings.reshape(len(which), self.borders[-1]))

    def with_roots(self, roots: Sequence[Expr]) -> "Determinants":
        size = (len(roots) - self.fillings.max() - 1) // 2
        parts = roots[: -2 * size], roots[-2 * size : -size], roots[-size:]
        return Determinants(tuple(parts[0]), tuple(parts[1]), tuple(parts[2]), self.borders, self.fillings)

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], roots: Sequence[Expr]) -> "Determinants":
        return cls((), (), (), arrays["borders"], arrays["fillings"]).with_roots(roots)

    def arrays(self) -> dict[str, Array]:
        return {"borders": self.borders, "fillings": self.fillings}

    def _products(self, frame: Frame) -> Products:
        groups, orbitals, products = list[list[int]](), list[Array](), list[Array]()
        for first, stop in pairwise(self.borders.tolist()):
            own, places = np.unique(self.fillings[:, first:stop], axis=0, return_inverse=True)
            groups.append([first, stop, len(orbitals), len(orbitals) + len(own)])
            products.append(len(orbitals) + places.ravel())
            orbitals += list(np.pad(own, ((0, 0), (0, np.diff(self.borders).max() - own.shape[1]))))
        tables = (np.ascontiguousarray(own, np.int64) for own in (groups, orbitals, np.transpose(products)))
        return Products(frame.dimensions, -0.5 / frame.masses, *tables)


Factors = Formulas | Determinants


def values_of(factors: Factors, frame: Frame, values: Values) -> Callable[[Array], Array]:
    """Return what gives the factors' (factors, n) values at (K, n) points."""
    rows = factors.evaluator(frame, values, derivatives=False).rows
    return lambda points: from_tiles(rows(as_tiles(points)))[:, : points.shape[1]]


@lru_cache(maxsize=96)  # species share their polynomials, and a run takes up what it has just stored
def _graph(frame: Frame, formulas: tuple[Expr, ...], derivatives: bool) -> InterpretedGraph:
    """Return the program for each formula's value, the kinetic energy applied to it, and its gradient."""
    calculus, outputs = _calculus(frame), list[Expr]()
    for formula in formulas if derivatives else ():
        outputs += [formula, calculus.laplacian(formula)]
        outputs += [calculus.slopes(formula).get(name, ZERO) for name in frame.names]
    return InterpretedGraph(outputs or formulas, frame.names)


@lru_cache(maxsize=2)
def _calculus(frame: Frame) -> Derivatives:
    return Derivatives({q: number(weight) for q, weight in frame.kinetic_weights.items()})


@lru_cache(maxsize=16)
def _orbitals(frame: Frame, orbitals: tuple[Expr, ...]) -> InterpretedGraph:
    """Return the program for each orbital's value, gradient and Hessian."""
    names, outputs = frame.names[: frame.dimensions], list[Expr]()
    for orbital in orbitals:
        slopes = gradient(orbital, names)
        outputs += [orbital, *slopes, *(second for own in slopes for second in gradient(own, names))]
    return InterpretedGraph(outputs, names)
