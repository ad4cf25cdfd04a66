"""Choosing the group of images for three or more like fermions, by measuring what each size buys.

A larger group costs more for each step, and lets the sign last longer. It cannot change the answer.
"""

import math

from mbda.dmc.transient import MOST_DECAY
from mbda.dmc.walk import Walk
from mbda.estimators.forward import RELAXATION_TIMES
from mbda.parallel.control import Control, Progress
from mbda.planning.pilot import Pilot
from mbda.problem import NOMINAL_SPEED, Problem
from mbda.wavefunction.automatic import AutomaticTrial

NOT_WORTH_SAVING = 10 * NOMINAL_SPEED
MOST_FOR_A_PILOT = 100 * NOMINAL_SPEED
WORTH_A_TRY = 0.3  # of the run's work, for the next pilot
SHARED = 2  # how much more slowly than the images their work may grow


def best_pilot(problem: Problem, label: int, trial: AutomaticTrial, seed: int, control: Control) -> Pilot:
    """Return the pilot of the best group. Groups are tried from the smallest, while a larger may pay."""
    pilots: list[Pilot] = []
    for images in problem.symmetry.groups if not problem.symmetry.sign_free else ():
        if pilots and not _may_pay(pilots[-1], images.count / pilots[-1].walk.group.count):
            break
        control.tell(Progress(f"trying {images.count:,} image{'s' * (images.count > 1)}"))
        pilots.append(
            Pilot.of(Walk(problem.on_images(images), [label], trial.widened_for(images)), seed, control)
        )
    if not pilots:
        control.tell(Progress("trying out the trial function"))
        return Pilot.of(Walk(problem, [label], trial), seed, control)
    error, excess = min(pilot.wanted_error() for pilot in pilots), max(map(_excess_seen, pilots))
    # Of equals the largest, whose long projections lean least on the trial function.
    return min(
        pilots[::-1], key=lambda p: (_shortfall(p, excess, error), max(p.work_for(error), NOT_WORTH_SAVING))
    )


def work_at_stake(pilot: Pilot) -> float:
    """Return the work that a better trial function might save: much, if this one leaves only a bound."""
    error = pilot.wanted_error()
    return max(
        pilot.work_of_noise(error), MOST_FOR_A_PILOT * (_shortfall(pilot, _excess_seen(pilot), error) > 1)
    )


def _may_pay(pilot: Pilot, growth: float) -> bool:
    """Return whether a group of `growth` times the size may do better."""
    simulation, error = pilot.simulation, pilot.wanted_error()
    spent = simulation.population.walkers * 3 * simulation.relaxation_time * pilot.price
    if spent * growth / SHARED > MOST_FOR_A_PILOT and pilot.walk.group.count > 1:
        return False
    if _shortfall(pilot, _excess_seen(pilot), error) > 1:
        return True
    # At best it would save all the noise that the decay brings.
    noise = math.exp(3 * min(_decay_rate(pilot) * simulation.relaxation_time, 1))
    fraction = growth / SHARED
    # A short pilot sees no small bias, and the work that images share is a guess. So try, if it is cheap.
    is_cheap = spent * fraction < WORTH_A_TRY * pilot.work_for(error)
    return noise > fraction or (
        noise > 2 and (is_cheap or pilot.work_for(error) * fraction < NOT_WORTH_SAVING)
    )


def _decay_rate(pilot: Pilot) -> float:
    rate = pilot.simulation.pool().sign_decay_rate()
    return max(rate, 1e-300) if math.isfinite(rate) else 1e300


def _excess_seen(pilot: Pilot) -> float:
    """Return by how much the energy surely falls from the variational one."""
    assert pilot.walk.built
    statistics, best = pilot.walk.built.statistics, pilot.analysis().best
    return max(statistics.energy - best.mean - 2 * math.hypot(statistics.error, best.error), 0.0)


def _shortfall(pilot: Pilot, excess: float, error: float) -> float:
    """Return 1 if the longest projections would show the energy levelling off, and otherwise more."""
    assert pilot.walk.built
    tau, reached = pilot.simulation.relaxation_time, min(error, pilot.error_of_shortest_run())
    left = math.exp(-0.75 * MOST_DECAY / _decay_rate(pilot) / tau)
    by_fall, by_variance = (
        max(2 * excess / reached, 2.0),
        2 * pilot.walk.built.statistics.variance * tau / reached,
    )
    # Averages over |psi|^2 need the sign to last through forward walking.
    lost = _decay_rate(pilot) * tau * (2 + RELAXATION_TIMES) * pilot.walk.problem.settings.forward_walking
    return max(1.0, min(by_fall, by_variance) * left, lost / MOST_DECAY)
