"""The search over species for those that hold the lowest levels, each refined for as long as that pays."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.config.state import MAX_MOMENTUM
from mbda.parallel.blocks import in_blocks
from mbda.parallel.control import Control, Progress
from mbda.problem import DEFAULT_WORK, Problem
from mbda.spectrum.aufbau import Aufbau
from mbda.spectrum.configurations import Places
from mbda.spectrum.envelope import Envelope
from mbda.spectrum.invariants import InvariantVariables, Polynomials
from mbda.spectrum.many_fermions import ManyFermionSubspace
from mbda.spectrum.orbitals import OrbitalBasis
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.response import Responses
from mbda.spectrum.response_fit import fitted_responses
from mbda.spectrum.ritz import Levels, Points
from mbda.spectrum.sampling import balanced
from mbda.spectrum.subspace import Subspace, Workspace, spares
from mbda.spectrum.trial import TrialLevels
from mbda.spectrum.wells import Wells
from mbda.survey.fillings import groups_of
from mbda.survey.one_body_problems import one_body_problems
from mbda.vmc.building import optimiser_context
from mbda.vmc.candidate import Candidate
from mbda.vmc.context import OptimiserContext
from mbda.vmc.failures import NoTrialFunction, VanishingTrial
from mbda.vmc.first_guesses import POINTS, from_polynomials
from mbda.wavefunction.backflow import backflow_coordinates, centred_coordinates
from mbda.wavefunction.variables import Variables

COVERING_POINTS = 8192
SAMPLES_NEEDED = 15.0  # points' worth of work, over (noise / error)^2: for the walk, and its several ages
ENVELOPE_WORK, RICHEST_ENVELOPE = 1e10, 2  # the work after which the envelope is enriched no further
LONGEST = 30.0  # times that
GROWTH = 4.0  # of the work, from one stage to the next
STALLED = 0.8  # of the sampling that the series of the stage before would take
SETTLED = 10.0  # errors, by which a level may still fall with a stage. Projection removes about so much.
LOOSE = 1e-3  # of the gap: an error in the energy that does for a run whose targets are for properties
VANISHED = 100.0  # in the log of a density, below that of the remotest sample
BINDING = 3  # the stage up to which a larger basis may yet bind a level
MOST_PATIENCE, MOST_ORBITALS = 6, 60
FOR_CORRELATION = 10  # further one-body levels, where the particles interact


class Shell(NamedTuple):
    """The species with one set of spins and one angular momentum."""

    momentum: int
    subspaces: list[Subspace]


class Search:
    """The `subspaces` that have been tried. Making one may raise `NoTrialFunction`."""

    def __init__(self, problem: SpectrumProblem, seed: int, control: Control) -> None:
        self._problem, self._control, self._conserved = problem, control, problem.conserved
        self._context = context = optimiser_context(problem.plain, self._on_work)
        run = problem.settings.run
        self._target = run.target_error or (LOOSE * context.rate if run.observable_errors else None)
        self._shells: dict[tuple[float, ...], list[Shell]] = {spins: [] for spins in self._conserved.spins()}
        random = np.random.default_rng([seed, 50])
        with in_blocks(control.threads) as context.mapper, np.errstate(all="ignore"):
            self.orbitals = orbitals = orbitals_for(problem, context, random)
            cover, sampler, cloud = balanced(
                orbitals.cover,
                context.scales,
                orbitals.jumps,
                orbitals.values,
                orbitals.cloud,
                random,
                context.each,
            )
            count = COVERING_POINTS * (1 + problem.count // 12)
            covered = Points(
                *sampler.moved(np.resize(cloud.T, (count, len(cloud))).T, random, each=context.each)
            )
            variables = orbitals.jastrow.shared.variables
            places, names = _places(problem, orbitals)
            kinds, bodies = self._conserved.kinds(), 2 if places.moved else 3
            polynomials = Polynomials(variables, kinds, orbitals.cloud, orbitals.together, bodies)
            self._cover, self._subspace = sampler, ManyFermionSubspace if places.moved else Subspace
            parameters = [*names, *orbitals.parameters]
            self._shared = Workspace(
                problem, orbitals, polynomials, places, parameters, {}, cover, covered, context, random
            )
            while self._advance():
                pass
        context.mapper = map

    def trials(self) -> list[TrialLevels]:
        """Return the functions of each species that may hold one of the levels."""
        with in_blocks(self._control.threads) as self._context.mapper, np.errstate(all="ignore"):
            return [own.trial(self._responses(own)) for own in self.subspaces if own.wanted]

    def _responses(self, subspace: Subspace) -> Responses:
        """Fit a species' series, in ever larger bases for as long as the targets make that pay."""
        perturbations, targets = self._problem.catalogue.perturbations, self._problem.targets
        if not perturbations and subspace.stage > 2 and subspace.has_stalled:
            subspace.economise()
        best: tuple[float, Levels | None, Responses] | None = None
        while True:
            began = self._context.work
            responses = fitted_responses(subspace, perturbations, self._problem.catalogue.distances)
            each = zip(responses.slots, targets, strict=True)
            samples = [
                self._samples(responses.variances[own].max(axis=1), target) for own, target in each if target
            ]
            sampling = SAMPLES_NEEDED * max(samples, default=0.0) * responses.cost
            if (
                best and sampling > STALLED * best[0]
            ):  # what is left of its noise is beyond this kind of basis
                if sampling > best[0]:
                    _, subspace.levels, responses = best
                return responses
            is_cheap = sampling < GROWTH * (subspace.work + self._context.work - began)
            is_rival = subspace.energies[0] + subspace.members[0].shift > self.cutoff
            if is_cheap or is_rival or subspace.is_richest or self._control.is_late():
                return responses
            best = sampling, subspace.levels, responses
            subspace.refine(subspace.wanted)

    def _samples(self, variances: Array, target: float) -> float:
        """Return how many short projections a target takes, given the variance of each term of a series."""
        factor, spreads = len(variances) - 1, np.sqrt(variances)
        # The further a value has to go, the longer and noisier are the projections.
        length = 1 + min(2 * factor * (spreads @ spreads[::-1]) / self._context.rate / target, LONGEST)
        return float(length * variances[-1] * (factor / target) ** 2)

    def reaches(self, cloud: Array) -> bool:
        """Return whether the bases are as large at a fair share of (K, n) points as in their outskirts."""
        there, own = self._cover.log_density(cloud), self._shared.covered.log_density
        return bool(np.quantile(there, 0.75) > np.quantile(own, 0.02))

    def vanishes_at(self, points: Array) -> Array:
        """Return at which of (K, n) points the bases are zero to all intents."""
        return self._cover.log_density(points) < self._shared.covered.log_density.min() - VANISHED

    def last_floor(self, spins: tuple[float, ...]) -> float:
        """Return an energy below the levels of higher angular momenta than were tried with some spins."""
        floors = self._floors(spins, True)
        return min(floors[-self._patience :]) if self._is_rising(floors) else -math.inf

    @property
    def subspaces(self) -> list[Subspace]:
        return [
            own
            for shells in self._shells.values()
            for shell in shells
            for own in shell.subspaces
            if own.levels
        ]

    @property
    def cutoff(self) -> float:
        """An energy that the highest of the levels surely lies below."""
        ceilings = sorted(
            energy + 2 * error + member.shift
            for own in self.subspaces
            if own.levels
            for energy, error in zip(own.energies, own.levels.errors, strict=False)
            for member in own.members
        )
        return ceilings[self._problem.count - 1] if len(ceilings) >= self._problem.count else math.inf

    def open_ends(self, with_margins: bool = True) -> Iterator[tuple[float, ...]]:
        """Yield the spins for which a higher angular momentum may still hold one of the levels."""
        cutoff = self.cutoff - self._slack
        for spins in sorted(self._shells, key=lambda own: len(self._shells[own])):
            floors = self._floors(spins, with_margins)
            is_past = self._is_rising(floors) and min(floors[-self._patience :]) >= cutoff
            if not floors or (self._conserved.momenta_are_open and not is_past):
                yield spins

    def _floors(self, spins: tuple[float, ...], with_margins: bool) -> list[float]:
        """Return the lowest energy of each angular momentum so far."""
        each = ([self._floor(own, with_margins) for own in shell.subspaces] for shell in self._shells[spins])
        return [min(own, default=math.inf) for own in each]

    def _is_rising(self, floors: list[float]) -> bool:
        last = len(floors) - self._patience
        return last > 0 and min(floors[last:]) >= min(floors[:last]) - self._slack

    @property
    def _patience(self) -> int:
        """With exchange the lowest level does not rise steadily with L, but in periods of up to so many."""
        has_exchange = any(len(kind) > 1 for kind in self._conserved.kinds())
        return max(min(self._conserved.vectors, MOST_PATIENCE), 1 + has_exchange)

    @property
    def _slack(self) -> float:
        """An energy too small to matter. Without it, the search of a Landau level would never end."""
        return (self._target or 1e-6 * self._context.rate) / 4

    def _floor(self, subspace: Subspace, with_margin: bool) -> float:
        if not subspace.bound:
            return math.inf
        return float(subspace.energies[0] - with_margin * subspace.margins[0]) + subspace.members[0].shift

    def _advance(self) -> bool:
        """Try another angular momentum or refine a species, whichever is due. Return whether either was."""
        cutoff = self.cutoff
        for own in self.subspaces:
            is_low = own.energies - own.margins + own.members[0].shift <= cutoff
            own.wanted, own.cutoff = (
                int(np.flatnonzero(is_low).max(initial=-1)) + 1,
                cutoff - own.members[0].shift,
            )
        is_late = self._control.is_late()
        due = sorted(filter(self._is_due, self.subspaces), key=lambda own: (own.stage, own.energies[0]))
        is_crude = bool(due) and due[0].stage < 2  # and so has margins that say little
        for spins in self.open_ends(with_margins=not is_crude):
            shells = self._shells[spins]
            momentum = shells[-1].momentum + 1 if shells else self._conserved.least_momentum
            if momentum <= MAX_MOMENTUM and not (self._control.is_overdue() and self.subspaces and shells):
                each = self._conserved.species(spins, momentum)
                shells.append(
                    Shell(momentum, [self._subspace(own, self._problem.count, self._shared) for own in each])
                )
                return True
        if due and not is_late:
            due[0].refine(min(due[0].wanted * (1 + due[0].is_saturated), due[0].most))
        return bool(due) and not is_late

    def _is_due(self, subspace: Subspace) -> bool:
        """Return whether a larger basis would save more than it costs, or may still move a level."""
        levels, wanted, target = subspace.levels, subspace.wanted, self._target
        if not (levels and wanted) or subspace.is_refined:
            return False
        variance = levels.variances[:wanted].max()
        is_exact = variance < self.orbitals.least_variance(self._context.rate)
        if is_exact and subspace.stage and not subspace.is_saturated:
            return False
        is_short = len(levels.energies) < wanted + spares(wanted) and len(levels.energies) < len(
            levels.functions.basis
        )
        if subspace.stage == 0 or is_short or (subspace.bound < wanted and subspace.stage < BINDING):
            return True
        # The further the energy has to fall, the longer and noisier are the projections.
        length = 1 + min(2 * variance / self._context.rate / (target or math.inf), LONGEST)
        price = SAMPLES_NEEDED * length * variance * levels.functions.cost
        sampling = price / target**2 if target else DEFAULT_WORK / 2
        error = math.sqrt(price / sampling)
        is_moving = subspace.falls[:wanted].max() > SETTLED * error
        return (is_moving or sampling > GROWTH * subspace.work) and not (
            subspace.stage > 2 and subspace.has_stalled
        )

    def _on_work(self, work: float) -> None:
        self._control.raise_if_stopped()
        self._control.tell(Progress("building the functions of the levels"))


