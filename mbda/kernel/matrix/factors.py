"""The weight and the Jastrow factor of each image, as products of factors that few sites decide.

So no image takes an exponential. Each product has a counterpart that hands a sum back to its factors.
"""

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE, Lanes, convert, inlined, outlined, where
from mbda.codegen.maths import decay_32, log
from mbda.codegen.memory import Rows, rows
from mbda.codegen.program import run
from mbda.codegen.transpose import transpose, transpose_tiles
from mbda.kernel.matrix.layout import GUIDE, Rules, Work

NOTHING = 40.0  # below the log of the largest factor of its kind, as behind a wall


@inlined
def multiply_out(factors: Rows, members: Array, products: Rows) -> None:
    """Make each of the products from the factors that its row of `members` names."""
    for i in range(len(members)):
        product = convert(1.0, np.float32)
        for k in range(members.shape[1]):
            product *= factors[members[i, k]]
        products[i] = product


@inlined
def hand_back(parts: Rows, members: Array, sums: Rows) -> None:
    """Add each of the parts to the sums that its row of `members` names."""
    for i in range(len(members)):
        part = parts[i]
        for k in range(members.shape[1]):
            sums[members[i, k]] += part


@inlined
def clear(values: Rows, count: int) -> None:
    for i in range(count):
        values[i] = 0.0


@inlined
def at_sites(program: int, first: int, second: int, rules: Rules, work: Work) -> Rows:
    """Return the outputs of a program, whose inputs are the places of two sites."""
    d, places, inputs = rules.terms.sites.shape[1], rows(work.places, 0), rows(work.scratch, 0)
    for axis in range(d):
        inputs[axis], inputs[d + axis] = places[first * d + axis], places[second * d + axis]
    outputs, bytecode = rows(work.logs, len(rules.terms.entries)), rules.terms.bytecode[program:]
    run((rules.terms.interpreter, bytecode, 0), inputs, outputs, rows(inputs, 2 * d))
    return outputs


@outlined
def tabulate(rules: Rules, work: Work, which: int, rate: float, log_size: Rows) -> None:
    """Work out exp(rate term) on all sites, and its product on each side. `log_size` gains its scale."""
    terms, d = rules.terms, rules.terms.sites.shape[1]
    logs, factors, slopes = rows(work.logs, 0), rows(work.factors[which], 0), rows(work.slopes, 0)
    for kind in range(len(terms.kinds)):
        first, stop, per_image = terms.kinds[kind]
        top, total = convert(-np.inf, np.float64), convert(0.0, np.float32)
        for entry in range(first, stop):
            _, one, other = terms.entries[entry]
            outputs = at_sites(terms.programs[kind, which], one, other, rules, work)
            logs[entry] = own = outputs[0] * rate
            top = where(own > top, own, top) + (own - own)  # which keeps a NaN
            for k in range(2 * d if which == GUIDE else 0):
                slopes[2 * d * entry + k] = convert(outputs[1 + k], np.float32)
        for entry in range(first, stop):
            depth = top - logs[entry]
            factors[terms.entries[entry, 0]] = factor = where(depth < NOTHING, decay_32(depth, 1.0), 0.0)
            total += factor
        scale = (stop - first) / total  # so that a long product stays within range
        for entry in range(first, stop):
            factors[terms.entries[entry, 0]] *= scale
        log_size[0] += (top - log(convert(scale, np.float64))) * per_image

    transpose_tiles(factors, rows(work.between[which], 0), terms.between)
    for side in (rules.rows, rules.columns):
        multiply_out(factors, side.terms, rows(work.along[which], side.first))
    turn_columns(rules, work, which)


@inlined
def turn_columns(rules: Rules, work: Work, vector: int) -> None:
    """Give each walker its own copy of a vector over the columns, with those in lanes."""
    columns = rules.columns
    transpose_tiles(rows(work.along[vector], columns.first), rows(work.across[vector], 0), columns.images)


@inlined
def take_rows(rules: Rules, work: Work, lane: int) -> None:
    """Copy out one walker's vectors over the rows, which then take little of the cache."""
    for vector in range(len(work.of_rows)):
        for row in range(rules.rows.images):
            work.of_rows[vector, row] = work.along[vector, row, lane]


@inlined
def between_sides(rules: Rules, work: Work, which: int, slab: int, lane: int) -> Rows:
    """Return, for each half of a row, the product of the factors between it and each column of a slab."""
    tiles, sites = rules.terms.site_tiles, rules.columns.sites[slab * TILE : (slab + 1) * TILE]
    by_column, by_site, by_half = rows(work.by_column, 0), rows(work.by_site, 0), rows(work.by_half[which], 0)
    for tile in range(tiles):
        factors = rows(work.between[which], tile * TILE + lane)
        for column in range(len(sites)):
            product = convert(1.0, np.float32)
            for k in range(sites.shape[1]):
                product *= factors[sites[column, k] * tiles * TILE]
            by_column[column] = product
        transpose(by_column, rows(by_site, tile * TILE), len(sites), TILE, 1)
    by_site[tiles * TILE] = 1.0
    multiply_out(by_site, rules.halves.sites, by_half)
    return by_half


@inlined
def back_between_sides(rules: Rules, work: Work, parts: Rows, slab: int, lane: int) -> None:
    """Hand the halves' parts of the overlap back to the pairs of sites that `between_sides` took."""
    tiles, sites = rules.terms.site_tiles, rules.columns.sites[slab * TILE : (slab + 1) * TILE]
    by_column, by_site = rows(work.by_column, 0), rows(work.by_site, 0)
    clear(by_site, tiles * TILE)
    hand_back(parts, rules.halves.sites, by_site)
    for tile in range(tiles):
        sums = rows(work.marginals[1], tile * TILE + lane)
        transpose(rows(by_site, tile * TILE), by_column, TILE, len(sites), 1)
        for column in range(len(sites)):
            for k in range(sites.shape[1]):
                sums[sites[column, k] * tiles * TILE] += by_column[column]


@inlined
def widened(value: Lanes) -> Lanes:
    return convert(value, np.float64)
