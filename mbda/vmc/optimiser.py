"""Optimising the parameters of any wave function, on samples of itself."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, Generic

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.program import Program, evaluate_program
from mbda.formula.calculus import gradient
from mbda.formula.operations import OPAQUE
from mbda.formula.reference import Reference
from mbda.kernel.metropolis import NOWHERE
from mbda.vmc.context import OptimiserContext
from mbda.vmc.ensemble import BLOCK, Ensemble, blocks_of, comb, sampler_of
from mbda.vmc.failures import VanishingTrial
from mbda.vmc.linear_method import LinearMethod, Moments, bounded_solution, independent_axes
from mbda.vmc.neighbour import Neighbour, neighbour_in
from mbda.vmc.regularisation import Regularisation, points_around
from mbda.vmc.samples import Quality, Samples
from mbda.wavefunction.protocol import Function

STEPS = 16  # of the ensemble, between two changes of the parameters
MOST_STEPS = 7  # of the parameters, in one descent
SETTLED = 0.04  # a gain, over the excess that is left
FEWEST_EFFECTIVE = 4.0  # samples, in units of the heaviest
TYPICAL_PARAMETER = 30.0  # a prior, which matters only where the samples say nothing
REGULARISATION = 0.3  # what a regularisation residual of 1 costs, in units of the excess
NEIGHBOUR_SAMPLES = 8192  # at most
NODE_WORK = 2e5  # of building a graph, for each node, in the operations of `Walk.cost`


class Optimiser(Generic[Function]):
    """A wave function's present parameter `values`, with the samples on which they are improved.

    Its programs give U, A and T psi / exp(U) rather than psi itself, so that nothing overflows.
    """

    def __init__(
        self, form: Function, values: Mapping[str, float], ensemble: Ensemble, context: OptimiserContext
    ) -> None:
        """Start from those of `values` that the `form` has, and otherwise from the form's own."""
        self.form, self.ensemble, self._context = form, ensemble, context
        self.frame = frame = form.frame
        self.names, parameters = list(form.parameters), form.parameters.values()
        self._in_exponent = sum(parameter.in_exponent for parameter in parameters)
        self._positive = np.array([parameter.positive for parameter in parameters], dtype=bool)
        self._nonlinear = np.array([parameter.nonlinear for parameter in parameters], dtype=bool)
        self._units = np.array([parameter.unit for parameter in parameters])
        known = {name: value for name, value in form.values.items() if not isinstance(value, Reference)}
        self.values = known | {name: value for name, value in values.items() if name in known}

        exponent, factor, kinetic = form.exponent, form.factor, form.kinetic()
        self._parts = [exponent, factor, kinetic]
        self._local = InterpretedGraph(self._parts, frame.names)
        self._sampler = sampler_of(frame, exponent, factor)
        context.spend(NODE_WORK * (self._local.size + self._sampler.size))

        self.cost, self._damping = self._local.cost, 0.3 * context.rate
        self.quality, self.gain = Quality(math.inf, math.inf, math.inf), 0.0
        self._regularisation: Regularisation | None = None
        self._earlier = list[
            tuple[dict[str, Any], Quality]
        ]()  # the values and their quality before each step

    @cached_property
    def _slopes(self) -> InterpretedGraph:
        """The program for U, then A and the parameters' slopes, then T psi / exp(U) and its slopes."""
        exponent, factor, kinetic = self._parts
        outputs = [exponent, factor, *self.form.parameter_slopes(), kinetic, *gradient(kinetic, self.names)]
        graph = InterpretedGraph(outputs, self.frame.names)
        self._context.spend(NODE_WORK * graph.size)
        return graph

    @property
    def psi(self) -> Function:
        """The function at the present values."""
        return self.form.with_values(self.values)

    @property
    def excess(self) -> float:
        """A rough size for what the objective lies above its least value."""
        return self._context.excess(self.quality.variance)

    def parts_at(self, points: Array) -> Array:
        """Return U, A and T psi / exp(U) as (3, n), at (K, n) points in the frame's coordinates."""
        return evaluate_program(self._local.bind(self.psi.values), points, 3)

    def drawn(self, count: int) -> Array:
        """Return (K, count) Cartesian points that follow psi^2."""
        return self.ensemble.points[:, comb(2 * np.log(np.abs(self._samples.psi)), count)]

    def share_of(self, weight: str) -> float:
        """Return the size of the term that a parameter multiplies, beside that of psi."""
        psi, without = self._samples.psi, self._at(self.values | {weight: 0.0}, slice(None)).psi
        return float(np.linalg.norm(psi - without) / np.linalg.norm(psi))

    def diagonalise(self, weights: Sequence[str]) -> None:
        """Give these parameters, in which psi is linear, the values of the lowest state that they allow.

        Small steps would not do: between two degenerate terms, the way down may lead through infinity.
        """
        without = self.values | dict.fromkeys(weights, 0.0)
        basis = np.array(
            [self._at(without | dict.fromkeys(own, 1.0), slice(None)) for own in [(), *zip(weights)]]
        )
        basis[1:] -= basis[0]
        sizes = np.linalg.norm(basis[:, 0], axis=1)
        psi, applied = (basis / sizes[:, None, None]).swapaxes(0, 1)
        if not np.isfinite([psi, applied]).all():
            raise VanishingTrial
        axes = independent_axes(psi @ psi.T)
        energies, states = np.linalg.eig(axes.T @ psi @ applied.T @ axes)
        lowest = axes @ states[:, energies.real.argmin()].real
        lowest[0] = math.copysign(max(abs(lowest[0]), 1e-3), lowest[0])
        self.values |= zip(weights, (lowest[1:] / sizes[1:] * sizes[0] / lowest[0]).tolist(), strict=True)

    def sample(self, count: int, steps: int = STEPS, reweigh: bool = True) -> None:
        """Draw `count` new samples at the present values, and measure their `quality`."""
        ensemble, exact = self.ensemble, self._context.scales.hamiltonian.exact
        ensemble.follow(self._sampler.bind(self.psi.values), count, steps, reweigh)
        self._points = self.frame.from_cartesian @ ensemble.points
        parts = np.array_split(self._points, 1 + count // 4096, axis=1)
        potential = np.concatenate(list(self._context.each(exact, parts)))
        self._context.spend(
            count * (steps * (self._sampler.cost + 40 * self.frame.size) + 9 * exact.cost + exact.price)
        )

        self._usable = (np.abs(potential) < OPAQUE) & (ensemble.log_density > NOWHERE)
        if not self._usable.any():
            raise VanishingTrial
        self._potential = np.where(self._usable, potential, 0.0)
        first = np.flatnonzero(self._usable)[:64]
        typical = np.median(self.parts_at(self._points[:, first])[0] - ensemble.log_density[first] / 2)
        self._offsets = -ensemble.log_density / 2 - typical
        self._samples = self._at(self.values, slice(None))
        self.quality = self._samples.quality()
        if not math.isfinite(sum(self.quality)):
            raise VanishingTrial

    def equilibrate(self, count: int) -> None:
        """Bring points that follow nothing in particular to follow psi."""
        for reweigh in (False, False, True):
            self.sample(count, 24, reweigh)

    def regularise(self, crude: "Optimiser[Function]") -> None:
        """From now on, keep U near to that of a `crude` form far outside the cloud."""
        points = points_around(self.ensemble.points, self._context.scales)
        self._regularisation = Regularisation.through(points, crude.parts_at(points)[0])

    def improve(self) -> None:
        """Take the best of a few steps, as judged on samples that had no part in making them."""
        count, rate, softest = len(self._usable), self._context.rate, self._softest_frequency()
        # The t of the objective 2 E + t var(E_L) is a leg's length, unless that would buy too much. A loosely
        # bound function could shed nearly all its variance by coming apart, at little cost in energy.
        interval = min(self._context.interval, softest / (2 * self.quality.variance + 1e-300))
        held_out = slice(count - max(BLOCK, count // 4 // BLOCK * BLOCK), count)
        linear_method = self._linear_method(held_out.start, interval)
        now, old = (
            np.array([self.values[name] for name in self.names]),
            Samples(*(part[held_out] for part in self._samples)),
        )
        highest = np.where(self._nonlinear, np.maximum(np.abs(now) / self._units, 1.0) / 2, np.inf)
        lowest, tried = np.where(self._positive, -0.7 * now / self._units, -highest), {}
        # Any damping that suits the fast motions would freeze a slow one, such as a molecule's vibration.
        gentlest = [softest / self._damping] if softest < self._damping / 30 else []
        for factor in (*gentlest, 1 / 10, 1, 10, 100, 1000):
            step, damping = linear_method.step(max(self._damping * factor, 1e-5 * rate), lowest, highest)
            values = self.values | dict(zip(self.names, (now + step * self._units).tolist(), strict=True))
            tried[old.gain_from(self._at(values, held_out), self.quality.energy, interval)] = values, damping
            if factor >= 10 and max(tried) > 0:
                break
        self.gain = max(*tried, 0.0)
        if self.gain:
            self.values, self._damping = tried[self.gain]

    def advance(self, count: int) -> None:
        """Take a step and sample anew. Undo it if the new samples find a false peak that the old missed."""
        ensemble, before = copy.copy(self.ensemble), self.quality
        self._earlier.append((self.values, before))
        self.improve()
        is_near = self._stays_near(before, count)
        if is_near and (self.quality.variance < 30 * before.variance or not self.gain):
            return
        self._damping *= 30
        while len(self._earlier) > 1:  # Samples find a peak late, so an earlier step may have made it.
            (self.values, before), self.ensemble = self._earlier.pop(), copy.copy(ensemble)
            if self._stays_near(before, count):
                return
        (self.values, _), self.ensemble = self._earlier.pop(), ensemble
        self.sample(count)

    def descend(self, count: int, hidden_variance: float = 0.0, is_beaten: Callable[[], bool] = bool) -> bool:
        """Take steps on `count` samples each, and say whether the gains have died away."""
        small = 0
        for step in range(MOST_STEPS):
            if self.is_exact(hidden_variance) or not self.names:
                self.gain = 0.0
                self.sample(count)
                return True
            self.advance(count)
            small = small + 1 if self.gain < SETTLED * self.excess else 0
            # A step that gains nothing may only have met a wild sample, and a first one is heavily damped.
            if small == 2 or (small and ((step and self.gain) or is_beaten())):
                return True
        return False

    @property
    def has_false_peak(self) -> bool:
        """Whether a few samples have all the weight, in a place that no earlier ones had met."""
        return bool(np.sum((self._samples.psi / np.abs(self._samples.psi).max()) ** 2) < FEWEST_EFFECTIVE)

    def is_exact(self, hidden_variance: float) -> bool:
        """Return whether no variance is left but what is known to be beyond the parameters' reach."""
        floor = (1e-5 * self._context.rate) ** 2 + 4 * hidden_variance
        return self.quality.variance < floor and not self.has_false_peak

    def imitate(self, other: "Optimiser[Function]", kept: float) -> None:
        """Fit U to that of another form at its points. Positive parameters keep at least a share `kept`."""
        own, points = self.names[: self._in_exponent], self.frame.from_cartesian @ other.ensemble.points
        self.values |= dict.fromkeys(own, 0.0)
        exponent, shapes = self._exponent_and_slopes(points)
        wanted = other.parts_at(points)[0] - exponent
        if not np.isfinite(wanted).any():
            raise VanishingTrial
        shapes, wanted = shapes[:, np.isfinite(wanted)], wanted[np.isfinite(wanted)]
        shapes -= shapes.mean(axis=1, keepdims=True)
        lowest = np.where(
            self._positive[: len(own)], [kept * max(other.values.get(name, 0), 0) for name in own], -np.inf
        )
        matrix = shapes @ shapes.T + 1e-5 * len(wanted) * np.eye(len(own))
        self.values |= zip(
            own,
            bounded_solution(
                matrix, shapes @ (wanted - wanted.mean()), lowest, np.full(len(own), np.inf)
            ).tolist(),
            strict=True,
        )

    def neighbour(self, names: Collection[str]) -> Neighbour:
        """Return the nearest state within reach of those of A's parameters that are among `names`."""
        rows = [row for row, name in enumerate(self.names, 1) if row > self._in_exponent and name in names]
        if not rows:
            return Neighbour()
        each_block = partial(self._moments, self._slopes.bind(self.psi.values), np.array([0, *rows]))
        blocks = list(self._context.each(each_block, blocks_of(min(len(self._usable), NEIGHBOUR_SAMPLES))))
        return neighbour_in(blocks)

    def _stays_near(self, before: Quality, count: int) -> bool:
        """Sample anew, and return whether the points still follow much the same state as `before`."""
        try:
            self.sample(count)
        except VanishingTrial:
            return False
        rise = abs(self.quality.energy - before.energy) / (before.variance**0.5 + 1e-300)
        return rise < 10 and not self.has_false_peak

    def _softest_frequency(self) -> float:
        frame, points = self.frame, self.drawn(BLOCK)
        masses = frame.cartesian_masses
        for axis in self._context.scales.free_axes:
            own = frame.along(axis)
            points[own] -= masses[own] @ points[own] / masses[own].sum()
        return float(1 / (2 * (masses * points.var(axis=1)).max()))

    def _linear_method(self, count: int, interval: float) -> LinearMethod:
        """Set up the linear method on the first `count` samples."""
        context, units = self._context, np.append(1.0, self._units)
        each_block = partial(self._moments, self._slopes.bind(self.psi.values), slice(None))
        sums = reduce(Moments.plus, context.each(each_block, blocks_of(count)))
        moments = Moments(*(matrix * np.outer(units, units) for matrix in sums))
        context.spend(count * (self._slopes.cost + len(self.names) * (40 + len(self.names) / 4)))
        if not np.isfinite(moments).all():
            raise VanishingTrial
        linear_method = LinearMethod(
            moments, interval, self.excess / (count * TYPICAL_PARAMETER**2) + 1e-16 * context.rate
        )
        if self._regularisation:
            parts = self._regularisation.residuals(*self._exponent_and_slopes(self._regularisation.points))
            linear_method.regularise(*((REGULARISATION * self.excess) ** 0.5 * part for part in parts))
        return linear_method

    def _exponent_and_slopes(self, points: Array) -> tuple[Array, Array]:
        outputs = evaluate_program(self._slopes.bind(self.psi.values), points, 3 + 2 * len(self.names))
        return outputs[0], outputs[2 : 2 + self._in_exponent]

    def _at(self, values: Mapping[str, float], part: slice) -> Samples:
        program, points = self._local.bind({**self.form.values, **values}), self._points[:, part]
        self._context.spend(work := points.shape[1] * self.cost)
        blocks = np.array_split(points, 1 + work // 2_000_000, axis=1)
        exponent, factor, kinetic = np.hstack(
            list(self._context.each(partial(evaluate_program, program, outputs=3), blocks))
        )
        size = np.exp(exponent + self._offsets[part])
        both = size * factor, size * (kinetic + self._potential[part] * factor)
        return Samples(*(np.where(self._usable[part], values, 0.0) for values in both))

    def _moments(self, program: Program, rows: Array | slice, block: slice) -> Moments:
        """Return a block's moments of psi, which is row 0, and of its derivatives."""
        count, own, usable = len(self.names), self._in_exponent, self._usable[block]
        outputs = evaluate_program(program, self._points[:, block], 3 + 2 * count)
        outputs[:, ~usable] = 0.0
        size = np.exp(np.where(usable, outputs[0] + self._offsets[block], -np.inf))
        x, y = outputs[1 : 2 + count], outputs[2 + count :]
        y[1 : 1 + own] += y[0] * x[1 : 1 + own]
        x[1 : 1 + own] *= x[0]
        x, y = x[rows], y[rows]
        y += (self._potential[block] - self.quality.energy) * x
        return Moments.of(x, y, size, self._context.rate)
