"""One projection: a small population that carries a species' functions through imaginary time.

The population's total weight is kept, so its size biases nothing. A walker has a vector of amplitudes for
each function and each wanted residual; the same again for each term of a series; and last any descendant.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mbda.analysis.levels import Sums
from mbda.arrays import Array
from mbda.errors import RunError
from mbda.model.surface import Hole
from mbda.problem import Problem
from mbda.spectrum.descendants import Ancestors, Weighted
from mbda.spectrum.sampling import STEPS, Sampler
from mbda.spectrum.schedule import AGES, Schedule
from mbda.spectrum.tangents import FEEDING, Tangents
from mbda.spectrum.trial import TrialLevels
from mbda.symmetry.image_group import Images

T = TypeVar("T")

JUMPS = 4  # of each point of a chain, between two projections


class Projected(NamedTuple):
    """What one projection gives."""

    chain: Array  # (K, n) Cartesian points, from which the next may go on
    weighted: Weighted
    sums: list[Sums]  # for each slot: of one bin, at the schedule's places
    first_terms: Array  # (slots - 1, wanted, n) of each estimator at the start, in which its tail shows
    signs: Array  # (places, 2): see `Projection.signs`
    hole: Hole | None

    def stored(self) -> dict[str, Any]:
        parts = {"weighted": self.weighted._asdict(), "hole": self.hole and self.hole._asdict()}
        return (
            self._asdict()
            | parts
            | {"sums": dict(zip(Sums._fields, map(np.array, zip(*self.sums, strict=True)), strict=True))}
        )

    @classmethod
    def restored(cls, tree: Mapping[str, Any]) -> "Projected":
        sums = [Sums(*own) for own in zip(*(tree["sums"][name] for name in Sums._fields), strict=True)]
        hole = Hole(**tree["hole"]) if "hole" in tree else None
        return cls(
            tree["chain"], Weighted(**tree["weighted"]), sums, tree["first_terms"], tree["signs"], hole
        )


class Reading(NamedTuple):
    """One walk's amplitudes on m images of each of n walkers, which stand for all their images."""

    amplitudes: Array  # (vectors, m, n)
    values: Array  # see `Projector.values`


class Start(NamedTuple):
    """The walkers before their first step. Each amplitude is a value times one of the `weights`."""

    points: Array  # (K, m, n)
    values: Array
    weights: Array  # (m, n), or (n,)


class Projection(ABC):
    """The walkers of a projection that is under way, and any coarse walk along the same paths."""

    start: Start
    legs: int

    @abstractmethod
    def advance(self, most: int) -> None:
        """Walk on by up to so many legs."""

    @abstractmethod
    def readings(self) -> list[Reading]:
        """Return that of each walk."""

    @abstractmethod
    def feed(self, times: list[float]) -> None:
        """Feed the tangents of each walk for so long."""

    @abstractmethod
    def tagged(self) -> Ancestors:
        """Start each walker's descendant on one of its images."""

    @property
    @abstractmethod
    def families(self) -> Array:
        """The (n,) ancestor of each walker."""

    def signs(self) -> Array:
        """Return the sums of the walkers' signed weights and of their sizes, or zeros if they have none."""
        return np.zeros(2)

    @property
    def hole(self) -> Hole | None:
        return None


