"""A formula of Cartesian coordinates as a sum of one- and two-body terms."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, product

from mbda.arrays import Array
from mbda.formula.graph import ZERO, Expr, ordered, paired_total, substitute, symbol
from mbda.formula.operations import OPAQUE
from mbda.model.field import Field, same, typical_size
from mbda.model.frame import Frame

Terms = dict[tuple[int, ...], Expr]  # by the particles that they depend on


def by_particles(formula: Expr, frame: Frame) -> Terms:
    """Multiply a formula out as far as it takes to part its terms by their particles."""
    whose: dict[Expr, frozenset[int]] = {}
    owners = {name: frozenset([k // frame.dimensions]) for k, name in enumerate(frame.names)}
    for node in ordered([formula]):
        whose[node] = owners.get(node.name, frozenset()).union(*(whose[arg] for arg in node.args))

    @cache
    def terms(root: Expr) -> Terms:
        found, stack = defaultdict(list), [(1, root)]
        while stack:
            sign, node = stack.pop()
            if len(whose[node]) > 1 and node.op in ("add", "sub", "neg", "behind"):
                stack += [(sign, node.args[0])] * (node.op != "neg")
                stack += [(-sign if node.op in ("sub", "neg") else sign, node.args[-1])]
            elif len(whose[node]) > {"mul": 1, "square": 2}.get(node.op, math.inf):
                for (i, a), (j, b) in product(terms(node.args[0]).items(), terms(node.args[-1]).items()):
                    found[tuple(sorted({*i, *j}))].append(sign * a * b)
            else:
                found[tuple(sorted(whose[node]))].append(sign * node)
        return {particles: paired_total(own) for particles, own in found.items()}

    return terms(formula)


def kinds_of_terms(groups: Sequence[range]) -> Iterator[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
    """Yield the groups of each kind of term, and all the particles or pairs that have one."""
    for g, group in enumerate(groups):
        yield (g,), list(combinations(group, 1))
        if len(group) > 1:
            yield (g, g), list(combinations(group, 2))
    for (g, one), (h, other) in combinations(enumerate(groups), 2):
        yield (g, h), list(product(one, other))


def on_particles(term: Expr, frame: Frame, old: Sequence[int], new: Sequence[int]) -> Expr:
    """Return a term of some particles for others."""
    places = (zip(*map(frame.coordinates_of, pair), strict=True) for pair in zip(old, new, strict=True))
    return substitute(term, {frame.names[k]: symbol(frame.names[to]) for own in places for k, to in own})


def typical_terms(formula: Expr, frame: Frame, groups: Sequence[range]) -> list[Expr]:
    """Return a term of each kind, written for particles 0 and 1. Terms in more than two are left out."""
    terms, (everyone, *_) = by_particles(formula, frame), groups
    terms[everyone[0],] = terms.get((everyone[0],), ZERO) + terms.get((), ZERO) / len(everyone)
    typical = []
    for kind, (first, *_) in kinds_of_terms(groups):
        term = on_particles(terms.get(tuple(sorted(first)), ZERO), frame, first, range(len(first)))
        # Images leave exchanges out, so the sum of these terms must not change in one.
        swapped = on_particles(term, frame, (0, 1), (1, 0)) if kind == (kind[0], kind[0]) else term
        typical.append(term if swapped == term else (term + swapped) / 2)
    return typical


def summed_terms(typical: Sequence[Expr], frame: Frame, groups: Sequence[range]) -> Expr:
    """Return the formula that has one of the `typical_terms` for every particle and every pair."""
    each = zip(typical, kinds_of_terms(groups), strict=True)
    return paired_total(
        [on_particles(term, frame, range(len(own)), own) for term, (_, members) in each for own in members]
    )


def is_few_body(field: Field, groups: Sequence[range], probes: Array) -> bool:
    """Return whether a field's `typical_terms` make up all of it, at (K, n) points."""
    whole, values = field.written_out(), field(probes)
    typical = typical_terms(whole.expression, field.frame, groups)
    rebuilt = whole.with_expression(summed_terms(typical, field.frame, groups))(probes)
    return bool(
        (same(values, rebuilt, typical_size(values), 1e-8) | (values > OPAQUE) & (rebuilt > OPAQUE)).all()
    )
