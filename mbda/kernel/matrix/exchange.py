"""What the walls do to one walker. As in `kernel.exchange`, b(g) becomes the sum over k of w_k b(g k).

Few elements k count in a step, so they are sought afresh for each walker rather than read from a table.
"""

import math

import numpy as np

from mbda.arrays import Array
from mbda.codegen.lanes import TILE, Lanes, convert, inlined, where
from mbda.codegen.maths import exp, log
from mbda.codegen.memory import Rows, prefetch, rows
from mbda.codegen.transpose import transpose
from mbda.kernel.exchange import NEGLIGIBLE
from mbda.kernel.matrix.layout import MOST_ELEMENTS, POSITION, Leg, Rules, Side, Work


@inlined
def fold(position: Rows, first: int, count: int, rules: Rules) -> None:
    """Sort one chamber's coordinates."""
    d = rules.terms.sites.shape[1]
    for last in range(first, first + count * d, d):
        if rules.signed:
            position[last] = abs(position[last])
        for k in range(last, first, -d):
            high, low = position[k - d], position[k]
            position[k - d], position[k] = where(high > low, high, low), where(high > low, low, high)


@inlined
def log_permanent(before: Rows, after: Rows, first: int, count: int, rules: Rules, scratch: Rows) -> Lanes:
    """Return the log of the Gaussian between two points, summed over a chamber's whole group."""
    d, stiffness, sums = rules.terms.sites.shape[1], 0.5 / rules.spread[first] ** 2, rows(scratch, count**2)
    for i in range(count):
        for j in range(count):
            a, b = before[first + i * d], after[first + j * d]
            scratch[i * count + j] = exp((a - b) * (b - a) * stiffness)
            if rules.signed:
                scratch[i * count + j] += exp((a + b) * (a + b) * -stiffness)
    sums[0] = 1.0
    for taken in range(1, 1 << count):  # the ends to which the first few particles go
        total, i = convert(0.0, np.float64), -1
        for j in range(count):
            i += taken >> j & 1
        for j in range(count):
            if taken >> j & 1:
                total += sums[taken ^ 1 << j] * scratch[i * count + j]
        sums[taken] = total
    return log(sums[(1 << count) - 1])


@inlined
def list_elements(rules: Rules, work: Work, leg: Leg, state: Array, lane: int) -> None:
    """List the elements that count in each chamber, with their odds and the images that they reach."""
    for side in (rules.rows, rules.columns):
        for own in range(len(side.chambers)):
            chamber = side.first_chamber + own
            count = likely_elements(rules, work, leg, side.chambers[own], state, lane, work.shares[chamber])
            work.counts[chamber] = count
            for element in range(1, count):
                parent, moves = work.elements[element, 0], side.moves[work.elements[element, 1]]
                before, reached = work.reached[chamber, parent], work.reached[chamber, element]
                for image in range(len(moves)):
                    reached[image] = moves[before[image]]


@inlined
def likely_elements(
    rules: Rules, work: Work, leg: Leg, chamber: Array, state: Array, lane: int, shares: Array
) -> int:
    """Give a chamber's likely elements their odds against the identity, and return how many they are.

    Each is an earlier one and a wall, whose detour lowers the odds. Small odds are rounded at random, to
    zero or to a least share, which rises steeply as the list fills.
    """
    first, size, first_wall, sign = chamber[0], chamber[1], chamber[2], chamber[3]
    d, before, points = rules.terms.sites.shape[1], work.points[0], work.points[1:]
    for i in range(size):
        before[i], points[0, i] = work.previous[first + i * d, lane], state[POSITION + first + i * d, lane]
    shares[0], parent, count, stiffness = 1.0, 0, 1, 1 / rules.spread[first] ** 2
    while parent < count:
        for wall in range(size - 1 + rules.signed):
            detour = height(points[parent], wall, size) * height(before, wall, size) * stiffness
            if 0 < detour < -NEGLIGIBLE and reflect(points[parent], points[count], wall, size):
                odds = shares[parent] * math.exp(-detour) * (sign if wall < size - 1 else 1)
                least = rules.least_share * (MOST_ELEMENTS / (MOST_ELEMENTS - count)) ** 4
                if abs(odds) > least or abs(odds) > least * uniform(leg.key):
                    work.elements[count, 0], work.elements[count, 1] = parent, first_wall + wall
                    shares[count] = math.copysign(max(abs(odds), least), odds)
                    count += 1
        parent += 1
    return count


