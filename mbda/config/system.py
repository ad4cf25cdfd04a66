"""Validation of [system]: the particles, the nuclei, and the terms of the potential."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

from mbda.config.settings import AXES, External, Nucleus, Pair, Particles, System, keys_of
from mbda.config.values import Entry, Vocabulary
from mbda.errors import suggestion
from mbda.formula.graph import symbols_in
from mbda.formula.parser import parse

MAX_PARTICLES = 100
MAX_NUCLEI = 100
MAX_TERMS = 100


def read_system(table: Entry) -> System:
    """All but the formulas, which need the names that the particles give rise to."""
    dimensions = table["dimensions"].otherwise(3).integer(1, 3)
    particles = tuple(map(_particles, table["particles"].otherwise([{}]).items(MAX_PARTICLES)))
    count = sum(group.count for group in particles)
    if not 1 <= count <= MAX_PARTICLES:
        table["particles"].fail(
            f"has {count} particles; there must be 1, up to the limit of {MAX_PARTICLES}."
        )

    nuclei = tuple(
        Nucleus(entry["charge"].number(), entry["position"].otherwise([0] * dimensions).point(dimensions))
        for entry in (entry.table(keys_of(Nucleus)) for entry in table["nuclei"].items(MAX_NUCLEI))
    )
    for (i, a), (j, b) in combinations(enumerate(nuclei), 2):
        if math.dist(a.position, b.position) < 1e-8:
            table["nuclei"].fail(f"entries {i} and {j} coincide. Move one, or merge them into one charge.")

    interaction = table["interaction"].choice("coulomb", "keldysh")
    screening = table["screening_length"]
    if interaction == "coulomb" and not screening.absent:
        screening.fail('has no effect on the Coulomb interaction. Remove it, or set interaction = "keldysh".')
    potential = table["potential"]
    return System(
        dimensions=dimensions,
        particles=particles,
        nuclei=nuclei,
        potential=potential.value if potential.absent or callable(potential.value) else potential.text(),
        interaction=interaction,
        screening_length=screening.positive("length") if interaction == "keldysh" else None,
        dielectric=table["dielectric"].otherwise(1).positive(),
    )


def _particles(table: Entry) -> Particles:
    table.table(keys_of(Particles))
    count = table["count"].otherwise(1).integer(1, MAX_PARTICLES)
    exchange = table["exchange"].choice("none", "symmetric", "antisymmetric")
    if exchange != "none" and count == 1:
        table["exchange"].fail("needs identical particles to exchange. Set count = 2, or remove it.")
    mass, charge = table["mass"].otherwise(1).positive("mass"), table["charge"].otherwise(0).number()
    if (name := None if table["name"].absent else table["name"].label()) == "":
        table["name"].expected('a name such as "e"')
    return Particles(count, mass, charge, None if exchange == "none" else exchange, name)


def with_formulas(system: System, table: Entry, constants: Vocabulary) -> System:
    if isinstance(system.potential, str):
        system = replace(system, potential=table["potential"].formula(constants.plus(system.variables())))
    external = tuple(
        External(_own_formula(formula, [*AXES[: system.dimensions], "r"], constants), _kinds(on, system))
        for formula, on in _terms(table["external"], "on")
    )
    pair = tuple(
        Pair(_own_formula(formula, ["r"], constants), _between(between, system))
        for formula, between in _terms(table["pair"], "between")
    )
    if pair and system.count == 1:
        table["pair"].fail("there is only one particle. Add more, or use system.external.")
    return replace(system, external=external or None, pair=pair or None)


def _terms(entry: Entry, selector: str) -> list[tuple[Entry, Entry]]:
    """The formula of each term, and whom it acts on. A bare formula acts on all."""
    return [
        (term.table((selector, "potential"))["potential"], term[selector])
        if isinstance(term.value, Mapping)
        else (entry if term.value is entry.value else term, Entry(None, term.key, {}))
        for term in entry.items(MAX_TERMS)
    ]


def _own_formula(entry: Entry, variables: list[str], constants: Vocabulary) -> str:
    text = entry.formula(constants.plus(variables))
    hidden = symbols_in(parse(text, [*variables, *constants.names], entry.key, constants.functions))
    if clash := sorted(hidden.intersection(variables, constants.names)):
        entry.fail(f"{clash[0]} is a coordinate here, and also a parameter. Rename parameters.{clash[0]}.")
    return text


def _kinds(entry: Entry, system: System) -> tuple[str, ...] | None:
    if entry.absent:
        return None
    known = [group.name for group in system.particles if group.name]
    kinds = tuple(item.label() for item in entry.items(MAX_PARTICLES))
    if not kinds:
        entry.expected("the name of some particles")
    for kind in kinds:
        if kind not in known:
            hint = suggestion(kind, known) if known else f'Name them, as in {{ name = "{kind[:40]}" }}.'
            entry.fail(f"no particles are called {kind[:40]!r}. {hint}")
    return kinds


def _between(entry: Entry, system: System) -> tuple[str, ...] | None:
    kinds = _kinds(entry, system)
    if kinds and len(kinds) != 2:
        entry.fail('needs two names, as in ["e", "h"], or ["e", "e"] for like particles.')
    if kinds and kinds[0] == kinds[1] and sum(g.count for g in system.particles if g.name == kinds[0]) < 2:
        entry.fail(f"only one particle is called {kinds[0]!r}, so there is no such pair. Remove this term.")
    return kinds
