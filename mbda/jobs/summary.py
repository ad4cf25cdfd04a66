"""The summary of a run, as it is printed and stored."""

from typing import Any

from mbda.analysis.energy import EnergyAnalysis
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.challengers import level_notes
from mbda.estimators.measurements import Measurements
from mbda.jobs.description import description, with_units
from mbda.jobs.ending import share_done
from mbda.planning.plan import Plan
from mbda.storage import NODELESS
from mbda.storage.levels import NO_PROPERTIES
from mbda.vmc.challengers import Challenger


def summarise(
    measurements: Measurements,
    analysis: EnergyAnalysis | None,
    plan: Plan,
    cautions: list[Caution],
    seconds: float,
) -> dict[str, Any]:
    simulation = measurements.simulation
    population, walk = simulation.population, simulation.population.walk
    vmc = walk.built.statistics if walk.built else None
    limits = walk.problem.settings.run
    has_target = limits.target_error or limits.observable_errors
    summary: dict[str, Any] = {
        **description(walk.problem),
        **with_units({**NO_PROPERTIES, **measurements.summary(analysis)}, walk.problem.settings),
        "trial": "auto" if walk.built else "typed" if walk.psi else "none",
        "trial_parameters": plan.trial_parameters,
        "variational_energy": {"mean": vmc.energy, "error": vmc.error} if vmc else None,
        "equilibration": (simulation.legs - simulation.kept_legs) * simulation.leg_time,
        "duration": simulation.kept_legs * simulation.leg_time,
        "relaxation_time": simulation.relaxation_time,
        "walker_steps": population.walkers * population.rules.step.per_leg * simulation.legs,
        "seed": population.seed,
        "challengers": [_challenger(own) for own in plan.challenged_by],
        "decisions": plan.decisions,
        "target_reached": False if has_target else None,
        "notes": list(plan.notes),
    }
    for name, entry in summary["observables"].items():
        entry["time_step_error"] = own.bound if (own := plan.observable_evidence.get(name)) else None
    leader = plan.classes[0]
    if analysis:
        evidence, leader = plan.step_evidence, plan.classes[analysis.leading_class(len(plan.classes))]
        summary["time_step_error"] = (
            evidence.bound(analysis.name, walk.problem.time_step) if evidence else None
        )
        summary["notes"] += [*measurements.notes(analysis), *level_notes(analysis, plan)]
    if analysis and has_target and simulation.kept_legs > 1:
        summary["target_reached"] = (share := share_done(measurements, limits)) >= 1 or (
            not limits.observable_errors
            and analysis.cautious_error <= (limits.target_error or 0)
            and not cautions
        )
        if not summary["target_reached"] and share > 0:
            summary["notes"].append(missed_target(seconds, share))
    return summary | {
        "state": walk.group.describe(leader)
        if walk.group.walls or walk.group.has_nodes(leader)
        else NODELESS,
        "parity": walk.group.parities(leader),
        "warnings": [caution.text for caution in cautions],
        "warning_kinds": [caution.kind for caution in cautions],
    }


def missed_target(seconds: float, share: float) -> str:
    """Return the note for a run that did a `share` of the work for its target in so many seconds."""
    needed = spoken(seconds * (1 / share - 1))
    return (
        f"The target has not been reached. At this rate it needs about {needed} more: "
        "raise any limit, and --resume."
    )


def spoken(seconds: float) -> str:
    """Return a length of time to two digits, in the largest unit that it is at least two of."""
    units = (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{max(float(f'{seconds / size:.2g}'), 2):,.6g} {name}"


def _challenger(challenger: Challenger) -> dict[str, Any]:
    return {name: getattr(challenger, name) for name in ("name", "energy", "error", "doubt")}
