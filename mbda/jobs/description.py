"""A problem as summaries and files state it."""

from typing import Any

from mbda.config.settings import Settings
from mbda.problem import Problem


def description(problem: Problem) -> dict[str, Any]:
    """Return the entries that every kind of summary has."""
    return {
        "title": problem.settings.title,
        "units": problem.settings.output.units,
        "walkers": problem.walkers,
        "time_step": problem.time_step,
        "mirrors": problem.group.mirrors,
        "images": problem.group.count,
        "scheme": problem.scheme,
        "action": problem.settings.method.action,
        "domain": problem.group.describe_domain(problem.symmetry.side),
        "scaled_terms": sum(len(term.members) for term in problem.action.pair_terms),
    }


def stored_form(problem: Problem, settings: Settings) -> dict[str, Any]:
    """Return `settings` as plain tables, with text in the place of a Python function."""
    surface = problem.hamiltonian.surface
    texts = {
        "system.potential": problem.hamiltonian.potential_text,
        "system.surface": surface and surface.fingerprint,
    }
    return settings.updated(texts).as_config()
