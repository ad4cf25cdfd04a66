"""What `mbda check` says about a config."""

from typing import Any

import numpy as np

from mbda.action.search import resolving_step
from mbda.arrays import Array
from mbda.config.settings import Settings
from mbda.diagnosis.setup import setup_cautions
from mbda.jobs.footprint import check_footprint, walker_bytes
from mbda.model.frame import coordinate_names
from mbda.model.remarks import unvisited_holes
from mbda.problem import NOMINAL_SPEED, Problem

GUIDED = 4  # about the cost of a step with a trial function, over that of one without
MOST_CUTS = 6


def problem_to_show(settings: Settings) -> Problem:
    problem = Problem(settings, propagating=settings.propagate is not None)
    check_footprint(problem)
    if settings.run.time_step or problem.propagating:
        return problem
    return problem.at_step(resolving_step(problem.search, problem.scales.natural_step))


def overview(problem: Problem) -> dict[str, Any]:
    settings = problem.settings
    sectors = problem.sectors
    listed = problem.candidate_classes if problem.together else problem.candidate_classes[:1]
    return problem.description() | {
        "walls": sectors.wall_count,
        "classes": len(sectors.classes()),
        "open_classes": len(problem.open_classes),
        "candidates": [sectors.describe(label) for label in problem.candidate_classes],
        "sectors_per_class": len(sectors.shifts),
        "sectors": [sectors.name(label) for label in sectors.of_classes(listed).tolist()],
        "trial": "typed" if problem.psi else "auto" if problem.guided else "none",
        "sign_free": problem.sign_free,
        "time_step_is_a_guess": not (settings.run.time_step or problem.propagating),
        "steps_per_leg": problem.steps_per_leg,
        "memory_bytes": walker_bytes(problem),
        "groups": [_cost_of(own) for own in [*map(problem.on_images, problem.groups)] or [problem]],
        "notes": [*problem.notes, *unvisited_holes(problem.hamiltonian, settings)],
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


def cuts_through(problem: Problem) -> dict[str, tuple[Array, Array]]:
    """By the name of a coordinate, the potential along it through a typical point of the first cloud."""
    frame, scales = problem.frame, problem.start
    positions = frame.placement.outer(frame.to_cartesian @ scales.cloud(1, np.random.default_rng(27), 0.5))
    cuts = {}
    for k, name in enumerate(coordinate_names(positions.shape)[:MOST_CUTS]):
        width = scales.widths[frame.coordinates_of(k // frame.dimensions), 0] @ np.abs(
            frame.placement.axes[k % frame.dimensions]
        )
        points = np.tile(positions.ravel(), (401, 1))
        points[:, k] += np.linspace(-5, 5, len(points)) * width
        inner = frame.placement.inner(points).reshape(len(points), -1).T
        cuts[name] = points[:, k], problem.hamiltonian.exact(frame.from_cartesian @ inner)
    return cuts
