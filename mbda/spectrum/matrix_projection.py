"""Projections by the image-vectorised step, whose images are far too many to evaluate a rich function on.

Walkers start as the separable guide on all images. On a few that are drawn, they get what the functions have
beyond it, over the chance of that draw. So on average they stand for the functions exactly.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import interpreted
from mbda.dmc.matrix_population import Drawn, MatrixPopulation
from mbda.dmc.matrix_walk import MatrixWalk
from mbda.planning.measurement import STRIDE
from mbda.problem import Problem
from mbda.spectrum.descendants import Ancestors
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.projection import Projection, Projector, Reading, Start
from mbda.spectrum.sampling import Sampler
from mbda.spectrum.schedule import AGES, Schedule
from mbda.spectrum.trial import TrialLevels
from mbda.symmetry.matrix_size import USUAL_WALKERS, projection_bytes, step_cost

# The variance of the local energy among one walker's images, over that of its mean among walkers. Dots of 8
# and 12 electrons have 5 and 8. Only the cost depends on it, and weakly.
AMONG_IMAGES = 10.0
FEWEST_DRAWS = 4
START_SHARE = 0.3  # of the cost of a walk, that goes on the images of its start
RESIDUAL_SHARE = 0.5  # of a function's share in the odds of an image


class MatrixProjector(Projector):
    """Its walkers carry the functions that the guide has. Any other is the first that is left out."""

    fewest_walkers, kept_images, readings_per_age = USUAL_WALKERS, 4, 8

    def __init__(
        self, spectrum: SpectrumProblem, problem: Problem, trial: TrialLevels, sampler: Sampler
    ) -> None:
        super().__init__(problem, trial, sampler, spectrum.descends)
        matrix, guide = spectrum.images_of(trial.species), trial.separable
        assert guide
        steps = problem.time_step, STRIDE * problem.time_step
        potentials = [
            spectrum.plain.at_step(own).action.keeping_apart(matrix.groups).potential for own in steps
        ]
        values = trial.levels.functions.basis.values
        self.walk = MatrixWalk(
            matrix, potentials, guide, values, spectrum.centring, problem.time_step, STRIDE
        )
        self.potentials, self.images = list(map(interpreted, potentials)), matrix

        # Which of a projection's vectors each walk has, and their sizes beside those of the functions.
        everything = np.arange(np.prod(self.shape)).reshape(self.shape)
        carried, functions = len(guide.coefficients), len(trial.levels.functions)
        fine = np.hstack([everything[:, :carried], everything[:, functions:]])
        self.vectors = (
            np.append(fine, np.full(int(self.descends), everything.size)),
            fine[:, :carried].ravel(),
        )
        self.heights = np.ones(everything.size + self.descends)
        self.heights[:carried] = trial.weights[:carried] ** 0.5
        shares = np.append(trial.weights[:carried], RESIDUAL_SHARE * trial.weights[: trial.wanted])
        self.shares = [0.0, *shares, *np.tile(shares / len(everything), len(everything) - 1)]
        self.shares += [trial.weights[0]] * self.descends
        self._step_cost = step_cost(matrix, len(self.vectors[0]), len(self.walk.rules.minors.functions))
        self.samples_per_walker = FEWEST_DRAWS
        self.metropolis_steps = int(np.clip(self._step_cost // sampler.graph.cost, 24, 400))

    def draws(self, schedule: Schedule) -> int:
        """Return on how many images of a walker the functions are evaluated, each time."""
        legs = AGES[schedule.last] / (1 + len(schedule.readings(self.readings_per_age)))
        best = (
            AMONG_IMAGES * self._step_cost * (1 + schedule.steps_per_leg * legs) / self.measuring_cost
        ) ** 0.5
        return int(max(min(best, self.images.count / 4), FEWEST_DRAWS))

    def first_draws(self, schedule: Schedule) -> int:
        """Return how many at the start. A residual has only those, and most soon lose their weight."""
        walk = self._step_cost * schedule.steps_per_leg * int(AGES[schedule.last])
        affordable = START_SHARE * walk / (schedule.starts * self.measuring_cost)
        return max(int(min(affordable, self.images.count / 4)), self.draws(schedule))

    def cost(self, schedule: Schedule) -> float:
        readings = len(schedule.readings(self.readings_per_age))
        steps = (schedule.steps_per_leg + 2 * schedule.has_tangents) * int(AGES[schedule.last])
        steps += schedule.starts + readings
        draws = schedule.starts * self.first_draws(schedule) + readings * self.draws(schedule)
        measuring = draws * self.measuring_cost
        sampling = schedule.starts * self.metropolis_steps * self.sampler.graph.cost
        return measuring + sampling + steps * self._step_cost

    def memory(self, walkers: int) -> int:
        return projection_bytes(self.walk.matrix, walkers, sum(map(len, self.vectors)))

    def warm_up(self, walkers: int) -> None:
        with np.errstate(all="ignore"):
            self._population(1).begin(self.trial.start[:, :1], False, np.random.default_rng(0))

    @contextmanager
    def begun(
        self, chain: Array, schedule: Schedule, paired: bool, random: np.random.Generator
    ) -> Iterator[Projection]:
        with self.lent(chain.shape[1], lambda: self._population(chain.shape[1])) as population:
            yield MatrixProjection(self, population, schedule, population.begin(chain, paired, random))

    def _population(self, walkers: int) -> MatrixPopulation:
        return MatrixPopulation(self.walk, walkers, *map(len, self.vectors))


class MatrixProjection(Projection):
    """One population, whose walkers carry the coarse walk's vectors too."""

    def __init__(
        self, projector: MatrixProjector, population: MatrixPopulation, schedule: Schedule, density: Array
    ) -> None:
        self._projector, self._population, self.legs = projector, population, 0
        self._draws = projector.draws(schedule)
        drawn = population.draw(projector.first_draws(schedule), [1.0])
        self.start = Start(drawn.points, projector.values(drawn.points), 1 / (density * drawn.chances))
        exact = np.zeros((len(projector.heights), *drawn.chances.shape))
        projector.by_slot(exact)[:] = self.start.values[:, : projector.shape[1]] * self.start.weights
        self._add(drawn, [exact - own for own in self._amplitudes(drawn)])

    def advance(self, most: int) -> None:
        self._population.branch()
        self._population.advance(
            self._projector.problem.steps_per_leg, self._projector.trial.levels.energies[0]
        )
        self.legs += 1

    def readings(self) -> list[Reading]:
        drawn = self._population.draw(self._draws, self._projector.shares)
        values = self._projector.values(drawn.points)
        return [Reading(own, values) for own in self._amplitudes(drawn)]

    def feed(self, times: list[float]) -> None:
        projector, drawn = self._projector, self._population.draw(self._draws, self._projector.shares)
        changes = self._amplitudes(drawn)
        for own, tangents, time in zip(changes, projector.tangents, times, strict=False):
            before = own.copy()
            flat = projector.by_slot(own).reshape(*projector.shape, -1)
            tangents.feed(flat, drawn.points.reshape(len(drawn.points), -1), time, 1.0)
            own -= before
        self._add(drawn, changes)

    def tagged(self) -> Ancestors:
        drawn = self._population.draw(1, self._projector.shares)
        tags = self._amplitudes(drawn)
        own = tags[0][: self._projector.trial.wanted, 0].copy()
        sizes = np.linalg.norm(own, axis=0) + 1e-300  # which suit single precision
        for tag in tags:
            tag[:-1], tag[-1] = 0.0, sizes
        self._add(drawn, tags)
        self._population.families = np.arange(self._population.walkers)
        return Ancestors(drawn.points[:, 0], own / sizes, sizes)

    @property
    def families(self) -> Array:
        return self._population.families

    def signs(self) -> Array:
        return self._population.signs()

    def _half_steps(self, drawn: Drawn) -> Iterator[tuple[Array, Array]]:
        """Yield each walk's vectors, and the (vectors, m, n) factors that its stored amplitudes have."""
        projector, points = self._projector, drawn.points.reshape(len(drawn.points), -1)
        each = zip(
            projector.vectors[: self._population.walks], projector.potentials, (1, STRIDE), strict=False
        )
        for vectors, potential, stride in each:
            factors = np.exp(-stride * projector.problem.time_step / 2 * potential(points))
            yield vectors, projector.heights[vectors, None, None] * factors.reshape(drawn.chances.shape)

    def _amplitudes(self, drawn: Drawn) -> list[Array]:
        """Return each walk's amplitudes on some images, over the chances of those."""
        stored, found = self._population.amplitudes(drawn) / drawn.chances, list[Array]()
        for vectors, factors in self._half_steps(drawn):
            found.append(np.zeros((len(self._projector.heights), *drawn.chances.shape)))
            found[-1][vectors], stored = (
                np.where(factors, stored[: len(vectors)] / factors, 0.0),
                stored[len(vectors) :],
            )
        return found

    def _add(self, drawn: Drawn, changes: list[Array]) -> None:
        each = zip(changes, self._half_steps(drawn), strict=True)
        stored = np.vstack([own[vectors] * factors for own, (vectors, factors) in each])
        # One property that is undefined somewhere must not spoil the walk.
        self._population.add(drawn, np.nan_to_num(stored, posinf=0.0, neginf=0.0))
