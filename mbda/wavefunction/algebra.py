"""Wave functions given as one formula, and those made of others: sums, and parts with a symmetry."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mbda.arrays import Array
from mbda.errors import InputError
from mbda.formula.graph import Expr, total
from mbda.formula.reference import Values
from mbda.model.field import difference
from mbda.model.frame import Frame
from mbda.symmetry.flips import parity_of
from mbda.wavefunction.protocol import Parameter, WaveFunction

LARGEST_SYMMETRISED = 20_000  # operations


@dataclass(frozen=True, eq=False)
class Formula(WaveFunction):
    """A wave function that the user typed, or any other that is written out whole."""

    frame: Frame
    formula: Expr
    values: Values
    adjustable: Mapping[str, Parameter] = field(default_factory=dict)

    @property
    def factor(self) -> Expr:
        return self.formula

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self.adjustable


class Sum(WaveFunction):
    """A sum of wave functions. A name that several terms have stands for one value."""

    def __init__(self, terms: Sequence[WaveFunction]) -> None:
        self.frame, self._terms = terms[0].frame, terms
        self.values = {name: value for term in terms for name, value in term.values.items()}
        self._factor = self._added_up()

    @property
    def factor(self) -> Expr:
        return self._factor

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        each = (term.parameters.items() for term in self._terms)
        return {name: parameter._replace(in_exponent=False) for own in each for name, parameter in own}

    def _added_up(self) -> Expr:
        return total(term.expression for term in self._terms)


class Symmetrised(Sum):
    """The function psi, plus `sign` times its image under each of some operations on its formula."""

    def __init__(self, psi: WaveFunction, sign: int, operations: Sequence[Callable[[Expr], Expr]]) -> None:
        self._sign, self._operations = sign, operations
        super().__init__([psi])

    def _added_up(self) -> Expr:
        own = self._terms[0].expression
        return own + self._sign * total(operation(own) for operation in self._operations)


def symmetrised(
    psi: WaveFunction, characters: Iterable[tuple[int, int]], probes: Array
) -> WaveFunction | None:
    """Return the part of `psi` with the given (flips, sign) symmetries, or None if it has none.

    Its parities are tested at the (K, n) `probes`.
    """
    for flips, sign in characters:
        found = parity_of(psi.field, flips, probes)
        if found == -sign:
            return None
        if found == 0:
            psi = Symmetrised(psi, sign, [partial(psi.frame.image, flips=flips)])
    return psi


def with_exchange_symmetry(psi: WaveFunction, probes: Array) -> WaveFunction | None:
    """Return the part of `psi` that has the exchange sign of each group of three or more, if any.

    Its symmetry is tested at the (K, n) `probes`.
    """
    frame = psi.frame
    for first, group in frame.groups:
        sign = -1 if group.exchange == "antisymmetric" else 1
        # With the first few in order, the sum over swaps with the next one puts that in order too.
        for newest in range(first + 1, first + group.count) if group.exchange and group.count > 2 else ():
            if difference(psi.field, probes, frame.swap(newest - 1, newest) @ probes, sign) is None:
                continue
            swaps = [partial(frame.transformed, matrix=frame.swap(i, newest)) for i in range(first, newest)]
            before, psi = psi, Symmetrised(psi, sign, swaps)
            if not np.median(np.abs(psi(probes)) / (np.abs(before(probes)) + 1e-300)) > 1e-9:
                return None
            if psi.field.cost > LARGEST_SYMMETRISED:
                raise InputError(
                    f"trial.psi: is not {group.exchange} in particles {first + 1} to {first + group.count}, "
                    'and a sum over their permutations is too long. Write one that is, or use "auto".'
                )
    return psi
