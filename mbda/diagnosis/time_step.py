"""Warnings that the time step is too long."""

from collections.abc import Iterator

from mbda.analysis.energy import SHORTEST_RUN, EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.planning.measurement import BiasEstimate
from mbda.problem import Problem

TOLERATED = 1.5  # statistical errors, of bias that was measured beyond doubt
TOLERATED_DOUBT = 5.0  # and of bias that the noise of the measurement could hide
COARSEST_STEP = 0.5  # in the system's shortest natural time


def time_step_cautions(
    problem: Problem, analysis: EnergyAnalysis, evidence: BiasEstimate | None
) -> Iterator[Caution]:
    """Warn if the time-step error may exceed the error bar, or could not be measured."""
    best, step = analysis.best, problem.time_step
    structure = problem.survey.search.at(step)
    remedy = "Lower run.time_step, or extrapolate with `mbda converge`."
    if structure.wall:
        remedy = f"There is a bare wall at {structure.wall}. {_pair_action_advice(problem)} {remedy}"
    # At a bare wall there is certainly an error, so its bound is not given the benefit of the doubt.
    size, least = (
        evidence.bound(analysis.name, step, n) if evidence else 0.0
        for n in (1, 1 if structure.wall else -1.5)
    )
    error, shift = best.error + 1e-11 * abs(best.mean), problem.settings.output.unit.show(size, ".1g")
    if least > TOLERATED * error:
        finding = f"it shifts the energy by up to {shift}, more than the error bar"
    elif size > TOLERATED_DOUBT * error:
        finding = f"a shift of up to {shift} could not be ruled out"
    elif step * problem.survey.scales.fastest > COARSEST_STEP:
        finding = "it is over half of the system's shortest natural time"
    elif not evidence and len(analysis.kept) >= SHORTEST_RUN * analysis.tau:
        yield Caution("time_step", "The time-step error could not be measured.", "Use `mbda converge`.")
        return
    else:
        return
    yield Caution("time_step", f"The time step may be too large for this accuracy: {finding}.", remedy)


def structure_cautions(problem: Problem, walls_too: bool = False) -> Iterator[Caution]:
    """Warn of a feature too thin for the step, and with `walls_too` of a bare wall.

    A run measures the error at a wall instead.
    """
    structure = problem.survey.search.at(problem.time_step)
    if structure.thin:
        yield Caution(
            "unresolved",
            f"The potential has a feature at {structure.thin} that is too thin for the time step. Walkers "
            "step over it, so the energy may be wrong by far more than any ladder of steps would show.",
            f"{_pair_action_advice(problem)} Otherwise lower run.time_step until `mbda check` is silent.",
        )
    elif structure.wall and walls_too:
        yield Caution(
            "time_step",
            f"The potential has a bare wall at {structure.wall}, which acts as if it stood half a step back.",
            f"{_pair_action_advice(problem)} Otherwise lower run.time_step.",
        )


def _pair_action_advice(problem: Problem) -> str:
    if problem.plain:
        return "A new run, rather than this resumed one, can weigh it exactly."
    if problem.action.name != "auto" and problem.survey.landscape.rough:
        return 'With method.action = "auto" it is weighed exactly.'
    return (
        "It is weighed exactly if it can be written as a sum of terms in one distance or one coordinate each."
    )
