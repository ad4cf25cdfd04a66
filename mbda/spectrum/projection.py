"""One projection: a small population that carries all of a species' functions through imaginary time.

The population's total weight is kept, so its size biases nothing. A walker has a vector of amplitudes for
each function and each wanted residual; the same again for each term of a series; and last any descendant.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mbda.analysis.levels import Sums
from mbda.arrays import Array
from mbda.dmc.guidance import Covered
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.errors import RunError
from mbda.model.surface import Hole, deeper
from mbda.planning.measurement import STRIDE
from mbda.problem import Problem
from mbda.spectrum.carriers import Carriers, drawn_images
from mbda.spectrum.descendants import Ancestors, Weighted, tagged
from mbda.spectrum.sampling import STEPS, Sampler
from mbda.spectrum.schedule import AGES, Schedule
from mbda.spectrum.tangents import HEIGHT, Tangents
from mbda.spectrum.trial import TrialLevels
from mbda.wavefunction.algebra import Formula

SAMPLED_IMAGES = 3  # at which a walker is measured, if it has many more
RESIDUAL_SHARE = 0.3  # of the walkers' importance
JUMPS = 4  # of each point of a chain, between two projections
FEEDING = 1, 2  # legs between two feedings of the tangents, in the fine walk and in the coarse one


class Projected(NamedTuple):
    """What one projection gives."""

    chain: Array  # (K, n) Cartesian points, from which the next may go on
    weighted: Weighted
    sums: list[Sums]  # for each slot: of one bin, at the schedule's places
    first_terms: Array  # (slots - 1, wanted, n) of each estimator at the start, in which its tail shows
    hole: Hole | None


class Projector:
    """The walk of a `problem` with one open class, for the functions of a species. Threads may share it."""

    def __init__(
        self, problem: Problem, trial: TrialLevels, sampler: Sampler, has_nodes: bool, descends: bool
    ) -> None:
        """If it `descends`, densities are walked forward. Otherwise they are those of the functions."""
        self._problem, self._trial, self._sampler, self._descends = problem, trial, sampler, descends
        frame, levels, self._responses = problem.frame, trial.levels, trial.responses
        guide = Formula(
            frame, frame.transformed(trial.guide, frame.to_cartesian), levels.functions.basis.values
        )
        # Walkers branch on all their amplitudes together, which are scaled to match the guide.
        for_residuals = RESIDUAL_SHARE / trial.wanted / (levels.variances[: trial.wanted] + 1e-200)
        own = np.sqrt([*trial.weights, *for_residuals])
        self._shape = len(self._responses.energies), len(own)  # slots, and vectors in each
        heights = [*own, *np.tile(HEIGHT * own, self._shape[0] - 1), *[HEIGHT] * descends]
        self._heights = np.array(heights)[:, None, None]
        walked = problem, problem.at_step(STRIDE * problem.time_step)
        self.walk, self._coarse_walk = (
            Walk(own, problem.symmetry.open_classes[:1], guide, descends, Covered(len(heights), has_nodes))
            for own in walked
        )
        self._carriers, rate = Carriers(self.walk), 0.1 / problem.survey.scales.natural_step
        self._tangents = [Tangents(self._responses, trial.start, own.time_step, rate) for own in walked]
        self._idle: dict[int, list[tuple[Population, Population]]] = defaultdict(list)  # by size
        self._measuring_cost = self._responses.cost

    def cost(self, schedule: Schedule) -> float:
        """Return the operations of one walker in one projection."""
        images, legs = self.walk.group.count, int(AGES[schedule.last])
        points = images + (len(schedule.places) - 1) * (images if self._takes_all else SAMPLED_IMAGES)
        feeding = 20 * images * (self._shape[0] - 1) * (self._problem.hamiltonian.exact.cost + self._shape[1])
        walking = (self.walk.cost * schedule.steps_per_leg + feeding) * legs
        return points * self._measuring_cost + STEPS * self._sampler.graph.cost + walking

    def warm_up(self, walkers: int) -> None:
        """Load or compile all that a projection needs."""
        with self._populations(walkers):
            pass

    def project(
        self,
        chain: Array,
        schedule: Schedule,
        paired: bool,
        random: np.random.Generator,
        abandon: Callable[[], object],
    ) -> Projected | None:
        """Move a chain on, and project from there, if `paired` beside a coarse walk along the same paths."""
        chain, _ = self._sampler.moved(chain, random, jumps=JUMPS)
        functions, wanted = len(self._trial.levels.functions), self._trial.wanted
        sums = [Sums.zeros(1, len(schedule.places), functions, wanted) for _ in self._responses.energies]
        ages, forward = AGES[schedule.places].tolist(), int(AGES[schedule.forward]) * self._descends
        with self._populations(chain.shape[1]) as (fine, coarse), np.errstate(all="ignore"):
            walks, weight, ancestors = [fine, coarse][: 1 + paired], 1.0, None
            matrix, weighted, first_terms = self._start(fine, chain, int(random.integers(2**62)))
            coarse.become(fine)
            coarse.seed = fine.seed
            self._record(sums, 0, [matrix] * len(walks))
            self._feed(walks, 0.5)
            for stop in (
                range(1, ages[-1] + 1)
                if self._responses.perturbations
                else sorted({*ages, forward // 2} - {0})
            ):
                while fine.legs < stop:
                    if abandon():
                        return None
                    weight *= _advanced(walks, stop - fine.legs)
                if stop == forward // 2:
                    ancestors = self._tagged(fine, weight, random)
                if stop not in ages:
                    self._feed(walks, 1.0)
                    continue
                self._feed(walks, 0.5)
                images = int(random.integers(2**62))  # the same in both walks
                readings = [self._read(own, images) for own in walks]
                self._record(sums, ages.index(stop), [weight * self._products(*own) for own in readings])
                if ancestors and stop == forward:
                    weighted = self._descended(ancestors, fine, *readings[0], weight)
                self._feed(walks, 0.5)
            hole = deeper(fine.hole(), coarse.hole())
        return Projected(chain, weighted, sums, first_terms, hole)

    @property
    def _takes_all(self) -> bool:
        return self.walk.group.count <= SAMPLED_IMAGES + 1

    @contextmanager
    def _populations(self, walkers: int) -> Iterator[tuple[Population, Population]]:
        """Lend a fine and a coarse population, which are too slow to make for each projection."""
        try:
            both = self._idle[walkers].pop()
        except IndexError:
            energy = float(self._trial.levels.energies[0])
            fine, coarse = (
                Population(own, walkers, 0, 1, None, energy) for own in (self.walk, self._coarse_walk)
            )
            free = {name: getattr(fine.rules.step, name) for name in ("time", "spread", "stiffness")}
            coarse.rules, both = coarse.rules.changed("step", stride=STRIDE, **free), (fine, coarse)
        yield both
        self._idle[walkers].append(both)

    def _start(self, population: Population, chain: Array, seed: int) -> tuple[Array, Weighted, Array]:
        """Make the walkers stand for each function and each residual. Return what they give as they are."""
        positions = self.walk.group.folded(
            self._problem.frame.from_cartesian @ chain, self._problem.symmetry.side
        )
        points, wanted = self._carriers.images_of(positions), self._trial.wanted
        values, density = self._values(points), self._densities(points).sum(axis=0)
        amplitudes = np.zeros((len(self._heights), *points.shape[1:]))
        self._by_slot(amplitudes)[:] = values[:, : self._shape[1]] / density
        population.legs, population.seed = 0, seed
        # One property that is undefined somewhere must not spoil the walk.
        self._carriers.fill(
            population, positions, np.nan_to_num(amplitudes * self._heights, posinf=0.0, neginf=0.0)
        )

        own, residuals = values[0, :wanted], values[1:, values.shape[1] // 2 :][:, :wanted]
        rows = np.array([own, own**2]).reshape(2, wanted, -1) / np.tile(density, points.shape[1])
        weighted = Weighted(points.reshape(len(points), -1), *rows)
        return self._products(amplitudes, values), weighted, (own * residuals).sum(axis=2) / density

    def _feed(self, walks: list[Population], share: float) -> None:
        """Feed the tangents, for a share of the time between two feedings."""
        for population, tangents, legs in zip(walks, self._tangents, FEEDING, strict=False):
            if self._responses.perturbations and population.legs % legs == 0:
                points, amplitudes = self._carriers.read(population)
                time = share * legs * self._problem.time_step * self._problem.steps_per_leg
                flat = self._by_slot(amplitudes).reshape(*self._shape, -1)
                tangents.feed(flat, points.reshape(len(points), -1), time)
                self._carriers.write(population, amplitudes)

    def _tagged(self, population: Population, weight: float, random: np.random.Generator) -> Ancestors:
        points, amplitudes = self._carriers.read(population)
        odds = np.linalg.norm(amplitudes, axis=0) * np.sqrt(self._densities(points))
        own = (amplitudes / self._heights)[: self._trial.wanted]
        ancestors, tag = tagged(points, own, odds, weight, random)
        amplitudes[-1] = HEIGHT * tag
        self._carriers.write(population, amplitudes, families=True)
        return ancestors

    def _descended(
        self, ancestors: Ancestors, population: Population, amplitudes: Array, values: Array, weight: float
    ) -> Weighted:
        energies, wanted = self._trial.levels.energies, self._trial.wanted
        time = population.legs * self._problem.time_step * self._problem.steps_per_leg
        overlaps = weight * (amplitudes[-1] * values[0, :wanted]).sum(axis=1)
        return ancestors.weighted(
            self._carriers.families(population), overlaps, np.exp((energies[:wanted] - energies[0]) * time)
        )

    def _read(self, population: Population, seed: int) -> tuple[Array, Array]:
        """Return the (vectors, images, n) amplitudes on all the images or on a few, and the values there."""
        points, amplitudes = self._carriers.read(population)
        if not self._takes_all:
            odds = np.linalg.norm(amplitudes, axis=0) * np.sqrt(self._densities(points))
            chosen, chances = drawn_images(odds, SAMPLED_IMAGES, np.random.default_rng(seed))
            points, amplitudes = (np.take_along_axis(own, chosen[None], 1) for own in (points, amplitudes))
            amplitudes /= chances
        return amplitudes / self._heights, self._values(points)

    def _by_slot(self, amplitudes: Array) -> Array:
        """Return a (slots, vectors, S, n) view of (all vectors, S, n) amplitudes."""
        return amplitudes[: np.prod(self._shape)].reshape(*self._shape, *amplitudes.shape[1:])

    def _values(self, points: Array) -> Array:
        """Return the (slots, 2 functions, S, n) functions and then their residuals, at (K, S, n) points."""
        series = self._responses(points.reshape(len(points), -1))
        if not (is_defined := np.isfinite(series[0, 1]).all(axis=0)).all():
            place = points.reshape(len(points), -1)[:, is_defined.argmin()]
            where = self._problem.frame.describe(self._problem.frame.from_cartesian @ place)
            raise RunError(f"The potential, or a function of the levels, is undefined at {where}.")
        return series.reshape(len(series), -1, *points.shape[1:])

    def _densities(self, points: Array) -> Array:
        return np.exp(self._sampler.log_density(points.reshape(len(points), -1))).reshape(points.shape[1:])

    def _products(self, amplitudes: Array, values: Array) -> Array:
        """Return (slots, 2, vectors, 2 functions) sums: of the product's series, and of like terms."""
        left, right = (own.reshape(*own.shape[:2], -1) for own in (self._by_slot(amplitudes), values))
        alike = left @ right.swapaxes(1, 2)
        series = alike.copy()
        for slots in self._responses.slots:
            for n in range(1, len(slots)):
                series[slots[n]] = sum(left[slots[k]] @ right[slots[n - k]].T for k in range(n + 1))
        return np.stack([series, alike], axis=1)

    def _record(self, sums: list[Sums], row: int, matrices: list[Array]) -> None:
        """Put the fine walk's matrices, and the diagonals of a pair, in their places."""
        functions, wanted = len(self._trial.levels.functions), self._trial.wanted
        for own, (fine, alike), *coarse in zip(sums, *matrices, strict=True):
            own.overlaps[0, row], own.residuals[0, row] = np.hsplit(fine[:functions], 2)
            own.squares[0, row], own.own_squares[0, row] = (
                m[functions:, functions:].diagonal() for m in (fine, alike)
            )
            if coarse:
                own.pairs[0, row] = [
                    [m.diagonal(start)[:wanted] for start in (0, functions)] for m in (fine, coarse[0][0])
                ]


def _advanced(walks: list[Population], most: int) -> float:
    """Walk on by up to so many legs, and return the factor that branching has taken from the amplitudes."""
    fine, *others = walks
    before = fine.importance / fine.walkers
    if not others:
        return before * float(fine.advance_by(most)[:-1, -1].prod())
    for population in walks:
        population.advance_by(1)
    fine.branch_with(others[0], fine.importance / others[0].importance)
    return before
