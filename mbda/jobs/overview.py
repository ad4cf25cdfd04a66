"""What `mbda check` says about a config."""

from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import Settings
from mbda.diagnosis.setup import setup_cautions
from mbda.formula.operations import NOMINAL_SPEED
from mbda.jobs.description import description
from mbda.jobs.footprint import check_footprint, walker_bytes
from mbda.model.frame import coordinate_names
from mbda.model.remarks import unvisited_holes
from mbda.problem import Problem
from mbda.spectrum.problem import SpectrumProblem, spectrum_problem_for
from mbda.spectrum.schedule import BINS
from mbda.survey.search import resolving_step
from mbda.symmetry.matrix import ImageMatrix
from mbda.symmetry.matrix_size import projection_bytes, step_cost

GUIDED = 4  # about the cost of a step with a trial function, over that of one without
MEASURED, USUAL_STEPS = 2.5, 40  # a projection's work over that of its steps, and how many those are at least
MOST_CUTS = 6


def checked(settings: Settings) -> tuple[Problem, dict[str, Any]]:
    """Return the problem and its summary, at a first guess of the time step if the config gives none."""
    spectrum = None if settings.propagate else spectrum_problem_for(settings)
    problem = spectrum.plain if spectrum else Problem(settings, propagating=settings.propagate is not None)
    check_footprint(problem)
    if not (settings.run.time_step or problem.propagating):
        problem = problem.at_step(resolving_step(problem.survey.search, problem.survey.scales.natural_step))
    return problem, _overview(problem) | (_of_spectrum(spectrum) if spectrum else {})


def _of_spectrum(problem: SpectrumProblem) -> dict[str, Any]:
    conserved, matrix = problem.conserved, problem.matrix_for(problem.conserved.first_species()[0])
    names = {
        "spin": any(conserved.spins()),
        "angular momentum": conserved.turning == 3,
        "angular momentum about z": conserved.turning == 2,
        "parity": len(conserved.reversals) > 1,
    }
    return {
        "levels": problem.count,
        "conserved": [name for name, holds in names.items() if holds],
        "candidates": list(map(conserved.describe, conserved.first_species())),
        "has_more_candidates": conserved.momenta_are_open,
        "sign_free": False,
        "notes": [*problem.notes, *unvisited_holes(problem.plain.hamiltonian, problem.settings)],
        **(_of_matrix(problem, matrix) if matrix else {}),
    }


def _of_matrix(problem: SpectrumProblem, matrix: ImageMatrix) -> dict[str, Any]:
    """Return the memory of each thread, and the time of a typical round of projections."""
    walkers = problem.matrix_walkers
    natural = problem.plain.survey.scales.natural_step
    step = problem.settings.run.time_step or natural
    seconds = step_cost(matrix) / NOMINAL_SPEED
    own = {
        "mirrors": matrix.mirrors,
        "images": matrix.count,
        "walkers": walkers,
        "memory_bytes": projection_bytes(matrix, walkers),
    }
    return own | {
        "domain": matrix.describe_domain(problem.plain.symmetry.side),
        "groups": [own | {"seconds_per_step": seconds}],
        "seconds_per_round": MEASURED
        * seconds
        * BINS
        * walkers
        * max(USUAL_STEPS, USUAL_STEPS * natural / step),
    }


def _overview(problem: Problem) -> dict[str, Any]:
    settings = problem.settings
    group = problem.group
    listed = problem.candidate_classes if problem.together else problem.candidate_classes[:1]
    return description(problem) | {
        "walls": group.wall_count,
        "classes": len(group.classes()),
        "open_classes": len(problem.symmetry.open_classes),
        "candidates": [group.describe(label) for label in problem.candidate_classes],
        "sectors_per_class": len(group.shifts),
        "sectors": [group.name(label) for label in group.of_classes(listed).tolist()],
        "trial": "typed" if problem.psi else "auto" if problem.guided else "none",
        "sign_free": problem.symmetry.sign_free,
        "time_step_is_a_guess": not (settings.run.time_step or problem.propagating),
        "steps_per_leg": problem.steps_per_leg,
        "memory_bytes": walker_bytes(problem),
        "groups": [_cost_of(own) for own in [*map(problem.on_images, problem.symmetry.groups)] or [problem]],
        "notes": [*problem.notes, *unvisited_holes(problem.hamiltonian, settings)],
        "warnings": [caution.text for caution in setup_cautions(problem)],
    }


def _cost_of(problem: Problem) -> dict[str, Any]:
    return {
        "mirrors": problem.group.mirrors,
        "images": problem.group.count,
        "walkers": problem.walkers,
        "memory_bytes": walker_bytes(problem),
        "seconds_per_step": problem.plain_cost * (GUIDED if problem.guided else 1) / NOMINAL_SPEED,
    }


def cuts_through(problem: Problem) -> dict[str, tuple[Array, Array]]:
    """Return (places, potential) along each of the first few coordinates, through a typical point."""
    frame, scales = problem.frame, problem.survey.start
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
