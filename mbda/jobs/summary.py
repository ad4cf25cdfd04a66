"""The summary of a run, as it is printed and stored."""

import math
from typing import Any

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.inputs import table_notes
from mbda.dmc.transient import TransientSimulation
from mbda.estimators.measurements import Measurements
from mbda.jobs.description import description
from mbda.planning.plan import Plan
from mbda.problem import Problem
from mbda.storage import NODELESS

MOST_EMPTY_SECTORS = 64


def summarise(
    measurements: Measurements, analysis: EnergyAnalysis | None, plan: Plan, cautions: list[Caution]
) -> dict[str, Any]:
    simulation = measurements.simulation
    population, series = simulation.population, simulation.series()
    problem, built = population.walk.problem, population.walk.built
    negative_rates = round(series.columns["negative_rates"].sum() * population.walkers)
    summary: dict[str, Any] = description(problem) | {
        "energy": math.nan,
        "error": math.nan,
        "estimators": {},
        "sectors": {},
        "mean_sign": math.nan,
        "sign_free": problem.symmetry.sign_free and not negative_rates,
        "negative_rates": negative_rates,
        "observables": measurements.observables(),
        "projection_time": measurements.forward.projection_time if measurements.forward else None,
        "restarts": _restarts(simulation)
        if isinstance(simulation, TransientSimulation)
        and simulation.starts
        and simulation.kept_legs > 1
        and analysis
        else None,
        "trial": "auto" if built else "typed" if population.walk.psi else "none",
        "trial_parameters": plan.trial_parameters,
        "variational_energy": {"mean": built.statistics.energy, "error": built.statistics.error}
        if built
        else None,
        "equilibration": (simulation.legs - simulation.kept_legs) * simulation.leg_time,
        "duration": simulation.kept_legs * simulation.leg_time,
        "relaxation_time": simulation.relaxation_time,
        "walker_steps": population.walkers * population.rules.step.per_leg * simulation.legs,
        "seed": population.seed,
        "notes": list(plan.notes),
    }
    leader = plan.classes[0]
    if analysis:
        evidence = plan.step_evidence
        shares, leader = analysis.shares(), plan.classes[analysis.leading_class(len(plan.classes))]
        names = [problem.group.name(label) for label in population.walk.sector_labels.tolist()]
        summary |= analysis.as_json() | {
            "sectors": _empty_sectors(problem)
            | {name: share.mean for name, share in zip(names, shares, strict=True)},
            "sector_errors": {name: share.error for name, share in zip(names, shares, strict=True)},
            "time_step_error": evidence.bound(analysis.name, problem.time_step) if evidence else None,
        }
        summary["notes"] += table_notes(measurements.tables, problem.settings, analysis.best.error)
        if population.walk.psi and not population.walk.has_mixed_estimator:
            summary["notes"].append("trial.psi is not zero on a hard wall, so it guides but cannot project.")
        if analysis.best.error <= 1e-12 * abs(analysis.best.mean):
            summary["notes"].append("The energy has no variance: the trial function is an exact eigenstate.")
    return summary | {
        "state": problem.group.describe(leader)
        if problem.group.walls or problem.group.has_nodes(leader)
        else NODELESS,
        "parity": problem.group.parities(leader),
        "warnings": [caution.text for caution in cautions],
        "warning_kinds": [caution.kind for caution in cautions],
    }


def _restarts(projections: TransientSimulation) -> dict[str, float]:
    return {
        "count": len(projections.starts),
        "length": projections.length * projections.leg_time,
        "left_out": (projections.first_kept or 0) * projections.leg_time,
        "bias": projections.levelling().bias + projections.blend_bias(),
    }


def _empty_sectors(problem: Problem) -> dict[str, float]:
    """The sectors of all open classes, so that those which were ruled out show a share of 0."""
    few = len(problem.symmetry.open_classes) * len(problem.group.shifts) <= MOST_EMPTY_SECTORS
    return {
        problem.group.name(label): 0.0
        for label in problem.group.of_classes(problem.symmetry.open_classes).tolist()
        if few
    }
