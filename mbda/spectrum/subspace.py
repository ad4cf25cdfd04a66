"""The lowest levels of one species, in an ever larger basis."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ONE, Expr, with_numbers
from mbda.spectrum import ritz
from mbda.spectrum.basis import BLAS_SPEED, Basis, Functions
from mbda.spectrum.configurations import Adapted, Configurations, Places
from mbda.spectrum.guide_fit import fitted_guide
from mbda.spectrum.invariants import Polynomials
from mbda.spectrum.orbitals import OrbitalBasis
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.response import Responses
from mbda.spectrum.ritz import Levels, Points
from mbda.spectrum.sampling import STEPS, Cover, Sampler, root_of
from mbda.spectrum.species import Signs, Species
from mbda.spectrum.trial import TrialLevels
from mbda.vmc.context import OptimiserContext
from mbda.vmc.factors import Factors
from mbda.vmc.failures import NoTrialFunction
from mbda.vmc.optimiser import NODE_WORK
from mbda.vmc.separable import Separable

SIZES = ((32, 60), (80, 160), (160, 400), (320, 900), (500, 1800))  # configurations and members, by stage
MEMBERS_PER_FUNCTION, SAMPLES_PER_MEMBER, FEWEST_SAMPLES = 5, 30, 4096
LAST_GUIDING = 1  # the stage whose functions make the guide from then on. Richer ones would slow every step.
FALL = 1.5  # the power of its rank with which a higher function's share of the polynomials falls
SPARE_WEIGHT, LEAST_WEIGHT = 0.1, 0.25  # in the guide, of a spare level and of a quiet one
COVERED, DEFENSIVE = 0.5, 0.25  # the cover's share in fits, and in walks: residuals lie all over it
PROBES, SYMMETRIC = 128, 3e-3  # points at which a function's symmetry is tested; the fault that is let pass
FIRST_OF_MANY = 4  # levels that a species begins with, where ever more species share them
STARTING_POINTS, COSTLY = 8192, 20_000  # operations of a guide whose populations will be of the smallest
RISK = (
    3e-4  # see `Subspace.cut`. Helium and its tetramer, whose noises differ 4,000-fold, both do best near it.
)
SEPARABLE_CHOICES = 80  # configurations, among which a separable guide takes its few
CLOSE = 0.25  # of a typical gap, from the last wanted level to a spare one that is worth a matrix of images
FALSE_ROOT = 5.0  # times the spread of the local energy in the levels that are trusted
IMPROVED = 0.8  # of a variance, that a larger basis must bring it below
LOOSEST = 0.7  # of a bound level; see `OrbitalBasis.looseness`


class Workspace(NamedTuple):
    """What the subspaces of all species share."""

    problem: SpectrumProblem
    orbitals: OrbitalBasis
    polynomials: Polynomials
    places: Places
    parameters: Sequence[str]  # of the orbitals and the backflow
    optimised: dict[str, float]  # the values that the first species found for those and for U
    cover: Cover
    covered: Points  # that follow the cover
    context: OptimiserContext
    random: np.random.Generator


def spares(wanted: int) -> int:
    """Return how many more functions to keep, so that the highest level has a gap to those left out."""
    return 2 + wanted // 4


def _without_false_roots(old: Levels, new: Levels, wanted: int) -> Levels:
    """Leave out a wanted root that is far noisier than the `old` ones, and bounds no level that they do.

    It would push each true level one place up, and so make them all seem to have fallen.
    """
    is_false = new.variances > FALSE_ROOT**2 * old.variances[:wanted].max()
    is_false &= new.energies + 3 * new.errors > (old.energies + 3 * old.errors).max()
    is_false[wanted:] = False
    return new.part(~is_false) if (~is_false).sum() > wanted else new


def better(old: Levels, new: Levels, wanted: int) -> Levels:
    """Return the lower levels, or else the `new` unless they are noisier. A large basis can be overfitted."""
    new = _without_false_roots(old, new, wanted)
    own = slice(min(wanted, len(new.energies)))
    falls = old.energies[own] - new.energies[own]
    if gain := falls[np.abs(falls) > 3 * np.hypot(new.errors[own], old.errors[own])].sum():
        return new if gain > 0 else old
    return new if new.variances[own].max() < 2 * old.variances[own].max() else old


class Subspace:
    """A species' `levels` so far, if it has any function, of which the lowest few are `wanted`."""

    sizes: Sequence[tuple[int, int]] = SIZES
    cutoff = math.inf  # above which its levels are of no interest

    def __init__(self, species: Species, most: int, shared: Workspace) -> None:
        self.species, self._shared, self.context = species, shared, shared.context
        self.conserved, self._is_matrix = shared.problem.conserved, bool(shared.problem.matrix_for(species))
        self.members, self.stage, self.wanted = self.conserved.members(species), -1, 0
        has_shifts = self.members[0].shift != self.members[-1].shift
        self.most = most if has_shifts else math.ceil(most / len(self.members))
        self._configurations = Configurations(shared.orbitals, self.conserved, species, shared.places)
        kinds = self.conserved.groups(species.spins)
        self._exponent = self._bare_exponent = shared.orbitals.exponent(
            [own[0].particles for own in kinds if len(own) == 1 and own[0].sign < 0]
        )
        self._values = {**dict.fromkeys(shared.parameters, 0.0), **shared.orbitals.values}
        self._has_backflow = False
        self.levels: Levels | None = None
        self._earlier: Levels | None = None
        self._stages: list[Levels] = []
        self._guiding: Levels | None = None
        self._sampler: Sampler | None = None
        self._points, self.work = shared.covered, 0.0
        self.refine(min(self.most, FIRST_OF_MANY) if self.conserved.momenta_are_open else self.most)

    @property
    def energies(self) -> Array:
        """Those of the bound levels, and of the first that is not, which stands for a continuum."""
        return self.levels.energies[: min(self.most, self.bound + 1)] if self.levels else np.zeros(0)

    @property
    def bound(self) -> int:
        """How many of the levels lie well within the basis's reach, and below any known threshold."""
        if not (levels := self.levels):
            return 0
        threshold = self._shared.orbitals.threshold(self.context.lowest)
        return int(np.cumprod((levels.looseness < LOOSEST) & (levels.energies < threshold)).sum())

    @property
    def is_saturated(self) -> bool:
        """Whether all its levels are wanted, so that those beyond may be too."""
        return bool(self.levels and len(self.levels.energies) == self.wanted == self.bound < self.most)

    @property
    def falls(self) -> Array:
        """How much the last stage lowered each level beyond its noise, or else its energy's spread."""
        assert self.levels
        falls = np.sqrt(self.levels.variances)
        if before := self._earlier:
            own = slice(min(len(falls), len(before.energies)))
            change = before.energies[own] - self.levels.energies[own]
            falls[own] = np.maximum(change - 2 * np.hypot(before.errors[own], self.levels.errors[own]), 0.0)
        return falls

    @property
    def margins(self) -> Array:
        """How far below each of the `energies` the true level may lie. It is never beyond their spread."""
        if not (levels := self.levels):
            return np.zeros(0)
        variances, gaps = levels.variances, np.diff(levels.energies, append=levels.energies[-1])
        excess = 2 * self.falls + variances / self.context.rate
        # Variance that no lower level shares may come from the next state, as in Temple's bound.
        excess[1:] += np.diff(np.maximum.accumulate(variances)) / np.maximum(gaps[1:], 1e-100)
        excess = np.minimum(excess, np.sqrt(variances))
        return (4 * levels.errors + excess)[: len(self.energies)]

    @property
    def is_richest(self) -> bool:
        return self.stage == len(self.sizes) - 1

    @property
    def is_refined(self) -> bool:
        """Whether no further stage would serve the energies."""
        return self.is_richest

    @property
    def has_stalled(self) -> bool:
        """Whether the last stage has neither lowered a wanted level nor the noise, beside the best before."""
        stages = [own.first(self.wanted) for own in self._stages if len(own.energies) >= self.wanted]
        if len(stages) < 2:
            return False
        *earlier, now = stages
        is_lower = now.energies + now.errors < np.min([own.energies - own.errors for own in earlier], axis=0)
        return not (
            is_lower.any() or now.variances.max() < IMPROVED * min(own.variances.max() for own in earlier)
        )

    @property
    def shift(self) -> float:
        """An energy below the levels, by as much as in the objective of a single function."""
        assert self.levels
        return float(self.levels.energies[0]) - 2 / self.context.interval

    @property
    def cut(self) -> float:
        """The squared norm below which a sum of members is left out of a fit.

        Such a sum may be huge where no point lies. That risk pays only for a residual as small.
        """
        noise = min((own.variances[: max(self.wanted, 1)].max() for own in self._stages), default=0.0)
        return float(
            np.clip(RISK * noise * (self.context.interval / 2) ** 2, ritz.DEPENDENT[0], ritz.DEPENDENT[2])
        )

    def refine(self, wanted: int) -> None:
        """Solve for so many levels, and a few spare ones, in the next larger basis."""
        began, count = self.context.work, wanted + spares(wanted)
        # Only functions of an earlier stage guide, so that any false peak of theirs has been in a fit.
        if self.levels and (
            self.stage <= LAST_GUIDING or (self._guiding and len(self._guiding.energies) < wanted)
        ):
            self._guiding, self._sampler = self.levels, None
        self.stage += 1
        configurations, members = self.sizes[self.stage]
        growth = max(1.0, MEMBERS_PER_FUNCTION * count / self.sizes[0][1]) ** (1 / (1 + self.stage))
        if self.levels and len(self.levels.energies) >= wanted:
            self._configurations.keep_within(self._outermost(wanted))
        adapted = self._configurations.adapted(int(configurations * growth), count, self._has_backflow)
        if not len(adapted.sums):
            return
        points = self.sample(max(FEWEST_SAMPLES, int(SAMPLES_PER_MEMBER * members * growth)))
        fitted, judged = points.parted(0.75)

        each, few = (
            self.context.each,
            points.part(slice(max(FEWEST_SAMPLES, SAMPLES_PER_MEMBER * len(adapted.sums)))),
        )
        plain = self._plain(adapted, few)
        shift = self.shift if self.levels else ritz.least_energy(plain, few) - 2 / self.context.interval
        sums = (ritz.by_energy(plain, shift, few, each) @ plain.sums)[
            : max(count, int(members * growth) // 3)
        ]
        basis = self._basis(
            plain.configurations, sums, self._counts(len(sums), wanted, int(members * growth)), points
        )
        # Members that nearly cancel would blow their own small faults up into states of another symmetry.
        for functions in ritz.lowest(basis, shift, count, fitted, each, self.cut):
            if self._asymmetry(functions, judged.part(slice(PROBES))) < SYMMETRIC:
                break
        else:
            if self.levels:
                return
            raise NoTrialFunction("its functions do not keep the symmetry that is asked for")
        judge = partial(
            ritz.diagonalised,
            points=judged,
            looseness=self._shared.orbitals.looseness(judged.places),
            each=each,
        )
        # On the same points, since a few rare ones may decide a variance.
        found, earlier = judge(functions), self.levels and judge(self.levels.functions)
        is_comparable = earlier and len(earlier.energies) >= len(found.energies)
        self._accept(better(earlier, found, wanted) if earlier and is_comparable else found, earlier, began)

    def _accept(self, found: Levels, earlier: Levels | None, began: float) -> None:
        self.levels, self._earlier, self.work = found, earlier, self.context.work - began
        self._stages.append(found)
        self.context.lowest = min(self.context.lowest, found.energies[0] + 2 * found.errors[0])

    def economise(self) -> None:
        """Go back to the earliest stage that the larger bases have done nothing to improve on."""
        assert self.levels
        now = self.levels.first(self.wanted)
        for index, stage in enumerate(self._stages[LAST_GUIDING:-1], LAST_GUIDING):
            if len(stage.energies) >= len(self.levels.energies) and len(now.energies) == self.wanted:
                then = stage.first(self.wanted)
                is_as_low = (then.energies - now.energies < 2 * np.hypot(then.errors, now.errors)).all()
                # One rare point may have decided the last variance.
                least = min(own.variances[: self.wanted].max() for own in self._stages[index + 1 :])
                if is_as_low and IMPROVED * then.variances.max() < least:
                    self.levels = stage
                    return

    def of_other_signs(self, signs: Signs) -> Basis | None:
        """Return sums of configurations with these spins, but with other signs and any angular momentum."""
        source = Configurations(
            self._shared.orbitals,
            self.conserved,
            Species(self.species.spins, 0, signs),
            self._shared.places,
            turning=0,
        )
        source.keep_within(self._outermost(self.wanted))
        adapted = source.adapted(
            self.sizes[self.stage][0] * (1 + self.species.momentum), self.wanted + 2, self._has_backflow
        )
        few = self._points.part(slice(max(FEWEST_SAMPLES, SAMPLES_PER_MEMBER * len(adapted.sums))))
        return self._plain(adapted, few) if len(adapted.sums) else None

    def enriched(self, plain: Basis, leading: Array, members: int, points: Points) -> Basis:
        """Return a basis of some `leading` sums of a plain one, and then of its lowest, times polynomials."""
        lowest = ritz.by_energy(plain, self.shift, points, self.context.each)
        leading = leading[np.abs(leading).max(axis=1) > 0]
        sums = (np.vstack([leading, lowest]) @ plain.sums)[: max(len(leading) + 2, members // 3)]
        return self._basis(plain.configurations, sums, self._counts(len(sums), len(leading), members), points)

    @property
    def chosen(self) -> Levels:
        """The wanted levels and a few spare ones.

        Where each costs a matrix of images, only close ones are kept, and then the first that is left out.
        """
        assert self.levels
        count, energies = self.wanted + spares(self.wanted), self.levels.energies
        # A false root would overstate the gap to the levels that are left out.
        spreads = np.sqrt(self.levels.variances)
        is_false = spreads[1:] > np.maximum(
            FALSE_ROOT * np.maximum.accumulate(spreads)[:-1], np.diff(energies) / 4
        )
        count = min(count, self.wanted + 1 + int(np.cumprod(~is_false[self.wanted :]).sum()))
        if self._is_matrix:
            count = min(count, 1 + (energies < energies[self.wanted - 1] + self._closeness).sum())
        return self.levels.first(count)

    def trial(self, responses: Responses) -> TrialLevels:
        """Return the `chosen` levels, with their series and a guide that covers them."""
        levels, orbitals, separable = self.chosen, self._shared.orbitals, None
        weights = self._weights(len(levels.energies))
        if self._is_matrix:
            separable, density = self._separable(levels.first(max(len(weights) - 1, self.wanted)), weights)
        else:
            density = self._density(DEFENSIVE)
        sampler = self._sampler_for(guide := root_of(density))
        start = self._followed(sampler, STARTING_POINTS // (1 + (sampler.graph.cost > COSTLY)), 2).places
        return TrialLevels(
            self.species,
            levels,
            self.wanted,
            self.bound,
            guide,
            weights,
            start,
            orbitals.jumps,
            orbitals.hidden_variance,
            responses,
            separable,
        )

    def _separable(self, levels: Levels, weights: Array) -> tuple[Separable, Expr]:
        """Return separable functions that are near some levels, and the sum of their squares."""
        points, orbitals = self._points.part(slice(2 * FEWEST_SAMPLES)), self._shared.orbitals
        heights = ritz.weighed(levels.functions, points)[0] * weights[: len(levels.energies), None] ** 0.5
        products, basis = self._configurations.lowest(SEPARABLE_CHOICES), levels.functions.basis
        guide = fitted_guide(heights, points, orbitals, self._bare_exponent, products, self._values)
        return guide, guide.sum_of_squares(basis.potential.frame)

    @property
    def _closeness(self) -> float:
        return CLOSE * self._shared.problem.rate

    def _outermost(self, wanted: int) -> float:
        """Return the last shell that so many levels have use for."""
        assert self.levels
        return self._shared.orbitals.last_shell(float(self.levels.looseness[:wanted].max()))

    def _density(self, covered: float) -> Expr:
        """Return a density that has a share of the cover, and the rest from the levels."""
        cover = with_numbers(self._shared.cover.density, self._shared.cover.weights)
        return (1 - covered) * self._squares() + covered * cover

    def _squares(self) -> Expr:
        """Return a weighted sum of the squares of the levels, whose integral is near 1."""
        guiding, wanted = self._guiding or self.levels, max(self.wanted, 1)
        assert guiding
        functions = guiding.first(wanted + spares(wanted)).functions
        return functions.mixed(np.diag(np.sqrt(self._weights(len(functions))))).sum_of_squares()

    def _weights(self, count: int) -> Array:
        """Return the shares of so many levels in the guide. The noisy ones get most."""
        assert self.levels
        weights, noises = np.full(count, SPARE_WEIGHT), np.sqrt(self.levels.variances[: max(self.wanted, 1)])
        weights[: len(noises)] = np.maximum(noises / (noises.max() + 1e-300), LEAST_WEIGHT)[:count]
        return weights / weights.sum()

    def _asymmetry(self, functions: Functions, points: Points) -> float:
        weights = np.exp(-points.log_density / 2)
        return self._configurations.asymmetry(
            lambda places: np.nan_to_num(functions(places)[0]), points.places, weights
        )

    def sample(self, count: int) -> Points:
        """Return about so many points for a fit, wherever the levels or their bases are."""
        if not self._guiding:
            return self._points
        if is_new := not self._sampler:
            self._sampler = self._sampler_for(
                root_of(self._density(COVERED) * self._shared.orbitals.near_zeros())
            )
        assert self._sampler
        self._points = self._followed(self._sampler, count, 1 + is_new)
        return self._points

    def _sampler_for(self, guide: Expr) -> Sampler:
        orbitals = self._shared.orbitals
        sampler = Sampler(self.context.scales, guide, orbitals.jumps)
        sampler.bind(orbitals.values, self._points.places)
        self.context.spend(NODE_WORK * sampler.graph.size)
        return sampler

    def _followed(self, sampler: Sampler, count: int, rounds: int) -> Points:
        random = self._shared.random
        points = Points(sampler.resampled(*self._points, count, random), np.zeros(0))
        sampler.bind(self._shared.orbitals.values, points.places)
        for _ in range(rounds):
            points = Points(*sampler.moved(points.places, random, each=self.context.each))
            self.context.spend(count * STEPS * (sampler.graph.cost + 40 * len(points.places)))
        return points

    def _plain(self, adapted: Adapted, points: Points) -> Basis:
        return self._basis(adapted.factors, adapted.sums, np.ones(len(adapted.sums), np.int64), points)

    def _counts(self, functions: int, wanted: int, members: int) -> Array:
        """Share the members out: the most to the lowest functions, and at least one to each."""
        shares = np.minimum((wanted + 1) / np.arange(1, functions + 1), 1) ** FALL
        available = len(self._shared.polynomials.first(int(members / shares.sum()) + 1))
        each = (
            np.clip(scale * shares, 1, available).astype(np.int64) for scale in np.geomspace(members, 1, 200)
        )
        return next((counts for counts in each if counts.sum() <= members), np.ones(functions, np.int64))

    def _basis(self, factors: Factors, sums: Array, counts: Array, points: Points) -> Basis:
        """Return a basis, and count the work of solving in it on some points."""
        polynomials = self._shared.polynomials.first(counts[0]) or (ONE,)
        potential, values = self.context.scales.hamiltonian.exact, self._values
        basis = Basis(
            potential, values, self._exponent, factors, np.ascontiguousarray(sums), polynomials, counts
        )
        solving = (
            len(points.log_density) * (basis.cost + 1.5 * len(basis) ** 2 / BLAS_SPEED) + 20 * len(basis) ** 3
        )
        self.context.spend(solving + NODE_WORK * sum(own.nodes for own in basis.evaluators) / 2)
        return basis
