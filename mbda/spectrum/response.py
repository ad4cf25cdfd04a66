"""The functions of the levels as power series in each perturbation: f + s f_1 + s^2 f_2.

Term n of a perturbation's series has a *slot* of its own. Slot 0 is that of the unperturbed functions.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ZERO, Expr, rewrite
from mbda.properties.perturbation import Perturbation, Shifted
from mbda.properties.singularities import Distance
from mbda.spectrum.basis import Functions

_FINDINGS = "variances", "gaps", "shells"


class Part(NamedTuple):
    """Fitted terms in a basis of their own, with a row for each wanted level in each of their slots."""

    slots: list[int]
    functions: Functions


def slots_of(perturbations: Sequence[Perturbation]) -> list[list[int]]:
    """Return the slots of each perturbation's series, from the unperturbed one on."""
    ends = np.cumsum([1, *(own.order for own in perturbations)]).tolist()
    return [[0, *range(start, end)] for start, end in zip(ends, ends[1:], strict=False)]


@dataclass(frozen=True, eq=False)
class Responses:
    """The series of a species' `functions`. Those of the spare levels have only the terms that are known."""

    functions: Functions
    perturbations: Sequence[Perturbation]
    energies: Array  # (slots, functions), that the residuals are taken from
    own: Array  # (slots - 1, wanted, M): fitted terms in the functions' own basis
    parts: Sequence[Part]
    variances: Array  # (slots, wanted) of the residuals
    gaps: Array  # (perturbations, wanted) to the states of another symmetry that each mixes in, or infinite
    shells: Array  # see `inner_shells`

    @classmethod
    def unfitted(
        cls, functions: Functions, energies: Array, wanted: int, perturbations: Sequence[Perturbation]
    ) -> "Responses":
        count = sum(own.order for own in perturbations)
        own, gaps = (
            np.zeros((count, wanted, len(functions.basis))),
            np.full((len(perturbations), wanted), np.inf),
        )
        series = np.vstack([energies, np.zeros((count, len(energies)))])
        return cls(
            functions, perturbations, series, own, (), np.zeros((1 + count, wanted)), gaps, np.zeros(0)
        )

    @cached_property
    def slots(self) -> list[list[int]]:
        return slots_of(self.perturbations)

    @cached_property
    def cost(self) -> int:
        """The operations for one point. This also makes every program, before several threads need them."""
        evaluated = [self._stacked, *(part.functions for part in self.parts)]
        evaluated += [
            own for each in self._dependences for dependence in each for own in dependence.evaluated
        ]
        assert all(own.basis.evaluators for own in evaluated)
        return sum(own.cost for own in evaluated)

    def __call__(self, points: Array) -> Array:
        """Return the (slots, 2, functions, n) values and residuals (H - E) f, at (K, n) points."""
        count, wanted, both = len(self.functions), self.own.shape[1], self._stacked(points)
        series = np.zeros((len(self.energies), 2, count, points.shape[1]))
        series[0] = both[:, :count]
        if self.perturbations:
            series[1:, :, :wanted] = both[:, count:].reshape(2, len(self.own), wanted, -1).swapaxes(0, 1)
        for slots, functions in self.parts:
            series[slots, :, :wanted] += functions(points).reshape(2, len(slots), wanted, -1).swapaxes(0, 1)
        for perturbation, slots, each in zip(self.perturbations, self.slots, self._dependences, strict=True):
            terms, fitted = perturbation.terms(points), series[slots[1], :, :wanted].copy()
            series[slots[1:]] += each[0](points, series[0], terms)
            if perturbation.order == 2:  # the fitted first order changes with s too
                for n, dependence in enumerate(each[1:]):
                    series[slots[2], :, :wanted] += dependence(points, fitted * (n == 0), terms)[0]
            for n, slot in enumerate(slots[1:], 1):
                series[slot, 1] -= sum(
                    self.energies[slots[k], :, None] * series[slots[n - k], 0] for k in range(n + 1)
                )
        series[0, 1] -= self.energies[0, :, None] * series[0, 0]
        return series

    def stored(self) -> dict[str, Any]:
        """Return them as a tree of arrays, without the functions and the perturbations."""
        parts = {
            str(n): {"slots": np.array(own.slots), **own.functions.stored()}
            for n, own in enumerate(self.parts)
        }
        return {
            "parts": parts,
            **{name: getattr(self, name) for name in ("energies", "own", *_FINDINGS)},
        }

    @classmethod
    def restored(
        cls, tree: Mapping[str, Any], functions: Functions, perturbations: Sequence[Perturbation]
    ) -> "Responses":
        basis, trees = functions.basis, (tree["parts"][str(n)] for n in range(len(tree["parts"])))
        parts = [
            Part(own["slots"].tolist(), Functions.restored(own, basis.potential, basis.values))
            for own in trees
        ]
        return cls(
            functions,
            perturbations,
            tree["energies"],
            tree["own"],
            parts,
            *(tree[name] for name in _FINDINGS),
        )

    @cached_property
    def _stacked(self) -> Functions:
        rows = self.own.reshape(-1, len(self.functions.basis))
        return Functions(self.functions.basis, np.vstack([self.functions.coefficients, rows])).contracted()

    @cached_property
    def _dependences(self) -> list[list["Dependence"]]:
        """For each perturbation: that of the functions, and for the second order those of the first."""
        return [
            [
                Dependence(own, self.functions),
                *(Dependence(own, f) for f in self._fitted(slots[1]) if own.order == 2),
            ]
            for own, slots in zip(self.perturbations, self.slots, strict=True)
        ]

    def _fitted(self, slot: int) -> Iterator[Functions]:
        yield Functions(self.functions.basis, self.own[slot - 1])
        for slots, functions in self.parts:
            if slot in slots:
                yield Functions(
                    functions.basis, np.split(functions.coefficients, len(slots))[slots.index(slot)]
                )


