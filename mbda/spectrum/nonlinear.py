"""Optimising what a linear basis cannot: a function's Jastrow factor, backflow and orbitals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from typing import NamedTuple, cast

import numpy as np

from mbda.arrays import Array
from mbda.codegen.program import evaluate_program
from mbda.formula.graph import ONE, Expr, paired_total, symbol, symbols_in
from mbda.spectrum import ritz
from mbda.spectrum.basis import Basis, Functions
from mbda.spectrum.guide_fit import regression
from mbda.spectrum.ritz import Points
from mbda.spectrum.sampling import root_of
from mbda.vmc.context import OptimiserContext
from mbda.vmc.ensemble import Ensemble, sampler_of
from mbda.vmc.factors import Formulas, values_of
from mbda.vmc.linear_method import LinearMethod, Moments
from mbda.vmc.optimiser import NODE_WORK
from mbda.vmc.samples import Quality, Samples

NUDGE = 1e-6
METROPOLIS_STEPS, FITTED = 16, 2048  # the latter points, on which the density is fitted
TYPICAL_PARAMETER = 3.0  # a prior, which matters only where the samples say nothing
DAMPINGS = 0.1, 1.0, 10.0, 100.0  # times the last


class Adjustable(NamedTuple):
    """The nonlinear parameters of a basis."""

    in_exponent: dict[str, Expr]  # each with the derivative of U in it
    in_factors: Sequence[str]


class Step(NamedTuple):
    """The outcome of one step."""

    values: dict[str, float]
    damping: float
    gain: float  # in 2 E + t var(E_L), on samples that had no part in the step
    quality: Quality  # before it


class Follower:
    """Points that follow some functions as their parameters change.

    The density has no backflow, which would be slow. Its U is fitted to make up for that.
    """

    def __init__(
        self,
        functions: Functions,
        adjustable: Adjustable,
        points: Points,
        key: int,
        sites: Array | None,
        context: OptimiserContext,
    ) -> None:
        basis, frame = functions.basis, functions.basis.potential.frame
        self._terms, self._context, self._is_new = adjustable.in_exponent, context, True
        self._names = [
            [f"c {j} {n}" for n in range(basis.configurations.size)] for j in range(len(functions))
        ]
        products = basis.configurations.written_out(frame)
        sums = (
            paired_total([symbol(c) * own for c, own in zip(row, products, strict=True)])
            for row in self._names
        )
        self._sampler = sampler_of(frame, basis.exponent, root_of(paired_total([own**2 for own in sums])))
        context.spend(NODE_WORK * self._sampler.size)
        self._ensemble = Ensemble(frame, points.places, key, context.each, sites)
        self._ensemble.log_density = points.log_density

    def follow(self, functions: Functions, count: int) -> Points:
        """Return so many new points, for functions of the first ones' basis."""
        basis, ensemble = functions.basis, self._ensemble
        weights = np.resize(functions.coefficients @ basis.sums, np.shape(self._names))
        values = {**basis.values, **dict(zip(chain(*self._names), weights.ravel().tolist(), strict=True))}
        few = Points(ensemble.points, ensemble.log_density).part(slice(FITTED))
        exponent, factor = evaluate_program(self._sampler.bind(values), few.places, 2 + len(few.places))[:2]
        heights = np.linalg.norm(ritz.weighed(functions, few)[0], axis=0)
        slopes = values_of(Formulas(tuple(self._terms.values())), basis.potential.frame, values)(few.places)
        fits = np.nan_to_num(factor * np.exp(exponent - few.log_density / 2))
        for name, change in zip(
            self._terms, regression(fits[None], slopes, heights[None]).tolist(), strict=True
        ):
            values[name] = cast(float, values[name]) + change
        for _ in range(1 + self._is_new):
            ensemble.follow(self._sampler.bind(values), count, METROPOLIS_STEPS)
            self._context.spend(count * METROPOLIS_STEPS * self._sampler.cost)
        self._is_new = False
        return Points(ensemble.points, ensemble.log_density)


def improved(
    function: Functions, adjustable: Adjustable, points: Points, damping: float, context: OptimiserContext
) -> Step:
    """Take a step of the linear method for one function, or none if all that are tried do harm."""
    basis, (fitted, judged) = function.basis, points.parted(0.75)
    single = replace(basis, sums=function.coefficients[:1] @ basis.sums, counts=np.ones(1, np.int64))
    present = set().union(*map(symbols_in, basis.configurations.roots))
    others = [name for name in adjustable.in_factors if name in present]
    now = {name: cast(float, basis.values[name]) for name in (*adjustable.in_exponent, *others)}

    def at(values: dict[str, float]) -> Basis:
        return replace(single, values={**basis.values, **values})

    def samples(own: Basis) -> Samples:
        context.spend(own.cost * len(judged.log_density))
        return Samples(
            *np.concatenate(list(context.each(partial(ritz.weighed, own), judged.blocks())), 2)[:, 0]
        )

    old, slopes = samples(single), tuple(adjustable.in_exponent.values())
    quality = old.quality()
    bases = [replace(single, polynomials=(ONE, *slopes), counts=np.array([1 + len(slopes)]))]
    bases += [at({name: now[name] + NUDGE}) for name in others]
    context.spend(len(fitted.log_density) * sum(own.cost for own in bases))

    def moments(block: Points) -> Moments:
        x, y = both = np.concatenate([ritz.weighed(own, block) for own in bases], axis=1)
        both[:, 1 + len(slopes) :] = (both[:, 1 + len(slopes) :] - both[:, :1]) / NUDGE
        return Moments.of(x, y - quality.energy * x, np.ones(x.shape[1]), context.rate)

    ridge = quality.variance / context.rate / (len(fitted.log_density) * TYPICAL_PARAMETER**2)
    sums = reduce(Moments.plus, context.each(moments, fitted.blocks()))
    method, unbounded = LinearMethod(sums, context.interval, ridge), np.full(len(now), np.inf)
    steps = [Step(now, 100 * damping, 0.0, quality)]
    for factor in DAMPINGS:
        change, needed = method.step(max(damping * factor, 1e-4 * context.rate), -unbounded, unbounded)
        values = {name: value + own for (name, value), own in zip(now.items(), change.tolist(), strict=True)}
        steps.append(
            Step(
                values, needed, old.gain_from(samples(at(values)), quality.energy, context.interval), quality
            )
        )
    return max(steps, key=lambda step: step.gain)
