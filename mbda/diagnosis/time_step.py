"""The size of the time-step error, and the warning that it is too large."""

from collections.abc import Iterator

import numpy as np

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.problem import Problem
from mbda.sampling.simulation import Simulation

TOLERATED_TIME_STEP_ERROR = 3.0  # statistical errors; the estimate is rough, and usually high
COARSEST_STEP = 0.5  # in the system's shortest natural time


def time_step_errors(simulation: Simulation, analysis: EnergyAnalysis) -> dict[str, float]:
    """A rough size for each estimator's time-step error. docs/errors.md explains the coefficients."""
    problem = simulation.population.walk.problem
    typed = float(np.median([survey.time_step_error for survey in simulation.surveys[-7:]]))
    coulomb, step = problem.hamiltonian.coulomb_energy, problem.time_step
    growth = typed + coulomb * (
        0.3 * coulomb * step if problem.line_average else 0.012 * (coulomb * step) ** 2
    )
    fastest = max(float(problem.scales.frequencies.max()), 0.7 * coulomb)
    distortion = 0.1 * (fastest * step) ** (1 if problem.line_average else 2)
    if (problem.frame.dimensions, problem.settings.system.interaction) == (2, "coulomb"):
        meeting = (c for c in problem.hamiltonian.contacts if c.coupling > 0 and not c.kept_apart)
        distortion += (
            0.25 * (step * min(max((c.mass * c.coupling**2 for c in meeting), default=0), fastest)) ** 1.6
        )
    return {"growth": growth, "projected": distortion * analysis.kept.local_energy_spread(analysis.walkers)}


def time_step_cautions(problem: Problem, analysis: EnergyAnalysis, size: float) -> Iterator[Caution]:
    best = analysis.best
    resolved = size > TOLERATED_TIME_STEP_ERROR * best.error + 1e-12 * abs(best.mean)
    if resolved or problem.time_step * problem.scales.fastest > COARSEST_STEP:
        shift = f"about {size:.1g}, more than the error bar" if resolved else "more than can be estimated"
        yield Caution(
            "time_step",
            f"The time step is too large for this accuracy: it shifts the energy by {shift}.",
            "Lower run.time_step, or extrapolate with `mbda converge`.",
        )
