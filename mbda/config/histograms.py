"""Validation of output.histograms, and the densities that output.densities adds to them."""

import math
import re
from collections.abc import Iterator
from itertools import combinations_with_replacement

from mbda.config.settings import AXES, Histogram, System, keys_of
from mbda.config.values import Entry, Vocabulary
from mbda.errors import suggestion

MAX_HISTOGRAMS = 20
MAX_BINS = 4_000_000
DEFAULT_BINS = {1: 100, 2: 64, 3: 32}


def read_histograms(table: Entry, system: System, constants: Vocabulary) -> tuple[Histogram, ...] | None:
    """Return the histograms that [output] asks for, or None if it leaves them to the run."""
    entries = table["histograms"].items(MAX_HISTOGRAMS)
    histograms = tuple(_histogram(entry, system, constants) for entry in entries)
    if table["densities"].flag():
        taken = {histogram.name for histogram in histograms}
        tables = [
            own | {"name": f"radial {own['name']}"} if own["name"] in taken else own
            for own in _densities(system)
        ]
        entries = Entry(tables, table["densities"].key, {}).items(MAX_HISTOGRAMS)
        histograms += tuple(_histogram(entry, system, constants) for entry in entries)
    if len({histogram.name for histogram in histograms}) < len(histograms):
        table["histograms"].fail("two histograms have the same name. Give each its own.")
    return None if table["histograms"].absent and not histograms else histograms


def _densities(system: System) -> Iterator[dict[str, object]]:
    """Yield the table of each kind's density, and of each pair distribution."""
    kinds: dict[object, list[int]] = {}
    particles = [group for group in system.particles for _ in range(group.count)]
    for number, group in enumerate(particles, 1):
        kinds.setdefault(group.name or (group.mass, group.charge), []).append(number)
    named = {
        (f" {re.sub('[/.]', '_', kind)[:24]}" if isinstance(kind, str) else f" {own[0]}")
        * (len(kinds) > 1): own
        for kind, own in kinds.items()
    }
    for name, own in named.items():
        yield {"name": f"density{name}", "density": own}
    for (first, ones), (second, others) in combinations_with_replacement(named.items(), 2):
        if ones != others or len(ones) > 1:
            yield {"name": f"pairs{first}{second}", "pair": [ones, others]}


def _histogram(table: Entry, system: System, constants: Vocabulary) -> Histogram:
    table.table(keys_of(Histogram))
    density = None if table["density"].absent else _particles(table["density"], system)
    pair = (
        None
        if table["pair"].absent
        else tuple(_particles(own, system) for own in table["pair"].exactly(2, "partner"))
    )
    if density and pair:
        table["pair"].fail("cannot be in one histogram with `density`. Give each its own.")
    if pair and len({*pair[0], *pair[1]}) < 2:
        table["pair"].fail("names one particle alone, so there is no pair. Name another.")
    is_summed, letters = bool(density or pair), [*AXES[: system.dimensions], "r"]
    given = (
        table["axes"].otherwise("x" if density and system.dimensions == 1 else "r")
        if is_summed
        else table["axes"]
    )
    axes = tuple(
        axis.formula(constants.plus(letters if is_summed else system.variables())) for axis in given.items(3)
    )
    if not axes:
        table["axes"].fail('needs one to three formulas, such as ["r1", "r2"].')
    counts = table["bins"].otherwise(DEFAULT_BINS[len(axes)])
    per_axis = counts.items(3) * len(axes) if len(counts.items(3)) == 1 else counts.exactly(len(axes), "axis")
    bins = tuple(count.integer(1, MAX_BINS) for count in per_axis)
    if math.prod(bins) > MAX_BINS:
        table["bins"].fail(f"makes {math.prod(bins)} bins; the limit is {MAX_BINS}.")

    limits = None
    if not table["range"].automatic:
        flat = len(axes) == 1 and len(table["range"].items(1000)) > 1
        limits = tuple(
            map(_interval, [table["range"]] if flat else table["range"].exactly(len(axes), "axis"))
        )
    default = "density" if density else "pairs" if pair else re.sub(r"\W+", "_", " ".join(axes))[:64]
    name = table["name"].name(table["name"].otherwise(default).text())
    return Histogram(name, axes, bins, limits, table["squared"].flag() or is_summed, density, pair)


def _particles(entry: Entry, system: System) -> tuple[int, ...]:
    """Read "all", a name or a list of numbers as the numbers of particles, from 1."""
    names = [group.name for group in system.particles for _ in range(group.count)]
    if not isinstance(entry.value, str):
        numbers = {own.integer(1, system.count) for own in entry.items(system.count)}
    elif entry.label() in names or entry.label() != "all":
        numbers = {number for number, name in enumerate(names, 1) if name == entry.label()}
    else:
        numbers = set(range(1, system.count + 1))
    if not numbers:
        hint = suggestion(str(entry.value), ["all", *filter(None, dict.fromkeys(names))])
        entry.fail(f'names no particle. Give "all", the name of a group, or a list of numbers. {hint}')
    return tuple(sorted(numbers))


def _interval(entry: Entry) -> tuple[float, float]:
    low, high = (end.number(None) for end in entry.exactly(2, "end"))
    if not high - low > 1e-30:
        entry.fail("the lower end must come first, and be less than the upper.")
    return low, high
