"""A problem as summaries and files state it."""

from collections.abc import Mapping
from typing import Any

from mbda.config.operators import Operator, operators_of
from mbda.config.settings import Settings
from mbda.formula.dimension import power_of
from mbda.formula.graph import ZERO
from mbda.problem import Problem
from mbda.symmetry.image_group import Images


def description(problem: Problem, images: Images | None = None) -> dict[str, Any]:
    """Return the entries that every kind of summary has. The `images` are the problem's, unless given."""
    images = images or problem.group
    return {
        "title": problem.settings.title,
        "units": problem.settings.output.units,
        "length_units": problem.settings.output.length_unit.name,
        "walkers": problem.walkers,
        "time_step": problem.time_step,
        "mirrors": images.mirrors,
        "images": images.count,
        "scheme": problem.scheme,
        "action": problem.settings.method.action,
        "domain": images.describe_domain(problem.symmetry.side),
        "scaled_terms": sum(len(term.members) for term in problem.action.pair_terms),
    }


def with_units(entries: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """Return a summary's entries with each property's `units`, in which text and plots show it."""
    named = dict(entries)
    for name, operator in zip(settings.observables, operators_of(settings).values(), strict=True):
        own = settings.observables[name]
        units = _natural_units(operator, settings) if isinstance(own, str) else own.units
        named["observables"][name] |= {"units": units}
    for name, derivative in (settings.derivatives or {}).items():
        named["derivatives"][name] |= {"units": derivative.units}
    return named


def _natural_units(operator: Operator, settings: Settings) -> str | None:
    """Return "energy", or a power of the output's unit of length, if an operator plainly has one."""
    if operator.is_rotational or operator.energies:
        plain = [own.op == "number" for own in operator.energies.values()] or [operator.is_rotational]
        return (
            "energy"
            if all(plain) and not operator.contacts and (operator.is_rotational or operator.local == ZERO)
            else None
        )
    powers = {power_of(operator.local)} if operator.local != ZERO else set()
    for argument, factor in operator.contacts.items():
        dimensions = (
            settings.system.dimensions
            if argument.name.startswith("r")
            else 1
            if argument.op != "sqrt"
            else None
        )
        powers.add(-dimensions if dimensions and factor.op == "number" else None)
    power, unit = powers.pop() if len(powers) == 1 else None, settings.output.length_unit
    return None if not power or power % 1 or not unit.dimension else unit.name + f"^{power:g}" * (power != 1)


def stored_form(problem: Problem, settings: Settings) -> dict[str, Any]:
    """Return `settings` as plain tables, with text in the place of a Python function."""
    surface = problem.hamiltonian.surface
    texts = {
        "system.potential": problem.hamiltonian.potential_text,
        "system.surface": surface and surface.fingerprint,
    }
    return settings.updated(texts).as_config()
