"""Every warning that applies to a run, the gravest first."""

from collections.abc import Iterator

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.observables import observable_cautions
from mbda.diagnosis.setup import UNUSABLE_TRIAL, setup_cautions
from mbda.diagnosis.state import class_cautions, cloud_cautions
from mbda.diagnosis.statistics import NOT_EQUILIBRATED, statistical_cautions
from mbda.diagnosis.time_step import time_step_cautions, time_step_errors
from mbda.planning.plan import Plan
from mbda.sampling.measurements import Measurements


def run_cautions(
    measurements: Measurements, analysis: EnergyAnalysis | None, plan: Plan
) -> Iterator[Caution]:
    simulation = measurements.simulation
    walk = simulation.population.walk
    yield from setup_cautions(walk.problem)
    if walk.problem.psi and not walk.psi:
        yield UNUSABLE_TRIAL
    if simulation.kept_legs < 2:
        yield NOT_EQUILIBRATED
    if analysis:
        step_errors = time_step_errors(simulation, analysis)
        yield from time_step_cautions(walk.problem, analysis, step_errors[analysis.name])
        yield from cloud_cautions(simulation)
        if simulation.kept_legs >= 2:
            yield from statistical_cautions(analysis, 2 * step_errors["growth"])
            yield from class_cautions(analysis, plan)
    if measurements.forward and simulation.kept_legs:
        yield from observable_cautions(measurements.forward)