@inlined
def height(point: Array, wall: int, size: int) -> float:
    """Return the product of a point and a wall's normal, whose squared length is 2."""
    return float(point[wall] - point[wall + 1] if wall < size - 1 else point[wall] * math.sqrt(2))


@inlined
def reflect(point: Array, mirrored: Array, wall: int, size: int) -> bool:
    """Reflect a point, and say whether it is then behind no earlier wall. So each has one parent."""
    for i in range(size):
        mirrored[i] = point[i]
    if wall < size - 1:
        mirrored[wall], mirrored[wall + 1] = point[wall + 1], point[wall]
    else:
        mirrored[wall] = -point[wall]
    first = 0
    while first < wall and mirrored[first] > mirrored[first + 1]:
        first += 1
    return first == wall


@inlined
def uniform(key: Array) -> float:
    """Return the next number of Steele, Lea and Flood's SplitMix64."""
    key[0] = bits = key[0] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float(bits ^ bits >> np.uint64(31)) * 2.0**-64


@inlined
def exchanged(values: Rows, spare: Rows, side: Side, work: Work) -> Rows:
    """Share out a row for each image of a side. Return where the result is: in `values`, or in `spare`."""
    for chamber in range(side.first_chamber, side.first_chamber + len(side.chambers)):
        shares, reached, count = work.shares[chamber], work.reached[chamber], work.counts[chamber]
        for k in range(1, count, 2):  # two at a time, which halves the stores
            so_far, one, share = spare if k > 1 else values, reached[k], shares[k]
            if k + 1 < count:
                other, more = reached[k + 1], shares[k + 1]
                for image in range(side.moves.shape[1]):
                    spare[image] = so_far[image] + values[one[image]] * share + values[other[image]] * more
            else:
                for image in range(side.moves.shape[1]):
                    spare[image] = so_far[image] + values[one[image]] * share
        if count > 1:
            values, spare = spare, values
    return values


@inlined
def exchange_columns(rules: Rules, work: Work, amplitudes: Array, vectors: int) -> None:
    """Turn a tile of rows at a time into lanes, share out the columns, and turn them back."""
    columns, flips, others = rules.columns, len(rules.characters), 0
    for chamber in range(columns.first_chamber, len(work.counts)):
        others += work.counts[chamber] - 1
    if not others:
        return
    count, turned, spare = (
        vectors * rules.rows.images // flips,
        rows(work.spares[0], 0),
        rows(work.spares[1], 0),
    )
    for first in range(0, count, TILE):
        # A flip of the row is one of the column, which is how the columns that are not stored are known.
        height = min(count - first, TILE)
        for slab in range(len(amplitudes)):
            for flip in range(flips):
                stored = rows(amplitudes[slab], first * flips + flip)
                for row in range(height):  # slabs lie too far apart for the processor to look ahead
                    prefetch(stored, (2 * amplitudes.shape[1] + row * flips) * TILE)
                transpose(stored, rows(turned, slab * TILE * flips + flip), height, TILE, flips)
        apply_characters(turned, rules)
        result = exchanged(turned, spare, columns, work)
        apply_characters(result, rules)
        for slab in range(len(amplitudes)):
            for flip in range(flips):
                stored = rows(amplitudes[slab], first * flips + flip)
                transpose(rows(result, slab * TILE * flips + flip), stored, TILE, height, flips)


@inlined
def apply_characters(turned: Rows, rules: Rules) -> None:
    flips = len(rules.characters)
    for flip in range(flips):
        for image in range(flip, rules.columns.images * flips if rules.characters[flip] < 0 else 0, flips):
            turned[image] = -turned[image]
