"""What `mbda check` says about a config."""

from typing import Any

from mbda.action.search import resolving_step
from mbda.config.settings import Settings
from mbda.diagnosis.setup import setup_cautions
from mbda.jobs.footprint import check_footprint, walker_bytes
from mbda.problem import NOMINAL_SPEED, Problem

GUIDED = 4  # about the cost of a step with a trial function, over that of one without


def overview(settings: Settings) -> dict[str, Any]:
    problem = Problem(settings, propagating=settings.propagate is not None)
    check_footprint(problem)
    if not (settings.run.time_step or problem.propagating):
        problem = problem.at_step(resolving_step(problem.search, problem.scales.natural_step))
    sectors = problem.sectors
    listed = problem.contenders if problem.together else problem.contenders[:1]
    return problem.description() | {
        "walls": sectors.wall_count,
        "classes": len(sectors.classes()),
        "open_classes": len(problem.open_classes),
        "candidates": [sectors.describe(label) for label in problem.contenders],
        "sectors_per_class": len(sectors.shifts),
        "sectors": [sectors.name(label) for label in sectors.of_classes(listed).tolist()],
        "trial": "typed" if problem.psi else "auto" if problem.guided else "none",
        "sign_free": problem.sign_free,
        "time_step_is_a_guess": not (settings.run.time_step or problem.propagating),
        "steps_per_leg": problem.steps_per_leg,
        "memory_bytes": walker_bytes(problem),
        "groups": [_cost_of(own) for own in [*map(problem.on_images, problem.groups)] or [problem]],
        "notes": problem.notes,
        "warnings": [caution.text for caution in setup_cautions(problem)],
    }


def _cost_of(problem: Problem) -> dict[str, Any]:
    return {
        "mirrors": problem.sectors.mirrors,
        "images": problem.sectors.count,
        "walkers": problem.walkers,
        "memory_bytes": walker_bytes(problem),
        "seconds_per_step": problem.plain_cost * (GUIDED if problem.guided else 1) / NOMINAL_SPEED,
    }
