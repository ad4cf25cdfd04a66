"""The guide on all images, and the gradient of its overlap with the amplitudes.

It is a Jastrow factor times a short sum of products, each of a row's determinants and a column's.
"""

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE, Lanes, convert, inlined, lane_sum, outlined, where
from mbda.codegen.maths import inverse_length, log
from mbda.codegen.memory import Rows, rows
from mbda.codegen.transpose import transpose_tiles
from mbda.kernel.guide import NODE_FLOOR
from mbda.kernel.matrix.factors import (
    at_sites,
    back_between_sides,
    between_sides,
    clear,
    hand_back,
    tabulate,
    turn_columns,
    widened,
)
from mbda.kernel.matrix.layout import GUIDE, LOG_SCALE, NORM, OVERLAP, POSITION, SQUARES, Rules, Work

DETERMINANTS = GUIDE + 1  # the first of their vectors in `Work.along`. Those of the derivatives follow.


@outlined
def guide_on_sides(rules: Rules, work: Work, state: Rows) -> None:
    """Work out each side's determinants, times its own Jastrow factor."""
    state[LOG_SCALE] = 0.0
    tabulate(rules, work, GUIDE, 1.0, rows(state, LOG_SCALE))
    expand_minors(rules, work)
    rank, minors = len(rules.minors.functions), rows(work.minors[0], 0)
    for side in (rules.rows, rules.columns):
        jastrow, largest = rows(work.along[GUIDE], side.first), convert(1e-30, np.float32)
        for image in range(side.images):
            for term in range(rank):
                size = abs(jastrow[image] * minors[side.minors + image * rank + term])
                largest = where(size > largest, size, largest)
        state[LOG_SCALE] += log(widened(largest))
        for image in range(side.images):
            jastrow[image] = own = jastrow[image] * (1.0 / largest)
            for term in range(rank):
                determinants = rows(work.along[DETERMINANTS + term], side.first)
                determinants[image] = own * minors[side.minors + image * rank + term]
    for term in range(rank):
        turn_columns(rules, work, DETERMINANTS + term)


@inlined
def expand_minors(rules: Rules, work: Work) -> None:
    """Work out the orbitals on all sites, and from those ever larger minors."""
    table, d = rules.minors, rules.terms.sites.shape[1]
    minors, slopes = rows(work.minors[0], 0), rows(work.orbital_slopes, 0)
    minors[0] = 1.0
    for group in range(len(table.orbitals)):
        program, first, stop, count, at = table.orbitals[group]
        for site in range(first, stop):
            outputs = at_sites(program, site, site, rules, work)
            for orbital in range(count):
                minors[at] = convert(outputs[orbital * (1 + d)], np.float32)
                for axis in range(d):
                    slopes[at * d + axis] = convert(outputs[orbital * (1 + d) + 1 + axis], np.float32)
                at += 1
    for join in range(len(table.joins)):
        first, stop, first_sum, last_sum = table.joins[join]
        for node in range(first, stop):
            whole, left, right = table.nodes[node]
            for own in range(first_sum, last_sum):
                total = convert(0.0, np.float32)
                for k in range(table.sums[own], table.sums[own + 1]):
                    one, other = table.products[k, 0], table.products[k, 1]
                    total += minors[left + one] * table.coefficients[k] * minors[right + other]
                minors[whole + own - first_sum] = total


@inlined
def contract_minors(rules: Rules, work: Work) -> None:
    """Take the overlap's derivatives in the determinants back to the orbitals, and so to the sites."""
    table, d, slopes = rules.minors, rules.terms.sites.shape[1], rows(work.orbital_slopes, 0)
    minors, derivatives, gradient = rows(work.minors[0], 0), rows(work.minors[1], 0), rows(work.gradient, 0)
    for join in range(len(table.joins) - 1, -1, -1):
        first, stop, first_sum, last_sum = table.joins[join]
        for node in range(first, stop):
            whole, left, right = table.nodes[node]
            for own in range(first_sum, last_sum):
                derivative = derivatives[whole + own - first_sum]
                for k in range(table.sums[own], table.sums[own + 1]):
                    one, other, scaled = (
                        table.products[k, 0],
                        table.products[k, 1],
                        derivative * table.coefficients[k],
                    )
                    derivatives[left + one] += scaled * minors[right + other]
                    derivatives[right + other] += scaled * minors[left + one]
    for group in range(len(table.orbitals)):
        _, first, stop, count, at = table.orbitals[group]
        for site in range(first, stop):
            for _ in range(count):
                for axis in range(d):
                    gradient[site * d + axis] += widened(derivatives[at] * slopes[at * d + axis])
                at += 1


@inlined
def add_guide(rules: Rules, work: Work, term: int, slab: int, lane: int, sums: Rows, squared: bool) -> None:
    """Add one term of the guide, or its square, to the rows of a slab. `between_sides` comes first."""
    halves, jastrow, of_rows = rules.halves, rows(work.by_half[GUIDE], 0), work.of_rows[DETERMINANTS + term]
    of_columns = rows(work.across[DETERMINANTS + term], slab * TILE)[lane]
    for half in range(len(halves.starts) - 1):
        shared = jastrow[half] * of_columns
        for k in range(halves.starts[half], halves.starts[half + 1]):
            row, other = halves.rows[k, 0], halves.rows[k, 1]
            psi = shared * jastrow[other] * of_rows[row]
            sums[row] += psi * psi if squared else psi