class Projector(ABC):
    """The walk of a `problem` with one open class, for the functions of a species. Threads may share it."""

    images: Images
    fewest_walkers: int
    kept_images: int | None = None  # of each walker's start, for the densities
    readings_per_age = 1
    samples_per_walker = 1  # that are nearly independent
    metropolis_steps = STEPS

    def __init__(self, problem: Problem, trial: TrialLevels, sampler: Sampler, descends: bool) -> None:
        """If it `descends`, densities are walked forward. Otherwise they are those of the functions."""
        self.problem, self.trial, self.sampler, self.descends = problem, trial, sampler, descends
        self.responses = responses = trial.responses
        self.shape = len(responses.energies), len(trial.levels.functions) + trial.wanted  # slots, and vectors
        rate = problem.survey.scales.typical_gap
        self.tangents = [Tangents(responses, trial.start, n * problem.time_step, rate) for n in FEEDING]
        self.measuring_cost = responses.cost
        self._idle: dict[int, list[Any]] = defaultdict(list)  # by size

    @abstractmethod
    def cost(self, schedule: Schedule) -> float:
        """Return the operations of one walker in one projection."""

    @abstractmethod
    def warm_up(self, walkers: int) -> None:
        """Load or compile all that a projection needs."""

    @abstractmethod
    def begun(
        self, chain: Array, schedule: Schedule, paired: bool, random: np.random.Generator
    ) -> AbstractContextManager[Projection]:
        """Lend walkers that stand for each function and each residual, from (K, n) points of the guide."""

    def memory(self, walkers: int) -> int:
        """Return the bytes of one projection, if they are worth counting."""
        return 1

    @contextmanager
    def lent(self, walkers: int, made: Callable[[], T]) -> Iterator[T]:
        """Lend walkers that an earlier projection has left, since new ones are slow to be `made`."""
        try:
            own = self._idle[walkers].pop()
        except IndexError:
            own = made()
        yield own
        self._idle[walkers].append(own)

    def project(
        self,
        chain: Array,
        schedule: Schedule,
        paired: bool,
        random: np.random.Generator,
        abandon: Callable[[], object],
    ) -> Projected | None:
        """Move a chain on, and project from there, if `paired` beside a coarse walk along the same paths."""
        functions, wanted = len(self.trial.levels.functions), self.trial.wanted
        sums = [Sums.zeros(1, len(schedule.places), functions, wanted) for _ in self.responses.energies]
        chain, _ = self.sampler.moved(chain, random, self.metropolis_steps, JUMPS)
        for _ in range(schedule.starts - 1):
            with np.errstate(all="ignore"), self.begun(chain, schedule, False, random) as walkers:
                self._record(sums, 0, 1 / schedule.starts, [self._at_the_start(walkers.start, random)[0]])
            chain, _ = self.sampler.moved(chain, random, self.metropolis_steps, JUMPS)
        due, forward = schedule.readings(self.readings_per_age), int(AGES[schedule.forward]) * self.descends
        stops = range(1, max(due) + 1) if self.responses.perturbations else sorted({*due, forward // 2} - {0})
        with np.errstate(all="ignore"), self.begun(chain, schedule, paired, random) as walkers:
            first, weighted, first_terms = self._at_the_start(walkers.start, random)
            self._record(sums, 0, 1 / schedule.starts, [first] * (1 + paired))
            self._feed(walkers, 0.5)
            ancestors, signs = None, np.tile(walkers.signs(), (len(schedule.places), 1))
            for stop in stops:
                while walkers.legs < stop:
                    if abandon():
                        return None
                    walkers.advance(stop - walkers.legs)
                if stop == forward // 2:
                    ancestors = walkers.tagged()
                if stop not in due:
                    self._feed(walkers, 1.0)
                    continue
                self._feed(walkers, 0.5)
                readings, (row, weight) = walkers.readings(), due[stop]
                self._record(sums, row, weight, readings)
                signs[row] = walkers.signs()
                if ancestors and stop == forward:
                    weighted = self._descended(ancestors, walkers, readings[0])
                if stop < max(due):
                    self._feed(walkers, 0.5)
            return Projected(chain, weighted, sums, first_terms, signs, walkers.hole)

    def values(self, points: Array) -> Array:
        """Return the (slots, 2 functions, m, n) functions and then their residuals, at (K, m, n) points."""
        series, frame = self.responses(points.reshape(len(points), -1)), self.problem.frame
        if not (is_defined := np.isfinite(series[0, 1]).all(axis=0)).all():
            where = frame.describe(
                frame.from_cartesian @ points.reshape(len(points), -1)[:, is_defined.argmin()]
            )
            raise RunError(f"The potential, or a function of the levels, is undefined at {where}.")
        return series.reshape(len(series), -1, *points.shape[1:])

    def by_slot(self, amplitudes: Array) -> Array:
        """Return a (slots, vectors, m, n) view of (all vectors, m, n) amplitudes."""
        return amplitudes[: np.prod(self.shape)].reshape(*self.shape, *amplitudes.shape[1:])

    def _at_the_start(self, start: Start, random: np.random.Generator) -> tuple[Reading, Weighted, Array]:
        """Return what the functions give as they are."""
        (points, values, weights), wanted = start, self.trial.wanted
        own, residuals = values[0, :wanted], values[1:, values.shape[1] // 2 :][:, :wanted]
        kept = np.arange(points.shape[1])
        kept = random.permutation(kept)[: self.kept_images] if self.kept_images else kept
        rows = (np.array([own, own**2]) * weights * points.shape[1] / len(kept))[:, :, kept]
        amplitudes = (values[:, : self.shape[1]] * weights).reshape(-1, *points.shape[1:])
        weighted = Weighted(points[:, kept].reshape(len(points), -1), *rows.reshape(2, wanted, -1))
        return Reading(amplitudes, values), weighted, (own * residuals * weights).sum(axis=2)

    def _feed(self, walkers: Projection, share: float) -> None:
        """Feed the tangents, for a share of the time between two feedings."""
        if self.responses.perturbations:
            leg = self.problem.time_step * self.problem.steps_per_leg
            walkers.feed([share * legs * leg * (walkers.legs % legs == 0) for legs in FEEDING])

    def _descended(self, ancestors: Ancestors, walkers: Projection, reading: Reading) -> Weighted:
        energies, wanted = self.trial.levels.energies, self.trial.wanted
        time = walkers.legs * self.problem.time_step * self.problem.steps_per_leg
        overlaps = (reading.amplitudes[-1] * reading.values[0, :wanted]).sum(axis=1)
        return ancestors.weighted(
            walkers.families, overlaps, np.exp((energies[:wanted] - energies[0]) * time)
        )

    def _products(self, reading: Reading) -> Array:
        """Return (slots, 2, vectors, 2 functions) sums: of the product's series, and of like terms."""
        both = self.by_slot(reading.amplitudes), reading.values
        left, right = (own.reshape(*own.shape[:2], -1) for own in both)
        alike = left @ right.swapaxes(1, 2)
        series = alike.copy()
        for slots in self.responses.slots:
            for n in range(1, len(slots)):
                series[slots[n]] = sum(left[slots[k]] @ right[slots[n - k]].T for k in range(n + 1))
        return np.stack([series, alike], axis=1)

    def _record(self, sums: list[Sums], row: int, weight: float, readings: list[Reading]) -> None:
        """Add the fine walk's matrices, and the diagonals of a pair, in their places."""
        functions, wanted = len(self.trial.levels.functions), self.trial.wanted
        for own, (fine, alike), *coarse in zip(
            sums, *(weight * self._products(r) for r in readings), strict=True
        ):
            own.overlaps[0, row] += fine[:functions, :functions]
            own.residuals[0, row] += fine[:functions, functions:]
            own.squares[0, row] += fine[functions:, functions:].diagonal()
            own.own_squares[0, row] += alike[functions:, functions:].diagonal()
            if coarse:
                both = fine, coarse[0][0]
                own.pairs[0, row] += [[m.diagonal(start)[:wanted] for start in (0, functions)] for m in both]