def _places(problem: SpectrumProblem, orbitals: OrbitalBasis) -> tuple[Places, list[str]]:
    """Return where determinants take their orbitals, and the names of any parameters of backflow."""
    frame = problem.plain.frame
    centred = centred_coordinates(frame, problem.centring)
    if not problem.has_many_fermions or (problem.plain.survey.free_axes and not orbitals.is_complete):
        return Places(centred, None), []
    if not orbitals.allows_backflow:
        return Places(centred, centred), []
    moved, names = backflow_coordinates(frame, centred, problem.conserved.kinds(), orbitals.together)
    return Places(centred, moved), names


def orbitals_for(
    problem: SpectrumProblem, context: OptimiserContext, random: np.random.Generator
) -> OrbitalBasis:
    """Return one-body levels where there are several wells or nothing to correlate, and else an envelope."""
    plain, conserved = problem.plain, problem.conserved
    variables, landscape = InvariantVariables(plain, conserved.turning), plain.survey.landscape
    problems = None if problem.settings.run.start else one_body_problems(landscape)
    if problems:
        # One particle's grid is costly, and no better than an envelope, unless it is a line.
        is_worth_a_grid = plain.frame.dimensions == 1 or len(plain.frame.particles) > 1
        is_simple = is_worth_a_grid and not (conserved.turning or problems.are_rough or problems.interacts)
        if is_simple or problems.most_minima > 1:
            spectra = problems.spectra(
                [_orbitals_needed(problem, problems.interacts)] * len(groups_of(plain.frame))
            )
            if all(own.levels for own in spectra) and (
                is_simple or any(len(own.local) > 1 for own in spectra)
            ):
                return Wells(landscape, variables, problems, spectra, conserved, random)
    nodeless = _nodeless(
        plain, variables, context, random, 0 if problem.has_many_fermions else RICHEST_ENVELOPE
    )
    has_shells = problem.has_many_fermions and variables.scales.allows_escape
    return (Aufbau if has_shells else Envelope)(nodeless, conserved, problem.count)


