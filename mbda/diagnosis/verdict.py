"""Every warning that applies to a run, the gravest first."""

from collections.abc import Iterator

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.challengers import TYPED_WAS_REPLACED, challenger_cautions
from mbda.diagnosis.inputs import barrier_cautions, hole_caution, table_cautions
from mbda.diagnosis.observables import observable_cautions
from mbda.diagnosis.setup import UNUSABLE_TRIAL, setup_cautions
from mbda.diagnosis.state import bound_cautions, class_cautions, cloud_cautions
from mbda.diagnosis.statistics import NOT_EQUILIBRATED, statistical_cautions
from mbda.diagnosis.time_step import time_step_cautions
from mbda.diagnosis.transient import transient_cautions
from mbda.estimators.forward import ForwardWalk
from mbda.estimators.measurements import Measurements
from mbda.estimators.tables import TableShifts
from mbda.planning.plan import Plan


def run_cautions(
    measurements: Measurements, analysis: EnergyAnalysis | None, plan: Plan, stopped: bool
) -> Iterator[Caution]:
    """Yield every warning that applies. A run that has `stopped` for good is not told to go on."""
    simulation = measurements.simulation
    walk = simulation.population.walk
    if (hole := simulation.population.hole()) and (surface := walk.problem.hamiltonian.surface):
        yield hole_caution(hole, surface.floor, walk.problem.settings)
    if analysis:
        yield from barrier_cautions(walk.problem, analysis.best.error)
    yield from setup_cautions(walk.problem)
    if walk.problem.psi and not walk.psi:
        yield UNUSABLE_TRIAL
    if walk.problem.psi and walk.built:
        yield TYPED_WAS_REPLACED
    if simulation.kept_legs < 2 and not stopped:
        yield NOT_EQUILIBRATED
    if analysis:
        evidence = plan.step_evidence
        yield from time_step_cautions(walk.problem, analysis, evidence)
        yield from cloud_cautions(simulation)
        if simulation.kept_legs >= 2:
            allowance = 2 * evidence.bound("growth", walk.problem.time_step) if evidence else 0.0
            yield from statistical_cautions(analysis, allowance, walk.problem.survey.scales.allows_escape)
            if transient := simulation.transient_estimate():
                yield from transient_cautions(transient, analysis, walk.problem.settings.output.unit)
            if tables := measurements.find(TableShifts):
                yield from table_cautions(tables.results(), walk.problem.settings, analysis.best.error)
            yield from bound_cautions(analysis, walk.problem)
            yield from challenger_cautions(analysis, walk.problem, plan)
            yield from class_cautions(analysis, plan)
    if (forward := measurements.find(ForwardWalk)) and simulation.kept_legs:
        yield from observable_cautions(forward, plan.observable_evidence)
