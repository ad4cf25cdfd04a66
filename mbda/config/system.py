"""Validation of [system]: the particles, the nuclei, and the terms of the potential."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations, groupby, product

import numpy as np

from mbda.config.batched import Batched, batched
from mbda.config.dimensions import ENERGY, Dimensions, dimension_of
from mbda.config.isotopes import find_isotope
from mbda.config.settings import AXES, External, Nucleus, Pair, Particles, System, keys_of
from mbda.config.units import speed_of_light
from mbda.config.values import Entry, Vocabulary
from mbda.config.xyz import Atom, read_xyz
from mbda.errors import suggestion
from mbda.formula.graph import symbols_in
from mbda.formula.parser import NAME, parse

MAX_PARTICLES = 100
MAX_NUCLEI = 100
MAX_TERMS = 100


def read_system(table: Entry, known: Dimensions) -> tuple[System, list[Atom]]:
    """Return the system and any moving atoms from an XYZ file, given the parameters' `known` dimensions.

    The formulas are left to `with_formulas`, since they need the names that the particles give rise to.
    """
    dimensions = table["dimensions"].otherwise(3).integer(1, 3)
    groups, is_natural = table["particles"], table["natural_units"].flag()
    atoms = read_xyz(groups, dimensions, needs_masses=True) if groups.names_a_file else []
    particles = tuple(
        Particles(len(list(alike)), isotope.mass, name=isotope.name)
        for isotope, alike in groupby(atom.isotope for atom in atoms)
    ) or tuple(
        _particles(entry, dimensions, known, is_natural)
        for entry in groups.otherwise([{}]).items(MAX_PARTICLES)
    )
    count = sum(group.count for group in particles)
    if not 1 <= count <= MAX_PARTICLES:
        groups.fail(f"has {count} particles; there must be 1, up to the limit of {MAX_PARTICLES}.")

    interaction = table["interaction"].choice("coulomb", "keldysh")
    screening, in_vacuum = _screening_lengths(table, interaction)
    (potential, surface), field = _potentials(table), table["magnetic_field"]
    if surface and surface.elements:
        _check_atoms(groups, particles, dimensions, surface.elements)
    system = System(
        dimensions=dimensions,
        particles=particles,
        nuclei=_nuclei(table["nuclei"], dimensions),
        potential=potential,
        interaction=interaction,
        screening_length=screening,
        vacuum_screening_length=in_vacuum,
        dielectric=table["dielectric"].otherwise(1).positive(),
        surface=surface,
        magnetic_field=None if field.absent else field.number("magnetic field"),
        holes=None if (holes := table["holes"].choice("auto", "keep", "fill")) == "auto" else holes,
    )
    return system, atoms


def _check_atoms(
    entry: Entry, groups: tuple[Particles, ...], dimensions: int, elements: tuple[str, ...]
) -> None:
    """Refuse particles that are not a surface's `elements`, or whose masses put those in another order."""
    masses = [float(np.mean(group.mass)) for group in groups for _ in range(group.count)]
    usual = {own: isotope.mass for own in elements if (isotope := find_isotope(own))} or {"": 1.0}
    nearest = tuple(min(usual, key=lambda own: abs(math.log(usual[own] / mass))) for mass in masses)
    is_shuffled = nearest != elements and sorted(nearest) == sorted(elements)
    if is_shuffled or (len(masses), dimensions) != (len(elements), 3):
        entry.fail(
            f"the surface takes {len(elements)} atoms in three dimensions, {' '.join(elements)}. List the "
            "same atoms, in the same order."
        )


