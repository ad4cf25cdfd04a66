"""The points in [sites], each a weighted mean of the particles' positions."""

import re
from collections.abc import Collection, Mapping

from mbda.config.values import Entry
from mbda.errors import InputError
from mbda.formula.calculus import dependents, gradient
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import substitute, symbol, symbols_in
from mbda.formula.parser import NAME, PARTICLE, TYPOGRAPHY, Definition, parse

MAX_SITES = 200
EXAMPLE = '"0.75 * p1 + 0.125 * (p2 + p3)"'


def read_sites(table: Entry, count: int, taken: Collection[str]) -> dict[str, str]:
    """Read the sites among so many particles. Their names must not be among those `taken`."""
    sites = {
        table[name].symbol(name, taken): table[name].text().translate(TYPOGRAPHY).strip()
        for name in table.names(MAX_SITES)
    }
    for name, (_, body) in site_definitions(sites, table.parameters).items():
        particles = sorted(own for own in symbols_in(body) if own.startswith(PARTICLE))
        if stray := [own for own in particles if not 1 <= int(own.removeprefix(PARTICLE)) <= count]:
            table[name].fail(f"there is no {stray[0]}. They are numbered from 1 to {count}.")
        weights, origin = gradient(body, particles), {**table.parameters, **dict.fromkeys(particles, 0.0)}
        if any(dependents(own, particles) for own in weights) or not particles or evaluate([body], origin)[0]:
            table[name].expected(f"a sum of positions times constants, such as {EXAMPLE}")
        if not abs((whole := float(sum(evaluate(weights, origin)))) - 1) < 1e-12:
            table[name].fail(
                f"the weights add up to {whole:.12g}, so this point would not move with the particles. Make "
                'them add up to 1, as in "p1 + (p2 - p1) / 3".'
            )
    return sites


def site_definitions(sites: Mapping[str, str], parameters: Collection[str]) -> dict[str, Definition]:
    """Parse each site, which may use those before it."""
    found: dict[str, Definition] = {}
    for name, text in sites.items():
        numbers = {word: word[1:] for word in re.findall(NAME, text) if re.fullmatch(r"p[0-9]{1,4}", word)}
        if clash := sorted(numbers.keys() & {*parameters, *sites}):
            raise InputError(
                f"sites.{name}: {clash[0]} is a particle here, and also your own name. Rename it."
            )
        formula = parse(text, [*numbers, *found, *parameters, "p1"], f"sites.{name}")
        meanings = {word: symbol(f"{PARTICLE}{int(own)}") for word, own in numbers.items()}
        found[name] = Definition(
            (), substitute(formula, meanings | {k: own.body for k, own in found.items()})
        )
    return found
