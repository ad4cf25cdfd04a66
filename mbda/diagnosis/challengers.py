"""What the challengers say of the answer, and the small biases that its error bar must then cover."""

import math
from collections.abc import Iterator

from mbda.analysis.energy import ALARM, EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.dmc.simulation import Simulation
from mbda.planning.plan import Plan
from mbda.problem import Problem

TYPED_WAS_REPLACED = Caution(
    "trial",
    "trial.psi is not of the lowest state with its symmetry: an automatic function reached a lower one, "
    "and took its place. The energy is that of the lower state.",
    "Remove trial.psi, or give it that state's shape.",
)


def least_error(simulation: Simulation, analysis: EnergyAnalysis, plan: Plan) -> float:
    """Return the error that a run may claim at best: twice the bounds on its biases, up to its target.

    The step and the projections were chosen for the target. A run that overshoots it has not shrunk those.
    """
    problem, evidence = simulation.population.walk.problem, plan.step_evidence
    if not problem.settings.run.target_error:
        return 0.0
    transient = simulation.transient_estimate()
    bounds = (
        evidence.bound(analysis.name, problem.time_step) if evidence else 0.0,
        transient.levelling.bias + transient.blend_bias if transient else 0.0,
        max((challenger.doubt for challenger in plan.challenged_by), default=0.0) / 2,
    )
    return min(problem.settings.run.target_error, 2 * math.hypot(*bounds))


def challenger_cautions(analysis: EnergyAnalysis, problem: Problem, plan: Plan) -> Iterator[Caution]:
    """Warn of a challenger that lies below the answer, or that could not be told apart from it."""
    best, unit, evidence = analysis.best, problem.settings.output.unit, plan.step_evidence
    allowance = 2 * evidence.bound(analysis.name, problem.time_step) if evidence else 0.0
    untried = []
    for other in plan.challenged_by:
        margin = ALARM * math.hypot(best.error, other.error) + allowance + 1e-9 * abs(best.mean)
        if other.is_bound and other.energy < best.mean - margin:
            yield Caution(
                "challenger",
                f"This is not the lowest state: {other.name} gives {unit.show(other.energy, '.6g')}.",
                "Remove run.start." if problem.settings.run.start else _another_way(problem),
            )
        elif other.doubt > best.error and other.is_class:
            finding = f"Another class could not be ruled out as the lowest: {other.name}."
            yield Caution("class", finding, _one_class_at_a_time(problem))
        elif math.isinf(other.doubt):
            untried.append(other.name)
        elif other.doubt > best.error:
            yield Caution(
                "challenger",
                f"Another state could not be told apart from this one: {other.name}. It may be lower by "
                f"{unit.show(other.doubt, '.1g')}.",
                "A smaller run.target_error compares them for longer.",
            )
    if untried:
        more = f" Nor were {len(untried) - 1} more." * (len(untried) > 1)
        finding = f"Another state was not ruled out: {untried[0]}.{more}"
        yield Caution("challenger", finding, "Run again with more time, or with another run.seed.")


def level_notes(analysis: EnergyAnalysis, plan: Plan) -> Iterator[str]:
    """Note each state that is as low as the answer, to within its error."""
    for other in plan.challenged_by:
        if 0 < other.doubt <= analysis.best.error:
            yield f"Within this error, another state could not be told apart from this one: {other.name}."


def _another_way(problem: Problem) -> str:
    if problem.wants_automatic:
        return "Give the places of the particles in that state as run.start."
    return 'Run with trial.psi = "auto", which compares the ways to fill the wells.'


def _one_class_at_a_time(problem: Problem) -> str:
    axes = range(problem.frame.dimensions)
    if len(problem.settings.state.parity) < len(axes) and all(map(problem.frame.placement.keeps, axes)):
        return "Set state.parity to each in turn, and compare the energies."
    return "Give a trial function with the symmetry of each in turn, and compare the energies."
