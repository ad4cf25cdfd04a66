"""The choice between one trial function and several, for a run that asks for the lowest state alone."""

from contextlib import suppress
from dataclasses import replace

from mbda.errors import InputError
from mbda.parallel.control import Control
from mbda.planning.pilots import Pilots
from mbda.planning.plan import Plan
from mbda.planning.planner import plan_for
from mbda.planning.selection import Selector
from mbda.problem import Problem
from mbda.spectrum.plan import SpectrumPlan, make_spectrum_plan
from mbda.spectrum.problem import SpectrumProblem

BLENDED = "A second state lies too close for one function to part them, so several were projected together."


def plan_for_the_lowest(problem: Problem, control: Control) -> Plan | SpectrumPlan:
    """Take several functions for an open shell, unless the config prescribes a walk with one."""
    pilots, settings = Pilots(problem, control), problem.settings
    selection = Selector(pilots).select()
    is_prescribed = (
        settings.method.mirrors != "auto"
        or settings.run.equilibration is not None
        or settings.forward_walking
    )
    if selection.is_blend and problem.frame.many_fermions and not (is_prescribed or pilots.control.is_late()):
        with suppress(InputError):  # which says that it cannot be done. The run then warns of the blend.
            plan = make_spectrum_plan(SpectrumProblem(settings.updated({"run.seed": pilots.seed})), control)
            return replace(
                plan, notes=[*plan.notes, BLENDED], decisions=[*selection.decisions, *plan.decisions]
            )
    return plan_for(pilots, selection)