def _particles(table: Entry, dimensions: int, known: Dimensions, is_natural: bool) -> Particles:
    table.table(keys_of(Particles))
    count = table["count"].otherwise(1).integer(1, MAX_PARTICLES)
    exchange = table["exchange"].choice("none", "symmetric", "antisymmetric")
    if exchange != "none" and count == 1:
        table["exchange"].fail("needs identical particles to exchange. Set count = 2, or remove it.")
    given = table["mass"].otherwise(1)
    charge = table["charge"].otherwise(0).number()
    each = given.exactly(dimensions, "dimension") if given.is_a_list else [given]
    masses = tuple(_mass(own, charge, known, is_natural) for own in each)
    if (name := None if table["name"].absent else table["name"].label()) == "":
        table["name"].expected('a name such as "e"')
    mass = masses if len(set(masses)) > 1 else masses[0]
    g_factor = None if table["g_factor"].absent else table["g_factor"].number()
    return Particles(
        count, mass, charge, None if exchange == "none" else exchange, name, _spin(table), g_factor
    )


def _spin(table: Entry) -> float | None:
    if table["spin"].absent:
        if not table["g_factor"].absent:
            table["g_factor"].fail("acts on a spin. Give the group spin = 0.5, or remove it.")
        return None
    if table["spin"].number() != 0.5:
        table["spin"].expected('0.5. For bosons with no spin, write exchange = "symmetric"')
    if table["exchange"].choice("none", "symmetric", "antisymmetric") != "none":
        table["exchange"].fail("particles with spin = 0.5 are fermions already. Remove one of the two keys.")
    return 0.5


def _mass(entry: Entry, charge: float, known: Dimensions, is_natural: bool) -> float:
    """Read a mass from a quantity, or from the name of an isotope. A whole charge makes that an ion.

    In natural units it may be an energy.
    """
    word = entry.value.strip() if isinstance(entry.value, str) and entry.value not in entry.parameters else ""
    if entry.value == math.inf or word.lower().lstrip("+") in ("inf", "infinity", "infinite"):
        entry.fail(
            "a particle of infinite mass does not move. Give a fixed charge in system.nuclei, or any other "
            "fixed centre as a term of system.external."
        )
    is_a_name = re.fullmatch(r"\d*[A-Z][a-z]?|[A-Z][a-z]?-\d+", word)
    if not (is_a_name and word.partition("-")[0] not in entry.parameters and (isotope := find_isotope(word))):
        has_units = isinstance(entry.value, str) and (
            is_natural or known.keys() & re.findall(NAME, entry.value)
        )
        is_an_energy = has_units and dimension_of(entry, known) == ENERGY
        if is_an_energy and not is_natural:
            entry.fail("is an energy. Give it in MeV/c^2, or set system.natural_units = true.")
        return entry.positive(None) / speed_of_light() ** 2 if is_an_energy else entry.positive("mass")
    return isotope.mass - charge * (charge.is_integer() and abs(charge) <= isotope.charge)


def _nuclei(table: Entry, dimensions: int) -> tuple[Nucleus, ...]:
    nuclei = []
    for entry in [table] if table.names_a_file else table.items(MAX_NUCLEI):
        if entry.names_a_file:
            nuclei += [Nucleus(float(a.isotope.charge), a.position) for a in read_xyz(entry, dimensions)]
        else:
            position = entry.table(keys_of(Nucleus))["position"].otherwise([0] * dimensions)
            nuclei.append(Nucleus(entry["charge"].number(), position.point(dimensions)))
    if len(nuclei) > MAX_NUCLEI:
        table.fail(f"has {len(nuclei)} entries; the limit is {MAX_NUCLEI}.")
    span = max((abs(x) for nucleus in nuclei for x in nucleus.position), default=0.0)
    for (i, a), (j, b) in combinations(enumerate(nuclei), 2):
        if math.dist(a.position, b.position) <= 1e-8 * min(span, 1):
            table.fail(f"entries {i} and {j} coincide. Move one, or merge them into one charge.")
    return tuple(nuclei)


def _screening_lengths(table: Entry, interaction: str) -> list[float | None]:
    both = table["screening_length"], table["vacuum_screening_length"]
    given = [entry for entry in both if not entry.absent]
    if given and interaction == "coulomb":
        given[0].fail('has no effect on the Coulomb interaction. Remove it, or set interaction = "keldysh".')
    if len(given) == 2:
        given[1].fail("says the same as system.screening_length, times the dielectric. Keep one of them.")
    if not given and interaction == "keldysh":
        both[0].fail("is missing. Give it, or the r0 of the layer alone as system.vacuum_screening_length.")
    return [None if entry.absent else entry.positive("length") for entry in both]


