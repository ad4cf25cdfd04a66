"""Projections by the walker-vectorised step, for few images."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mbda.arrays import Array
from mbda.dmc.guidance import Covered
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.model.surface import Hole, deeper
from mbda.planning.measurement import STRIDE
from mbda.problem import Problem
from mbda.spectrum.carriers import Carriers, drawn_images
from mbda.spectrum.descendants import Ancestors, tagged
from mbda.spectrum.projection import Projection, Projector, Reading, Start
from mbda.spectrum.sampling import STEPS, Sampler
from mbda.spectrum.schedule import AGES, Schedule
from mbda.spectrum.tangents import HEIGHT
from mbda.spectrum.trial import TrialLevels
from mbda.wavefunction.algebra import Formula

SAMPLED_IMAGES = 3  # at which a walker is measured, if it has many more
RESIDUAL_SHARE = 0.3  # of the walkers' importance


class WalkerProjector(Projector):
    """Its walkers follow a positive guide that covers all the functions."""

    fewest_walkers = 64

    def __init__(
        self, problem: Problem, trial: TrialLevels, sampler: Sampler, has_nodes: bool, descends: bool
    ) -> None:
        super().__init__(problem, trial, sampler, descends)
        frame, levels = problem.frame, trial.levels
        guide = Formula(
            frame, frame.transformed(trial.guide, frame.to_cartesian), levels.functions.basis.values
        )
        # Walkers branch on all their amplitudes together, which are scaled to match the guide.
        for_residuals = RESIDUAL_SHARE / trial.wanted / (levels.variances[: trial.wanted] + 1e-200)
        own = np.sqrt([*trial.weights, *for_residuals])
        heights = [*own, *np.tile(HEIGHT * own, self.shape[0] - 1), *[HEIGHT] * descends]
        self.heights = np.array(heights)[:, None, None]
        self._walk, self._coarse_walk = (
            Walk(own, problem.symmetry.open_classes[:1], guide, descends, Covered(len(heights), has_nodes))
            for own in (problem, problem.at_step(STRIDE * problem.time_step))
        )
        self.carriers, self.images = Carriers(self._walk), problem.group
        self.takes_all = self.images.count <= SAMPLED_IMAGES + 1

    def cost(self, schedule: Schedule) -> float:
        images, legs = self.images.count, int(AGES[schedule.last])
        starting = schedule.starts * (images * self.measuring_cost + STEPS * self.sampler.graph.cost)
        points = (len(schedule.places) - 1) * (images if self.takes_all else SAMPLED_IMAGES)
        feeding = 20 * images * (self.shape[0] - 1) * (self.problem.hamiltonian.exact.cost + self.shape[1])
        walking = (self._walk.cost * schedule.steps_per_leg + feeding) * legs
        return starting + points * self.measuring_cost + walking

    def warm_up(self, walkers: int) -> None:
        with self.lent(walkers, lambda: self._populations(walkers)):
            pass

    @contextmanager
    def begun(
        self, chain: Array, schedule: Schedule, paired: bool, random: np.random.Generator
    ) -> Iterator[Projection]:
        with self.lent(chain.shape[1], lambda: self._populations(chain.shape[1])) as both:
            yield WalkerProjection(self, both[: 1 + paired], chain, random)

    def densities(self, points: Array) -> Array:
        return np.exp(self.sampler.log_density(points.reshape(len(points), -1))).reshape(points.shape[1:])

    def _populations(self, walkers: int) -> tuple[Population, Population]:
        energy = float(self.trial.levels.energies[0])
        fine, coarse = (
            Population(own, walkers, 0, 1, None, energy) for own in (self._walk, self._coarse_walk)
        )
        free = {name: getattr(fine.rules.step, name) for name in ("time", "spread", "stiffness")}
        coarse.rules = coarse.rules.changed("step", stride=STRIDE, **free)
        return fine, coarse


class WalkerProjection(Projection):
    """A fine population, and any coarse one that branches with it."""

    def __init__(
        self,
        projector: WalkerProjector,
        walks: tuple[Population, ...],
        chain: Array,
        random: np.random.Generator,
    ) -> None:
        self._projector, self._walks, self._random, self._carriers = (
            projector,
            walks,
            random,
            projector.carriers,
        )
        self._weight, self.legs = 1.0, 0  # the factor that branching has taken from the amplitudes
        problem, (fine, *coarse) = projector.problem, walks
        positions = problem.group.folded(problem.frame.from_cartesian @ chain, problem.symmetry.side)
        points = self._carriers.images_of(positions)
        self.start = Start(points, projector.values(points), 1 / projector.densities(points).sum(axis=0))
        amplitudes = np.zeros((len(projector.heights), *points.shape[1:]))
        projector.by_slot(amplitudes)[:] = self.start.values[:, : projector.shape[1]] * self.start.weights
        fine.legs, fine.seed = 0, int(random.integers(2**62))
        # One property that is undefined somewhere must not spoil the walk.
        self._carriers.fill(
            fine, positions, np.nan_to_num(amplitudes * projector.heights, posinf=0.0, neginf=0.0)
        )
        for population in coarse:
            population.become(fine)
            population.seed = fine.seed

    def advance(self, most: int) -> None:
        fine, *coarse = self._walks
        self._weight *= fine.importance / fine.walkers
        if coarse:
            for population in self._walks:
                population.advance_by(1)
            fine.branch_with(coarse[0], fine.importance / coarse[0].importance)
        else:
            self._weight *= float(fine.advance_by(most)[:-1, -1].prod())
        self.legs = fine.legs

    def readings(self) -> list[Reading]:
        seed = int(self._random.integers(2**62))  # so that both walks have the same images
        return [self._reading(own, seed) for own in self._walks]

    def feed(self, times: list[float]) -> None:
        for population, tangents, time in zip(self._walks, self._projector.tangents, times, strict=False):
            if time:
                points, amplitudes = self._carriers.read(population)
                flat = self._projector.by_slot(amplitudes).reshape(*self._projector.shape, -1)
                tangents.feed(flat, points.reshape(len(points), -1), time, HEIGHT)
                self._carriers.write(population, amplitudes)

    def tagged(self) -> Ancestors:
        points, amplitudes = self._carriers.read(self._walks[0])
        own = (amplitudes / self._projector.heights)[: self._projector.trial.wanted]
        ancestors, tag = tagged(points, own, self._odds(points, amplitudes), self._weight, self._random)
        amplitudes[-1] = HEIGHT * tag
        self._carriers.write(self._walks[0], amplitudes, families=True)
        return ancestors

    @property
    def families(self) -> Array:
        return self._carriers.families(self._walks[0])

    @property
    def hole(self) -> Hole | None:
        return deeper(*(own.hole() for own in self._walks))

    def _odds(self, points: Array, amplitudes: Array) -> Array:
        return np.linalg.norm(amplitudes, axis=0) * np.sqrt(self._projector.densities(points))

    def _reading(self, population: Population, seed: int) -> Reading:
        points, amplitudes = self._carriers.read(population)
        if not self._projector.takes_all:
            odds = self._odds(points, amplitudes)
            chosen, chances = drawn_images(odds, SAMPLED_IMAGES, np.random.default_rng(seed))
            points, amplitudes = (np.take_along_axis(own, chosen[None], 1) for own in (points, amplitudes))
            amplitudes /= chances
        return Reading(self._weight * amplitudes / self._projector.heights, self._projector.values(points))
