"""Finding the lowest of several classes, by running a small population in each.

Classes that share one population would also compete, but chance can then kill the lowest, and a class
whose sign decays would win by the size of its amplitudes rather than by its energy.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from mbda.analysis.energy import BLOCK
from mbda.analysis.reblock import Estimate, estimate
from mbda.dmc.simulation import Simulation
from mbda.dmc.walk import Walk
from mbda.errors import RunError
from mbda.parallel.control import Control, Progress
from mbda.planning.pilot import pilot_simulation
from mbda.problem import Problem
from mbda.wavefunction.automatic import AutomaticTrial

MOST_WALKERS, FEWEST_WALKERS, GUIDED_WALKERS = 8192, 2048, 512
LONGEST_COMPARISON = 60  # relaxation times of the leader
DECISIVE = 4.0  # errors


class ComparedClass(NamedTuple):
    """A class that the comparison could not rule out."""

    name: str
    advantage: float  # how far below the chosen class it could lie


def compare_classes(
    problem: Problem, trials: Mapping[int, AutomaticTrial | None], seed: int, control: Control
) -> tuple[int, list[ComparedClass]]:
    """Return the lowest of the classes that `trials` has a key for, and any that could not be ruled out."""
    run, simulations, faded = problem.settings.run, {}, set()
    for label, psi in trials.items():
        walkers = GUIDED_WALKERS if psi else max(FEWEST_WALKERS, min(problem.walkers, MOST_WALKERS))
        simulations[label] = pilot_simulation(Walk(problem, [label], psi), walkers, seed + 1 + label, control)

    legs, started = 48, time.monotonic()
    while True:
        control.tell(Progress(f"comparing {len(simulations)} classes"))
        for label, simulation in list(simulations.items()):
            while simulation.legs < legs and simulation.step(control.stop):
                pass
            control.raise_if_stopped()
            if simulation.signal_is_gone():
                faded.add(label)
        energies = {label: _energy(simulation, label in faded) for label, simulation in simulations.items()}
        if faded.issuperset(simulations):
            raise RunError("The sign decayed in every class before they could be compared. Set state.parity.")
        lowest = min(simulations.keys() - faded, key=lambda label: energies[label].mean)
        leader = simulations[lowest]
        advantages = {
            label: _advantage(simulations[label], energies[label], energies[lowest]) for label in simulations
        }
        simulations = {
            label: s for label, s in simulations.items() if label == lowest or advantages[label] > 0
        }
        out_of_time = time.monotonic() - started > (run.max_seconds or math.inf) / 3
        long_enough = legs * leader.leg_time > LONGEST_COMPARISON * leader.relaxation_time and legs > 400
        if len(simulations) == 1 or long_enough or out_of_time or leader.is_hopeless():
            others = (label for label in simulations if label != lowest)
            return lowest, [
                ComparedClass(problem.group.describe(label), advantages[label]) for label in others
            ]
        legs += legs // 3


def _energy(simulation: Simulation, faded: bool) -> Estimate:
    """Estimate a class's energy, or once its sign has `faded`, a lower bound on it.

    Amplitudes grow no faster with their signs than without.
    """
    recent = simulation.recent()
    if faded:
        recent = replace(recent, columns={**recent.columns, "amplitude": recent.columns["magnitude"]})
    tau = simulation.relaxation_time / simulation.leg_time
    weights = recent.control_weights(recent.affordable_memory(math.ceil(2 * tau)))
    result = estimate(recent.growth(weights) if faded else recent.energy(weights), BLOCK * tau)
    if faded and simulation.population.walk.reads:  # and the sign, which began at 1, has lost over a factor e
        result = result._replace(mean=result.mean + 1 / (simulation.legs * simulation.leg_time))
    return result if math.isfinite(result.mean + result.error) else Estimate(math.inf, math.inf, math.inf, 1)


def _advantage(simulation: Simulation, energy: Estimate, leader: Estimate) -> float:
    # A cloud that is still spreading has a kinetic energy of a few over its age left to lose.
    unsettled = (
        0
        if simulation.first_kept and not simulation.is_transient
        else 4 / (simulation.age * simulation.leg_time)
    )
    if built := simulation.population.walk.built:  # it starts near its end, and falls ever more slowly
        unsettled = min(
            unsettled, 2 * (abs(built.statistics.energy - energy.mean) + DECISIVE * built.statistics.error)
        )
    margin = DECISIVE * math.hypot(energy.error, leader.error) + unsettled
    return leader.mean - energy.mean + margin if math.isfinite(margin) else math.inf