@inlined
def add_overlap(rules: Rules, work: Work, amplitudes: Rows, slab: int, state: Array, lane: int) -> None:
    """Add a slab's part of the overlap, and of its derivatives in every factor of the guide."""
    halves, rank, count = rules.halves, len(rules.minors.functions), rules.rows.images
    jastrow, by_half = between_sides(rules, work, GUIDE, slab, lane), rows(work.by_half[GUIDE + 1], 0)
    clear(by_half, len(halves.sites))
    for term in range(rank):
        own, by_row = rows(amplitudes, rules.minors.functions[term] * count), rows(work.by_row[term], 0)
        of_rows = work.of_rows[DETERMINANTS + term]
        of_columns = rows(work.across[DETERMINANTS + term], slab * TILE)[lane]
        by_column = squares = convert(0.0, np.float32)
        if slab == 0:
            clear(by_row, count)
        for half in range(len(halves.starts) - 1):
            shared, overlap = jastrow[half] * of_columns, convert(0.0, np.float32)
            for k in range(halves.starts[half], halves.starts[half + 1]):
                row, other = halves.rows[k, 0], halves.rows[k, 1]
                weighed, of_row = own[row] * jastrow[other], of_rows[row]
                overlap += weighed * of_row
                part, psi = weighed * shared, shared * jastrow[other] * of_row
                by_row[row] += part
                by_half[other] += part * of_row
                squares += psi * psi
            by_half[half] += overlap * shared
            by_column += overlap * jastrow[half]
        rows(work.across[DETERMINANTS + rank + term], slab * TILE)[lane] = by_column
        state[OVERLAP, lane] += lane_sum(by_column * of_columns)
        state[SQUARES, lane] += lane_sum(squares)
        for row in range(count if (slab + 1) * TILE >= rules.columns.images else 0):
            work.along[DETERMINANTS + rank + term, row, lane] = lane_sum(by_row[row])
    back_between_sides(rules, work, by_half, slab, lane)


@outlined
def steer(rules: Rules, work: Work, state: Rows) -> None:
    """Set the next step's drift up the gradient of the overlap. It fades where that has a node."""
    size, d = len(rules.spread), rules.terms.sites.shape[1]
    drift, gradient = rows(state, POSITION + size), rows(work.gradient, 0)
    clear(gradient, len(work.gradient))
    gradient_on_sites(rules, work)
    clear(drift, size)
    for site in range(len(rules.terms.sites)):
        for axis in range(d):
            k = rules.terms.sites[site, axis]
            drift[abs(k) - 1] += gradient[site * d + axis] * (1.0 if k > 0 else -1.0)
    scale = state[OVERLAP] / (state[OVERLAP] * state[OVERLAP] + NODE_FLOOR * state[NORM] * state[SQUARES])
    for k in range(size):
        push: Lanes = drift[k] * scale * rules.spread[k]
        drift[k] = where(abs(push) < 1e50, push * inverse_length(1.0 + push * push), 0.0) * rules.spread[k]


@inlined
def gradient_on_sites(rules: Rules, work: Work) -> None:
    """Add up the overlap's gradient from the sums that all slabs have left."""
    rank, d, columns = len(rules.minors.functions), rules.terms.sites.shape[1], rules.columns
    marginals, derivatives, parts = (
        rows(work.marginals[0], 0),
        rows(work.minors[1], 0),
        rows(work.spares[0], 0),
    )
    clear(marginals, work.marginals.shape[1])
    clear(derivatives, work.minors.shape[1])
    transpose_tiles(rows(work.marginals[1], 0), marginals, rules.terms.between)
    for vector in range(DETERMINANTS + rank, DETERMINANTS + 2 * rank):
        transpose_tiles(rows(work.across[vector], 0), rows(work.along[vector], columns.first), columns.images)
    for side in (rules.rows, columns):
        clear(parts, side.images)
        for term in range(rank):
            jastrow, sums = (
                rows(work.along[GUIDE], side.first),
                rows(work.along[DETERMINANTS + rank + term], side.first),
            )
            for image in range(side.images):
                derivatives[side.minors + image * rank + term] = sums[image] * jastrow[image]
                parts[image] += sums[image] * rows(work.along[DETERMINANTS + term], side.first)[image]
        hand_back(parts, side.terms, marginals)
    contract_minors(rules, work)

    gradient, slopes = rows(work.gradient, 0), rows(work.slopes, 0)
    for entry in range(len(rules.terms.entries)):
        slot, one, other = rules.terms.entries[entry]
        for axis in range(d):
            gradient[one * d + axis] += widened(marginals[slot] * slopes[2 * d * entry + axis])
            gradient[other * d + axis] += widened(marginals[slot] * slopes[2 * d * entry + d + axis])
