"""An observable's formula, parted into a function of the positions and the operators that are none."""

from collections.abc import Collection
from typing import NamedTuple

from mbda.config.functions import definitions_of
from mbda.config.settings import AXES, Settings, System
from mbda.config.values import Vocabulary
from mbda.errors import InputError
from mbda.formula.calculus import dependents, gradient
from mbda.formula.graph import ZERO, Expr, ordered, rewrite, substitute, symbol, symbols_in
from mbda.formula.inertia import rotational_constants
from mbda.formula.parser import Definition, parse

ENERGIES = ("kinetic", "potential")
ROTATIONAL = ("rotational_a", "rotational_b", "rotational_c")
_DELTA = Definition(("distance",), Expr("delta", (symbol("distance"),)))


class Operator(NamedTuple):
    """A sum of parts. The coefficients are formulas of the parameters."""

    local: Expr
    energies: dict[str, Expr]  # the coefficient of each of the `ENERGIES` that it has
    contacts: dict[Expr, Expr]  # and of each delta function, by its argument
    is_rotational: bool  # whether it is one of the `ROTATIONAL` constants


def operator_of(text: str, key: str, system: System, constants: Vocabulary) -> Operator:
    """Parse an observable. A user's own parameter or function wins over a name that is added here."""
    variables = system.variables()
    added = [
        name for name in (*ENERGIES, *ROTATIONAL) if name not in (*constants.names, *constants.functions)
    ]
    whole = parse(text, [*variables, *constants.names, *added], key, {"delta": _DELTA, **constants.functions})
    used = [name for name in added if name in symbols_in(whole)]
    deltas = {node: symbol(f"delta {n}") for n, node in enumerate(ordered([whole])) if node.op == "delta"}
    whole, energies = rewrite(whole, deltas.get), [name for name in used if name in ENERGIES]
    if turning := [name for name in used if name in ROTATIONAL]:
        whole = substitute(whole, _rotational_constants(system, turning, key))

    names = [*energies, *(own.name for own in deltas.values())]
    is_nested = any(own in deltas or own.name in used for node in deltas for own in ordered(node.args))
    if is_nested or not _is_linear(whole, names, variables):
        raise InputError(
            f"{key}: kinetic, potential and delta(...) can only be added up, or multiplied by constants. "
            "Give each its own name, and combine their averages afterwards."
        )
    factors = dict(zip(names, gradient(whole, names), strict=True))
    return Operator(
        substitute(whole, dict.fromkeys(names, ZERO)),
        {name: factors[name] for name in energies},
        {node.args[0]: factors[own.name] for node, own in deltas.items()},
        is_rotational=text.strip() in turning,
    )


def operators_of(settings: Settings) -> dict[str, Operator]:
    """Return the config's observables by their keys."""
    constants = Vocabulary(
        settings.parameters, definitions_of(settings.functions, settings.parameters, settings.sites)
    )
    keys = {f"observables.{name}": text for name, text in settings.formulas.items()}
    return {key: operator_of(text, key, settings.system, constants) for key, text in keys.items()}


def property_key(settings: Settings) -> str | None:
    """Return the first key that asks for something that forward walking does not give, if any does."""
    keys = [key for key, own in operators_of(settings).items() if own.energies or own.contacts]
    keys += [f"derivatives.{name}" for name in settings.derivatives or ()]
    return next(
        iter([*keys, *(f"output.{key}" for key in ("forces", "samples") if getattr(settings.output, key))]),
        None,
    )


def needs_projections(settings: Settings) -> bool:
    """Return whether a config asks for something that only projections of several functions give."""
    return bool(settings.spectrum_key or property_key(settings))


def _is_linear(formula: Expr, names: Collection[str], variables: Collection[str]) -> bool:
    varying = set(dependents(formula, [*names, *variables]))
    return all(
        node.op in ("symbol", "add", "sub", "neg") or (node.op == "mul" and not varying.issuperset(node.args))
        for node in dependents(formula, names)
    )


def _rotational_constants(system: System, names: list[str], key: str) -> dict[str, Expr]:
    if system.dimensions != 3 or system.count < 2 or system.has_own_axes:
        raise InputError(
            f"{key}: {names[0]} needs two or more particles with plain masses, in three dimensions."
        )
    if system.count == 2 and ROTATIONAL[0] in names:
        raise InputError(f"{key}: two particles have no moment about their own axis. Use {ROTATIONAL[1]}.")
    masses = [
        group.mass for group in system.particles if isinstance(group.mass, float) for _ in range(group.count)
    ]
    if system.count == 2:  # written so that its pole can be seen
        return dict.fromkeys(ROTATIONAL[1:], (1 / masses[0] + 1 / masses[1]) / 2 / symbol("r12") ** 2)
    positions = [[symbol(f"{x}{i + 1}") for x in AXES] for i in range(system.count)]
    return dict(zip(ROTATIONAL, rotational_constants(masses, positions), strict=True))