def _potentials(table: Entry) -> tuple[str | Callable[..., float] | None, Batched | None]:
    """Return the formula or function of one geometry, and the function of many. Either may be None."""
    potential, surface = table["potential"], table["surface"]
    if isinstance(potential.value, Batched):
        if callable(surface.value):
            surface.fail("there is a batched function in system.potential already. Add the two up in one.")
        return None, potential.value
    if not (surface.absent or callable(surface.value)):
        surface.fail(
            "a config cannot name code to run. Give the function with --potential FILE.py:NAME, or from "
            "Python as mbda.batched(function)."
        )
    own = potential.value if potential.absent or callable(potential.value) else potential.text()
    return own, None if surface.absent else batched(surface.value)


def with_formulas(system: System, atoms: list[Atom], table: Entry, constants: Vocabulary) -> System:
    """Return `system` with its potential validated, and its external and pair terms added."""
    if isinstance(system.potential, str):
        system = replace(system, potential=table["potential"].formula(constants.plus(system.variables())))
    externals, pairs = _terms(table["external"], "on"), _terms(table["pair"], "between")
    kinds = _Kinds(system, atoms, [on for _, on in externals])
    external = tuple(
        External(_own_formula(formula, [*AXES[: system.dimensions], "r"], constants), kinds.on(on))
        for formula, on in externals
    )
    kinds = _Kinds(system, atoms, [between for _, between in pairs])
    pair = tuple(
        Pair(_own_formula(formula, ["r"], constants), names)
        for formula, between in pairs
        for names in kinds.between(between)
    )
    if pair and system.count == 1:
        table["pair"].fail("there is only one particle. Add more, or use system.external.")
    return replace(system, external=external or None, pair=pair or None)


def _terms(entry: Entry, selector: str) -> list[tuple[Entry, Entry]]:
    """Return the formula of each term, and the entry for whom it acts on. A bare formula acts on all."""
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


class _Kinds:
    """The names that select particles. An element covers those of its isotopes that no selector names."""

    def __init__(self, system: System, atoms: list[Atom], selectors: list[Entry]) -> None:
        self._counts = Counter(g.name for g in system.particles if g.name for _ in range(g.count))
        self._covered = {name: [name] for name in self._counts}
        named = {item.label() for selector in selectors for item in selector.items(MAX_PARTICLES)}
        for name, element in dict.fromkeys(atom.isotope[:2] for atom in atoms):
            if name not in (*named, element):
                self._covered.setdefault(element, []).append(name)

    def on(self, entry: Entry) -> tuple[str, ...] | None:
        return None if entry.absent else tuple(name for names in self._each(entry) for name in names)

    def between(self, entry: Entry) -> list[tuple[str, ...] | None]:
        if entry.absent:
            return [None]
        if len(each := self._each(entry)) != 2:
            entry.fail('needs two names, as in ["e", "h"], or ["e", "e"] for like particles.')
        pairs = {frozenset((a, b)): (a, b) for a, b in product(*each) if a != b or self._counts[a] > 1}
        if not pairs:
            entry.fail(
                f"only one particle is called {each[0][0]!r}, so there is no such pair. Remove this term."
            )
        return list(pairs.values())

    def _each(self, entry: Entry) -> list[list[str]]:
        kinds, known = [item.label() for item in entry.items(MAX_PARTICLES)], self._covered
        if not kinds:
            entry.expected("the name of some particles")
        for kind in kinds:
            if kind not in known:
                hint = suggestion(kind, known) if known else f'Name them, as in {{ name = "{kind[:40]}" }}.'
                entry.fail(f"no particles are called {kind[:40]!r}. {hint}")
        return [known[kind] for kind in kinds]