class Dependence:
    """How some functions, and H applied to them, change with a perturbation at fixed coefficients."""

    def __init__(self, perturbation: Perturbation, functions: Functions) -> None:
        functions = functions.contracted()
        self._step, self._potential = perturbation.step, functions.basis.potential
        self._shifts = [(own.stretch, _following(functions, own)) for own in perturbation.shifts]
        self._factors = [_times(functions, perturbation.factor)] if perturbation.factor != ZERO else []
        self._reflections = [
            (distance, strength, _times(functions, distance.reflected_factor))
            for distance, strength in perturbation.contacts
            if len(distance.rows) == 3 and perturbation.may_reflect
        ]
        self._middle = [functions] if self._shifts and perturbation.order == 2 else []
        self.evaluated = [*self._factors, *self._middle, *(own for _, own in self._shifts)]
        assert all(own.basis.evaluators for *_, own in self._reflections)

    def __call__(self, points: Array, unperturbed: Array, terms: Array) -> Array:
        """Return (orders, 2, functions, n) terms, given the (2, functions, n) at s = 0 and those of W."""
        changes = np.zeros((len(terms), *unperturbed.shape))
        if self._shifts:
            below, above = (own(stretch @ points) for stretch, own in self._shifts)
            changes[0] = (above - below) / (2 * self._step)
            for own in self._middle:
                changes[1] = (above + below - 2 * own(points)) / (2 * self._step**2)
            return changes
        changes[:, 1] = np.where(unperturbed[0] == 0, 0.0, terms[:, None] * unperturbed[0])
        for own in self._factors:
            changes[0] += own(points)
        for distance, strength, own in self._reflections:
            if (near := np.flatnonzero(distance.lengths(points) < distance.reach)).size:
                changes[0][..., near] += strength * self._odd_part(distance, own, points[:, near])
        return changes

    def _odd_part(self, distance: Distance, functions: Functions, points: Array) -> Array:
        """Return functions less their reflections. A pole times the odd part of f would give 1 / r^2."""
        both = np.hstack([points, distance.reflected(points)])
        (here, there), potentials = np.split(functions(both), 2, axis=2), np.split(self._potential(both), 2)
        there[1] += np.subtract(*potentials) * there[0]
        return here - there


def _times(functions: Functions, factor: Expr) -> Functions:
    polynomials = tuple(factor * own for own in functions.basis.polynomials)
    return replace(functions, basis=replace(functions.basis, polynomials=polynomials))


def _following(functions: Functions, shift: Shifted) -> Functions:
    """Return the same sums, of members whose distances and cusps are those of a shifted Hamiltonian."""

    def moved(formula: Expr) -> Expr:
        return rewrite(formula, shift.squares.get) if shift.squares else formula

    basis = functions.basis
    basis = replace(
        basis,
        potential=shift.potential,
        values={**basis.values, **shift.values},
        exponent=moved(basis.exponent + shift.exponent),
        configurations=basis.configurations.with_roots(list(map(moved, basis.configurations.roots))),
        polynomials=tuple(map(moved, basis.polynomials)),
    )
    return replace(functions, basis=basis)
