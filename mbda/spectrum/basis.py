"""A linear basis of products exp(U) F_a P_p, and the functions of levels as sums of its members.

F_a is a sum of configurations, which has a species' symmetry, and P_p is a polynomial that keeps it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import interpreted
from mbda.codegen.program import as_tiles, from_tiles
from mbda.formula.graph import Expr, apply, combined, paired_total, with_numbers
from mbda.formula.operations import OPAQUE
from mbda.formula.reference import Values
from mbda.formula.stored import from_table, tabulated
from mbda.kernel.products import compiled_products
from mbda.model.field import Field
from mbda.vmc.factors import Determinants, Evaluator, Factors, Formulas

BLOCK = 256  # points, whose factors then stay in the cache
BLAS_SPEED = 3  # multiplications in a matrix product, in the time of one operation of `Walk.cost`


@dataclass(frozen=True, eq=False)
class Basis:
    """The products of each F_a with the first counts[a] polynomials, in Cartesian coordinates."""

    potential: Field
    values: Values
    exponent: Expr
    configurations: Factors
    sums: Array  # (a, configurations)
    polynomials: tuple[Expr, ...]
    counts: Array  # (a,)

    def __len__(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def evaluators(self) -> list[Evaluator]:
        parts = Formulas((self.exponent,)), self.configurations, Formulas(self.polynomials)
        return [part.evaluator(self.potential.frame, self.values) for part in parts]

    @cached_property
    def cost(self) -> int:
        """The operations for one point."""
        rows = 2 + self.potential.frame.size
        sums = rows * (self.sums.size // BLAS_SPEED + 3 * len(self))
        return sum(own.cost for own in self.evaluators) + sums + 10 * self.potential.cost

    def blocks(self, points: Array) -> Iterator[Array]:
        """Yield (tiles, 2 M, lanes) members, and H applied to them, for each block of (K, n) points."""
        frame, potential = self.potential.frame, _potential_of(self.potential)(points)
        # Behind a wall the function is zero, but for the floor of its spline.
        is_open, weights = ~(np.abs(potential) > OPAQUE), -0.5 / frame.masses
        for start in range(0, points.shape[1], BLOCK):
            own = slice(start, start + BLOCK)
            tiles, energies = as_tiles(points[:, own]), as_tiles(np.where(is_open, potential, 0.0)[None, own])
            exponent, left, right = (evaluator.rows(tiles) for evaluator in self.evaluators)
            left = self.sums @ left.reshape(len(tiles), self.configurations.size, -1)
            left = left.reshape(len(tiles), -1, tiles.shape[2])
            members = np.empty((len(tiles), 2 * len(self), tiles.shape[2]))
            compiled_products()(exponent, left, right, self.counts, weights, energies, members)
            yield members if is_open[own].all() else np.where(as_tiles(is_open[None, own]), members, 0.0)

    def __call__(self, points: Array) -> Array:
        """Return the (2, M, n) members, and H applied to them, at (K, n) points."""
        whole = np.hstack(list(map(from_tiles, self.blocks(points))))
        return whole[:, : points.shape[1]].reshape(2, len(self), -1)


@dataclass(frozen=True, eq=False)
class Functions:
    """Sums of the members of a basis."""

    basis: Basis
    coefficients: Array  # (functions, M)

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def cost(self) -> int:
        return self.basis.cost + 2 * self.coefficients.size // BLAS_SPEED

    def __call__(self, points: Array) -> Array:
        """Return the (2, functions, n) values, and H applied to them, at (K, n) points."""
        each = (
            self.coefficients @ own.reshape(len(own), 2, len(self.basis), -1)
            for own in self.basis.blocks(points)
        )
        tiles = np.concatenate(list(each))
        return tiles.transpose(1, 2, 0, 3).reshape(2, len(self), -1)[:, :, : points.shape[1]]

    def mixed(self, matrix: Array) -> "Functions":
        """Return the functions that the rows of a matrix make of these."""
        return Functions(self.basis, matrix @ self.coefficients)

    def contracted(self) -> "Functions":
        """Return the same functions in a smaller basis, in which members with no polynomial are added up."""
        basis, plain = self.basis, int((self.basis.counts == 1).sum())  # which come last
        if plain <= len(self):
            return self
        sums = np.vstack([basis.sums[:-plain], self.coefficients[:, -plain:] @ basis.sums[-plain:]])
        counts = np.append(basis.counts[:-plain], np.ones(len(self), np.int64))
        coefficients = np.hstack([self.coefficients[:, :-plain], np.eye(len(self))])
        return Functions(replace(basis, sums=sums, counts=counts), coefficients)

    def sum_of_squares(self) -> Expr:
        """Return the sum of their squares as a formula, without any backflow."""
        contracted = self.contracted()
        basis = contracted.basis
        configurations = basis.configurations.written_out(basis.potential.frame)
        sums = [combined(row, configurations) for row in basis.sums.tolist()]
        members = tuple(
            f * p for f, count in zip(sums, basis.counts, strict=True) for p in basis.polynomials[:count]
        )
        squares = [combined(row, members) ** 2 for row in contracted.coefficients.tolist()]
        return with_numbers(apply("exp", 2 * basis.exponent) * paired_total(squares), basis.values)

    def stored(self) -> dict[str, Any]:
        """Return them as a tree of arrays, without the splines."""
        basis = self.basis
        formulas = tabulated([basis.exponent, *basis.configurations.roots, *basis.polynomials], basis.values)
        return {
            "formulas": formulas,
            "sums": basis.sums,
            "counts": basis.counts,
            "coefficients": self.coefficients,
            "roots": len(basis.configurations.roots),
            **basis.configurations.arrays(),
        }

    @classmethod
    def restored(cls, tree: Mapping[str, Any], potential: Field, splines: Values) -> "Functions":
        (exponent, *rest), numbers = from_table(tree["formulas"], potential.frame.names)
        count = int(tree.get("roots", tree["sums"].shape[1]))
        roots, polynomials = tuple(rest[:count]), tuple(rest[count:])
        factors = Determinants.restored(tree, roots) if "fillings" in tree else Formulas(roots)
        values = {**numbers, **splines}
        basis = Basis(potential, values, exponent, factors, tree["sums"], polynomials, tree["counts"])
        return cls(basis, tree["coefficients"])


def _potential_of(field: Field) -> Callable[[Array], Array]:
    """Return a field as bytecode where it has many terms, which NumPy is slow to loop over."""
    if field.loops and "interpreted" not in vars(field) and field.without_surface is field:
        vars(field)["interpreted"] = interpreted(field)
    return cast(Callable[[Array], Array], vars(field).get("interpreted", field))
