"""One projection: a small population that carries all of a species' functions through imaginary time.

The population's total weight is kept, so its size biases nothing.
"""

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
from mbda.spectrum.sampling import STEPS, Sampler
from mbda.spectrum.schedule import AGES, Schedule
from mbda.spectrum.trial import TrialLevels
from mbda.wavefunction.algebra import Formula

SAMPLED_IMAGES = 3  # at which a walker is measured, if it has many more
RESIDUAL_SHARE = 0.3  # of the walkers' importance
JUMPS = 4  # of each point of a chain, between two projections


class Start(NamedTuple):
    """The images of the walkers as a projection began."""

    points: Array  # (K, n) Cartesian
    values: Array  # (wanted, n) of the functions
    density: Array  # (n,) that the points follow


class Projected(NamedTuple):
    """What one projection gives."""

    chain: Array  # (K, n) Cartesian points, from which the next may go on
    start: Start
    sums: Sums  # of one bin, at the schedule's places
    hole: Hole | None


class Projector:
    """The walk of a `problem` with one open class, for the functions of a species. Threads may share it."""

    def __init__(self, problem: Problem, trial: TrialLevels, sampler: Sampler, has_nodes: bool) -> None:
        self._problem, self._trial, self._sampler = problem, trial, sampler
        frame, levels = problem.frame, trial.levels
        guide = Formula(
            frame, frame.transformed(trial.guide, frame.to_cartesian), levels.functions.basis.values
        )
        covered = Covered(len(levels.functions) + trial.wanted, has_nodes)
        self.walk, self._coarse_walk = (
            Walk(own, problem.symmetry.open_classes[:1], guide, covered=covered)
            for own in (problem, problem.at_step(STRIDE * problem.time_step))
        )
        # Walkers branch on all their amplitudes together, which are scaled to match the guide.
        for_residuals = RESIDUAL_SHARE / trial.wanted / (levels.variances[: trial.wanted] + 1e-200)
        self._group, self._heights = problem.group, np.sqrt([*trial.weights, *for_residuals])[:, None, None]
        self._idle: list[tuple[Population, Population]] = []
        assert levels.functions.basis.programs  # made here, before several threads ask for them

    def cost(self, schedule: Schedule) -> float:
        """Return the operations of one walker in one projection."""
        images = self._group.count
        points = images + (len(schedule.places) - 1) * (images if self._takes_all else SAMPLED_IMAGES)
        walking = self.walk.cost * schedule.steps_per_leg * int(AGES[schedule.last])
        return points * self._trial.levels.functions.cost + STEPS * self._sampler.graph.cost + walking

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
        sums = Sums.zeros(1, len(schedule.places), functions, wanted)
        with self._populations(chain.shape[1]) as (fine, coarse), np.errstate(all="ignore"):
            walks, weight = [fine, coarse][: 1 + paired], 1.0
            matrix, start = self._start(fine, chain, int(random.integers(2**62)))
            matrices = [matrix] * len(walks)
            coarse.become(fine)
            coarse.seed = fine.seed
            for row, age in enumerate(AGES[schedule.places].tolist()):
                while fine.legs < age:
                    if abandon():
                        return None
                    weight *= _advanced(walks, age - fine.legs)
                if age:
                    images = int(random.integers(2**62))  # the same in both walks
                    matrices = [weight * self._measured(own, images) for own in walks]
                _record(sums, row, matrices, functions)
            hole = deeper(fine.hole(), coarse.hole())
        return Projected(chain, start, sums, hole)

    @property
    def _takes_all(self) -> bool:
        return self._group.count <= SAMPLED_IMAGES + 1

    @contextmanager
    def _populations(self, walkers: int) -> Iterator[tuple[Population, Population]]:
        """Lend a fine and a coarse population, which are too slow to make for each projection."""
        try:
            both = self._idle.pop()
        except IndexError:
            energy = float(self._trial.levels.energies[0])
            fine, coarse = (
                Population(own, walkers, 0, 1, None, energy) for own in (self.walk, self._coarse_walk)
            )
            free = {name: getattr(fine.rules.step, name) for name in ("time", "spread", "stiffness")}
            coarse.rules, both = coarse.rules.changed("step", stride=STRIDE, **free), (fine, coarse)
        yield both
        self._idle.append(both)

    def _start(self, population: Population, chain: Array, seed: int) -> tuple[Array, Start]:
        """Make the walkers stand for each function and each residual. Return the first matrix, and them."""
        group, frame, label = self._group, self._problem.frame, np.array(self.walk.labels)
        positions = group.folded(frame.from_cartesian @ chain, self._problem.symmetry.side)
        points = np.tensordot(frame.to_cartesian, group.images_of(positions), 1)
        values, density = self._values(points), self._densities(points).sum(axis=0)
        amplitudes = values[: len(self._heights)] / density
        matrix = _products(amplitudes, values)

        rows = self._by_images(group.fold, amplitudes * self._heights).reshape(-1, chain.shape[1])
        parts = {"position": positions, "amplitude": rows[: group.count], "others": rows[group.count :]}
        population.legs, population.seed = 0, seed
        population.fill(
            lambda slab: (
                {name: own[:, slab.start : slab.stop] for name, own in parts.items()}
                | {"label": label, "importance": np.array(1.0)}
            )
        )
        flat = points.reshape(len(points), -1), values[: self._trial.wanted].reshape(self._trial.wanted, -1)
        return matrix, Start(*flat, np.tile(density, group.count))

    def _measured(self, population: Population, seed: int) -> Array:
        """Return the sums of each vector of amplitudes times each function and each residual."""
        group, slabs = self._group, list(population.slabs())
        positions = np.hstack([slab["position"] for slab in slabs])
        rows = np.hstack([np.vstack([slab["amplitude"], slab["others"]]) for slab in slabs])
        amplitudes = self._by_images(group.unfold, rows.reshape(-1, group.count, rows.shape[1]))
        points = np.tensordot(self._problem.frame.to_cartesian, group.images_of(positions), 1)
        if not self._takes_all:
            sizes = np.linalg.norm(amplitudes, axis=0)
            chosen, chances = _drawn(sizes * np.sqrt(self._densities(points)), np.random.default_rng(seed))
            points, amplitudes = (np.take_along_axis(own, chosen[None], 1) for own in (points, amplitudes))
            amplitudes /= chances
        return _products(amplitudes / self._heights, self._values(points))

    def _by_images(self, transform: Callable[[Array, Array], Array], amplitudes: Array) -> Array:
        """Fold or unfold (vectors, S, n) amplitudes."""
        vectors, images, _ = amplitudes.shape
        together = transform(amplitudes.swapaxes(0, 1).reshape(images, -1), np.array(self.walk.labels))
        return together.reshape(images, vectors, -1).swapaxes(0, 1)

    def _values(self, points: Array) -> Array:
        """Return the (2 functions, S, n) functions and then their residuals, at (K, S, n) points."""
        levels = self._trial.levels
        values, applied = levels.functions(points.reshape(len(points), -1))
        if not np.isfinite(applied).all():
            place = points.reshape(len(points), -1)[:, np.isfinite(applied).all(axis=0).argmin()]
            where = self._problem.frame.describe(self._problem.frame.from_cartesian @ place)
            raise RunError(f"The potential, or a function of the levels, is undefined at {where}.")
        return np.vstack([values, applied - levels.energies[:, None] * values]).reshape(-1, *points.shape[1:])

    def _densities(self, points: Array) -> Array:
        return np.exp(self._sampler.log_density(points.reshape(len(points), -1))).reshape(points.shape[1:])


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


def _products(amplitudes: Array, values: Array) -> Array:
    return amplitudes.reshape(len(amplitudes), -1) @ values.reshape(len(values), -1).T


def _record(sums: Sums, row: int, matrices: list[Array], functions: int) -> None:
    """Put the fine walk's matrix, and the diagonals of a pair, in their places."""
    wanted, fine = sums.squares.shape[2], matrices[0]
    sums.overlaps[0, row], sums.residuals[0, row] = np.hsplit(fine[:functions], 2)
    sums.squares[0, row] = fine[functions:, functions:].diagonal()
    if len(matrices) == 2:
        sums.pairs[0, row] = [[own.diagonal(start)[:wanted] for start in (0, functions)] for own in matrices]


def _drawn(odds: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Draw a few images of each walker by their (S, n) odds. Return them, and how often each is expected."""
    odds = odds + 1e-300
    expected = SAMPLED_IMAGES * odds / odds.sum(axis=0)
    teeth = np.arange(SAMPLED_IMAGES)[:, None] + random.random(odds.shape[1])
    chosen = (expected.cumsum(axis=0)[:-1, None] < teeth).sum(axis=0)
    return chosen, np.take_along_axis(expected, chosen, 0)
