"""Short runs with a trial function, and what they say of the work that a whole run would take."""

import math
from typing import NamedTuple

from mbda.analysis.energy import SHORTEST_RUN_TO_STOP, EnergyAnalysis
from mbda.dmc.cloud import scatter
from mbda.dmc.effort import DEFAULT_WORK
from mbda.dmc.population import Population
from mbda.dmc.simulation import Simulation
from mbda.dmc.transient import simulation_of
from mbda.dmc.walk import Walk
from mbda.errors import RunError, SurfaceError
from mbda.parallel.control import Control
from mbda.problem import FEWEST_WALKERS, NOMINAL_SPEED

WALKERS, WORK = FEWEST_WALKERS, 0.5 * NOMINAL_SPEED
TIMES, FEWEST_LEGS = 12, 64  # relaxation times; legs


def pilot_simulation(walk: Walk, walkers: int, seed: int, control: Control) -> Simulation:
    """Start a small simulation. With no trial function it never restarts, having nothing to start from."""
    energy = walk.built.statistics.energy if walk.built else None
    scatter(population := Population(walk, walkers, seed % 2**63, control.threads, None, energy))
    return simulation_of(population) if walk.psi else Simulation(population, None)


class Pilot(NamedTuple):
    """A short run of few walkers, from which the cost of a whole run is forecast."""

    simulation: Simulation

    @classmethod
    def of(cls, walk: Walk, seed: int, control: Control) -> "Pilot":
        """Run a pilot of `walk` until it can be judged."""
        pilot = cls(pilot_simulation(walk, WALKERS, seed, control))
        try:
            while not pilot._is_done():
                pilot.simulation.step(control.stop)
                control.raise_if_stopped()
        except RunError as error:
            if walk.psi or isinstance(error, SurfaceError):
                raise
        return pilot

    @property
    def walk(self) -> Walk:
        return self.simulation.population.walk

    @property
    def times(self) -> float:
        """The pilot's age, in relaxation times."""
        return self.simulation.legs * self.simulation.leg_time / self.simulation.relaxation_time

    @property
    def price(self) -> float:
        """The work of one walker in a unit of imaginary time."""
        return self.walk.cost / self.walk.problem.time_step

    def analysis(self) -> EnergyAnalysis:
        simulation = self.simulation
        if simulation.is_transient:
            return simulation.analysis()
        return EnergyAnalysis(simulation.recent(), simulation.relaxation_time, WALKERS)

    def variance(self) -> float:
        """Return the variance of the energy from one walker in a unit of imaginary time."""
        analysis = self.analysis()
        return analysis.best.error**2 * WALKERS * len(analysis.kept) * self.simulation.leg_time

    def wanted_error(self) -> float:
        """Return the run's target error, or that which its other limits let it reach."""
        run = self.walk.problem.settings.run
        work = min(
            (run.max_seconds or math.inf) * NOMINAL_SPEED,
            (run.duration or math.inf) * self.walk.problem.walkers * self.price,
        )
        limit = work if math.isfinite(work) or run.target_error else DEFAULT_WORK
        return max(run.target_error or 0.0, math.sqrt(self.variance() * self.price / limit), 1e-300)

    def error_of_shortest_run(self) -> float:
        return math.sqrt(self.variance() / self._shortest_run) + 1e-300

    def work_of_noise(self, error: float) -> float:
        """Return the work that brings the noise down to `error`."""
        return self.variance() / error / error * self._price_of_kept_time

    def work_for(self, error: float) -> float:
        """Return the work of a run that reaches `error`, and is long enough to stop."""
        return max(self.work_of_noise(error), self._shortest_run * self._price_of_kept_time)

    @property
    def _shortest_run(self) -> float:
        """The size of the shortest run that may stop, in walkers times imaginary time."""
        return SHORTEST_RUN_TO_STOP * self.analysis().tau * self.simulation.leg_time * WALKERS

    @property
    def _price_of_kept_time(self) -> float:
        return self.price * self.simulation.legs / max(self.simulation.kept_legs, self.simulation.legs / 2)

    def _is_done(self) -> bool:
        simulation = self.simulation
        leg_work = WALKERS * self.walk.cost * simulation.population.rules.step.per_leg + 1e6
        long_enough = (
            self.times >= 3 and simulation.kept_legs >= 16
            if simulation.is_transient
            else simulation.legs >= FEWEST_LEGS
        )
        return long_enough and (
            (self.times >= TIMES and simulation.legs >= FEWEST_LEGS) or simulation.legs * leg_work >= WORK
        )
