"""The summary of a run, as it is printed and stored."""

from typing import Any

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.estimators.measurements import Measurements
from mbda.jobs.description import description
from mbda.planning.plan import Plan
from mbda.storage import NODELESS


def summarise(
    measurements: Measurements, analysis: EnergyAnalysis | None, plan: Plan, cautions: list[Caution]
) -> dict[str, Any]:
    simulation = measurements.simulation
    population, walk = simulation.population, simulation.population.walk
    vmc = walk.built.statistics if walk.built else None
    summary = {
        **description(walk.problem),
        **measurements.summary(analysis),
        "trial": "auto" if walk.built else "typed" if walk.psi else "none",
        "trial_parameters": plan.trial_parameters,
        "variational_energy": {"mean": vmc.energy, "error": vmc.error} if vmc else None,
        "equilibration": (simulation.legs - simulation.kept_legs) * simulation.leg_time,
        "duration": simulation.kept_legs * simulation.leg_time,
        "relaxation_time": simulation.relaxation_time,
        "walker_steps": population.walkers * population.rules.step.per_leg * simulation.legs,
        "seed": population.seed,
        "notes": list(plan.notes),
    }
    leader = plan.classes[0]
    if analysis:
        evidence, leader = plan.step_evidence, plan.classes[analysis.leading_class(len(plan.classes))]
        summary["time_step_error"] = (
            evidence.bound(analysis.name, walk.problem.time_step) if evidence else None
        )
        summary["notes"] += measurements.notes(analysis)
    return summary | {
        "state": walk.group.describe(leader)
        if walk.group.walls or walk.group.has_nodes(leader)
        else NODELESS,
        "parity": walk.group.parities(leader),
        "warnings": [caution.text for caution in cautions],
        "warning_kinds": [caution.kind for caution in cautions],
    }
