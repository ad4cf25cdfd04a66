"""The one pilot: a small population, walked in cycles, which measures all that a plan rests on.

Beside it may go a coarse walk along the same paths, which feels the potential only at every fourth step. Most
of their noise is common, so the difference of their energies is known long before either energy is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from mbda.analysis.energy import BLOCK, EnergyAnalysis
from mbda.analysis.equilibration import relaxation_time
from mbda.analysis.paired import paired_differences
from mbda.analysis.reblock import estimate
from mbda.analysis.series import Series
from mbda.analysis.transient import Pooled
from mbda.arrays import Array
from mbda.dmc.cloud import measure_cloud, scatter
from mbda.dmc.population import Population
from mbda.dmc.simulation import series_of
from mbda.dmc.source import Source
from mbda.dmc.transient import may_decay
from mbda.dmc.walk import Walk
from mbda.parallel.control import Control, Progress
from mbda.planning.measurement import LOWEST_ORDER, STRIDE, Measurement, Request
from mbda.problem import Problem
from mbda.survey.scales import NATURAL_COULOMB_STEP

# In relaxation times. An automatic trial function starts the walkers where they belong, and its mixed
# estimator feels only the step's errors at short range, which come at once.
SETTLING, CYCLE, SHORT_CYCLE = 4.0, 5.0, 1.5
LENGTHENING = 1.3  # of each cycle that starts afresh
PARTING = 0.25  # of a cycle, left out while the walks forget how it began
FEWEST_LEGS, LONGEST_RELAXATION = 12, 300  # in a cycle; in a relaxation time
LASTING = 1.5  # e-foldings of the sign, after which walks with a trial function start afresh
UNEVEN, EVEN = 0.4, 0.6  # the effective share of the walkers after a leg: too low, and aimed at
SWOLLEN = 4.0  # times the first relaxation time
LEAKING = 3  # swollen clouds in a row. One family that strays can swell a small cloud, but soon dies out.
LEG_WORK = 5e5  # what a leg costs in Python, in the operations of `Walk.cost`


class Pilot:
    def __init__(
        self,
        walk: Walk,
        walkers: int,
        paired: bool,
        seed: int,
        control: Control,
        watch: Callable[[Sequence[Population]], None] | None = None,
    ) -> None:
        """Any `watch` is shown the walkers now and then, once they have forgotten how a cycle began."""
        problem, self._span, self._control, self._watch = walk.problem, 1, control, watch
        if paired:
            steps = problem.steps_per_leg
            # A coarse step may span legs, but they can be measured only where it ends.
            self._span = STRIDE // min(steps, 2) if steps < 4 and not problem.line_average else 1
            steps = STRIDE // self._span * max(1, round(steps / STRIDE))
            # Switching walkers would go their own ways.
            problem = problem.with_keys({"run.steps_per_leg": steps, "method.scheme": "averaged"})
        walks = [Walk(problem.at_step(STRIDE * problem.time_step), walk.labels, walk.psi)] if paired else []
        self._walk = Walk(problem, walk.labels, walk.psi) if paired else walk
        energy = walk.built.statistics.energy if walk.built else None
        self._populations = [
            Population(own, walkers, seed, control.threads, None, energy) for own in (self._walk, *walks)
        ]
        self._fine = fine = self._populations[0]
        for coarse in self._populations[1:]:
            free = {name: getattr(fine.rules.step, name) for name in ("time", "spread", "stiffness")}
            coarse.rules = coarse.rules.changed("step", stride=STRIDE, **free)
        self._price = walk.cost / problem.time_step
        self._leg_time = self._span * problem.steps_per_leg * problem.time_step
        self._source = Source(self._walk) if walk.psi and may_decay(walk) else None
        scatter(fine)
        self._clouds, self._cycles = [measure_cloud(fine)], list[Array]()  # each (legs, walks, sums)
        self._work, self._lifetime, self._faded = 0.0, math.inf, False

    def measure(self, request: Request) -> Measurement | None:
        """Do the work that is asked for. Return None if the walkers could not settle, or said nothing."""
        while not (self._walk.built or self._cycles) and self._fine.legs < self._span * self._legs(SETTLING):
            if self._work > request.patience or self._control.is_late():
                return None
            if not self._source:
                for _ in range(1 + self._fine.legs // 8):
                    self._advance(self._populations[:1], request)
            else:  # whose sign need not last that long
                self._cycle(request, 2 + self._fine.legs // 4, keep=False)
            self._clouds.append(measure_cloud(self._fine))
        while not (self._faded or self._control.is_overdue()):
            # Walks that start afresh last longer each time, unless they are paired, to see any slow fall.
            growth = LENGTHENING ** len(self._cycles) if self._source and len(self._populations) == 1 else 1
            self._cycle(request, self._legs(min(SHORT_CYCLE * growth, CYCLE) if self._walk.built else CYCLE))
            if len(self._cycles).bit_count() == 1 or len(self._cycles) < 8 or self._swollen_clouds():
                self._clouds.append(measure_cloud(self._fine))
            may_leak = self._walk.built and 0 < self._swollen_clouds() < LEAKING
            enough = sum(map(len, self._cycles)) >= 2 * FEWEST_LEGS and not may_leak
            if enough and (self._work >= request.work or self._control.is_late()):
                break
        if not self._cycles:
            return None
        with np.errstate(all="ignore"):
            found = self._findings()
        numbers = [found.energy, found.error, *np.ravel(list(found.differences.values()))]
        return found if np.isfinite(numbers).all() else None

    def _cycle(self, request: Request, legs: int, keep: bool = True) -> None:
        """Make the walks alike, afresh if their sign decays, and record them as they go."""
        if self._source and keep:
            self._source.refill(self._fine, self._fine.legs)
        for coarse in self._populations[1:]:
            coarse.become(self._fine)
        rows: list[Array] = []
        while len(rows) < min(legs, self._lifetime):
            if self._control.is_overdue():
                return
            rows.append(self._advance(self._populations, request))
            if (
                self._watch
                and keep
                and 2 * len(rows) > min(legs, self._lifetime)
                and len(rows) % (1 + legs // 16) == 0
            ):
                self._watch(self._populations)
            signs = (
                [self._series(np.array([row[0], row[0]])).signal() for row in (rows[0], rows[-1])]
                if self._source
                else ()
            )
            if signs and len(rows) > 3 and signs[1] < signs[0] * math.exp(-LASTING):
                self._lifetime = len(rows)
        table = np.array(rows)
        self._faded = not (
            self._source or all(self._series(own).has_signal() for own in table.swapaxes(0, 1))
        )
        if keep and not (self._faded and self._cycles):
            self._cycles.append(table)

    def _advance(self, populations: list[Population], request: Request) -> Array:
        """Return the (walks, sums) accumulators of `_span` legs, as if they were one."""
        growth, (fine, *coarse) = 1.0, populations
        for _ in range(self._span):
            self._control.raise_if_stopped()
            sums = np.array([population.advance() for population in populations])
            if coarse:
                fine.branch_with(coarse[0], sums[0, -1] / sums[1, -1])
                sums[:, -1] = fine.importance / fine.walkers
            sums *= growth
            growth = sums[0, -1]
        self._work += len(populations) * (fine.walkers * self._price * self._leg_time + self._span * LEG_WORK)
        self._control.tell(Progress(request.purpose))
        return sums

    def _findings(self) -> Measurement:
        walk, tau, walkers = self._walk, relaxation_time(self._clouds), self._fine.walkers
        whole = self._series(np.vstack([cycle[:, 0] for cycle in self._cycles]))
        if self._source:
            whole = Pooled.of(whole, np.cumsum([0, *map(len, self._cycles[:-1])]).tolist())
            kept: Series = whole.aged(PARTING * len(self._cycles[-1]))
        else:
            kept = whole.between(1 + int(PARTING * len(whole)))
        if (
            self._faded and len(self._populations) == 1
        ):  # amplitudes grow no faster with their signs than without
            kept = replace(kept, columns={**kept.columns, "amplitude": kept.columns["magnitude"]})
        correlation = min(tau, len(self._cycles[-1]) * self._leg_time / BLOCK)
        analysis, time = EnergyAnalysis(kept, correlation, walkers), len(kept) * self._leg_time
        best, age = analysis.best, self._fine.legs / self._span * self._leg_time
        if walk.built:  # it starts near its end, and falls no slower than it relaxes
            vmc = walk.built.statistics
            excess = min(vmc.variance * tau, abs(vmc.energy - best.mean) + 2 * vmc.error)
            left = (
                kept.slowest_share(tau)
                if isinstance(kept, Pooled)
                else math.exp(-PARTING * age / tau) * tau / age
            )
            unsettled = excess * min(left, 1.0)
        else:  # a cloud that is still spreading has a kinetic energy of a few over its age left to lose
            unsettled = 4 / age * math.exp(-age / (2 * tau))
        evenness, steps = min(float(np.median(whole.evenness())), 1.0), whole.steps_per_leg
        found = Measurement(
            # A sign that is read through a function began at 1, and has lost over a factor e.
            energy=best.mean + (1 / age if self._faded and walk.reads else 0.0),
            error=best.error,
            variance=best.error**2 * walkers * time,
            price=self._price,
            relaxation_time=tau,
            leg_time=self._leg_time / self._span,
            work=self._work,
            estimator=analysis.name,
            unsettled=unsettled,
            is_cut_short=len(self._cycles[-1]) >= min(self._lifetime, self._legs(CYCLE))
            and bool(self._source),
            decay_rate=max(float(np.nan_to_num(whole.sign_decay_rate())), 0.0) if self._source else 0.0,
            faded=self._faded,
            leaks=bool(walk.psi) and (self._swollen_clouds() >= LEAKING or not kept.has_overlap()),
            longest_leg=min(
                self._leg_time / self._span * math.log(EVEN) / math.log(evenness)
                if evenness < UNEVEN
                else math.inf,
                self._lifetime * self._leg_time / (8 * STRIDE),
            ),
            # At worst the variance of a step's log weight grows as the cube of the step.
            longest_step=walk.problem.time_step
            * (math.log(EVEN) / (math.log(evenness) - 1e-12) * steps) ** (1 / 3),
            growth_variance=estimate(analysis.quantities["growth"]).error ** 2 * walkers * time,
        )
        if len(self._populations) == 1:
            return found
        parts = (cycle[max(int(PARTING * len(cycle)) - 1, 0) :] for cycle in self._cycles)
        pairs = [(self._series(part[:, 0]), self._series(part[:, 1])) for part in parts]
        differences, bias = paired_differences(pairs, kept, BLOCK * analysis.tau / 2, bool(self._source))
        return found._replace(
            differences=differences, population_bias=bias, order=lowest_order(walk.problem, bool(walk.psi))
        )

    def _swollen_clouds(self) -> int:
        """Return how many of the latest clouds, in a row, are far slower than the first."""
        limit = SWOLLEN * self._clouds[0].relaxation_time
        return len(list(takewhile(lambda cloud: cloud.relaxation_time > limit, reversed(self._clouds))))

    def _series(self, table: Array) -> Series:
        return replace(series_of(table, self._fine), steps_per_leg=self._span * self._fine.rules.step.per_leg)

    def _legs(self, relaxation_times: float) -> int:
        tau = min(relaxation_time(self._clouds) / self._leg_time, LONGEST_RELAXATION)
        return max(FEWEST_LEGS, math.ceil(relaxation_times * tau))


def lowest_order(problem: Problem, is_guided: bool) -> float:
    """Return the lowest power of the time step that the error can have, between the two walks."""
    structures = [problem.survey.search.at(longer * problem.time_step) for longer in (1, 2)]
    if any(structure.wall or structure.thin for structure in structures):
        return LOWEST_ORDER
    if any(structure.jagged for structure in structures) or problem.action.pair_terms or problem.line_average:
        return 1.0
    if problem.hamiltonian.coulomb_pairs and problem.settings.system.has_own_axes:
        return 1.0  # the core is calibrated to leading order only
    if is_guided and STRIDE * problem.time_step * problem.hamiltonian.coulomb_energy > NATURAL_COULOMB_STEP:
        return 1.0  # see `Situation.first_rung`
    return 1.5 if problem.hamiltonian.coulomb_pairs else 2.0