def _nodeless(
    plain: Problem, variables: Variables, context: OptimiserContext, random: np.random.Generator, richest: int
) -> Candidate:
    """Return an optimised function for the lowest state of distinguishable particles.

    A smooth term's own two-body state may be a poor guide once the others act, so it is tried both ways.
    """
    cloud, settled = plain.survey.start.cloud(POINTS, random, 1.0), list[Candidate]()
    guesses = (next(from_polynomials(plain, 0, variables, cloud, random, smooth)) for smooth in (True, False))
    for guess in {len(own.form.jastrow.two_body_factors): own for own in guesses}.values():
        candidate = Candidate(guess, int(random.integers(2**63)), context)
        with suppress(VanishingTrial):
            candidate.settle(math.inf)
            settled.append(candidate)
    if not settled:
        raise VanishingTrial
    best = min(
        settled,
        key=lambda own: (own.spreads, 2 * own.energy + context.interval * own.optimiser.quality.variance),
    )
    for level in range(1, richest + 1):
        if not (best.is_exact or best.spreads) and (level == 1 or context.work < ENVELOPE_WORK):
            best.enrich(level)
    if best.spreads:
        raise NoTrialFunction("it spreads as it is optimised, as that of an unbound system does")
    return best


def _orbitals_needed(problem: SpectrumProblem, interacts: bool) -> int:
    """Return how many one-body levels are enough, given that those of other symmetries are of no use."""
    state, frame = problem.settings.state, problem.plain.frame
    is_stated = problem.conserved.turning and not problem.conserved.momenta_are_open
    thinning = 2 ** len(state.parity) * (problem.conserved.least_momentum + 3) ** (
        (frame.dimensions - 1) * is_stated
    )
    filled = max(map(len, problem.conserved.kinds()))
    return min(
        (problem.count + 1) * thinning + filled + FOR_CORRELATION * interacts,
        max(MOST_ORBITALS, problem.count + filled),
    )
