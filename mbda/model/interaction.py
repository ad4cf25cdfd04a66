"""The interaction between two charges."""

from dataclasses import dataclass

from mbda.formula.graph import Expr, apply, symbol

SCREENING_LENGTH = "screening length"


@dataclass(frozen=True)
class Interaction:
    """The Coulomb or the Rytova-Keldysh interaction."""

    screening_length: float | None  # None for Coulomb

    def bare(self, r_squared: Expr) -> Expr:
        """Return V / (q1 q2) as a function of the squared distance."""
        r = apply("length", r_squared)
        if self.screening_length is None:
            return 1 / r
        return apply("keldysh", r / symbol(SCREENING_LENGTH)) / symbol(SCREENING_LENGTH)
