"""A few functions that are cheap on all images at once: one Jastrow factor times sums of determinants."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mbda.arrays import Array
from mbda.formula.graph import Expr, apply, combined, paired_total
from mbda.formula.reference import Values
from mbda.formula.stored import from_table, tabulated
from mbda.model.frame import Frame
from mbda.vmc.factors import Determinants


class Separable(NamedTuple):
    """Each function is exp(U) times a sum of the products. U has one- and two-body terms alone."""

    exponent: Expr
    products: Determinants  # with no backflow
    coefficients: Array  # (functions, products)

    def sum_of_squares(self, frame: Frame) -> Expr:
        products = self.products.written_out(frame)
        squares = [combined(row, products) ** 2 for row in self.coefficients.tolist()]
        return apply("exp", 2 * self.exponent) * paired_total(squares)

    def stored(self, values: Values) -> dict[str, Any]:
        formulas = tabulated([self.exponent, *self.products.roots], values)
        return {"formulas": formulas, "coefficients": self.coefficients, **self.products.arrays()}

    @classmethod
    def restored(cls, tree: Mapping[str, Any], frame: Frame) -> "Separable":
        (exponent, *roots), _ = from_table(tree["formulas"], frame.names)
        return cls(exponent, Determinants.restored(tree, roots), tree["coefficients"])
