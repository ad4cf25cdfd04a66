"""What the walls do to three or more like fermions. It takes the place of absorption.

Along one axis, a step from q reaches any permutation k q' of its end q' with odds exp(m q . k q' / dt). So
rather than end on one of them, the walker shares its amplitudes among all, where opposite signs cancel.
"""

import numpy as np

from mbda.codegen.lanes import Lanes, any_lane, convert, inlined, where
from mbda.codegen.maths import exp
from mbda.codegen.memory import Rows, rows
from mbda.kernel.layout import Work
from mbda.kernel.rules import Rules
from mbda.symmetry.tables import Chambers

NEGLIGIBLE = -21.0  # the log of the least odds that count: below 1e-9


@inlined
def fold(work: Work, chambers: Chambers) -> None:
    """Reflect in every wall that the step has crossed, which sorts the coordinates."""
    for wall in chambers.folds:
        depth = height(work.position, chambers, wall)
        depth = where(depth < 0.0, depth, 0.0)
        for end in range(2):
            work.position[chambers.places[wall, end]] -= depth * chambers.normals[wall, end]


@inlined
def exchange(work: Work, rules: Rules, chamber: int) -> None:
    """Replace each amplitude b(g) by the sum over the chamber's group of w_k b(g k)."""
    chambers, shares, first = rules.group.chambers, work.scratch, rules.group.chambers.starts[chamber]
    count = likely_elements(work, rules, first, chambers.starts[chamber + 1])
    for start in range(0, len(rules.amplitudes.shifts) if count > 1 else 0, rules.group.images):
        amplitude = rows(work.amplitude, start)
        for image in range(rules.group.images):
            total = shares[0] * amplitude[image]
            for place in range(1, count):
                source = chambers.sources[image, work.likely[place]]
                total += shares[2 * place + (source & 1)] * amplitude[source >> 1]
            work.images[image] = total
        for image in range(rules.group.images):
            amplitude[image] = work.images[image]


@inlined
def likely_elements(work: Work, rules: Rules, first: int, stop: int) -> int:
    """List the elements that count in `work.likely`, and their shares w and -w in `work.scratch`."""
    chambers, shares, count = rules.group.chambers, work.scratch, 1
    log_odds, total = rows(shares, 2 * (stop - first)), convert(1.0, np.float64)
    log_odds[0] = 0.0
    for element in range(first + 1, stop):
        wall, moved = chambers.elements[element, 1], chambers.elements[element, 2]
        detour = height(work.previous, chambers, wall) * height(work.position, chambers, moved)
        own = (
            log_odds[chambers.elements[element, 0]] - detour * rules.step.stiffness[chambers.places[wall, 0]]
        )
        log_odds[element - first] = own
        if any_lane(own > NEGLIGIBLE):
            shares[2 * count] = odds = where(own > NEGLIGIBLE, exp(own), 0.0)
            work.likely[count], count, total = element, count + 1, total + odds
    shares[0] = scale = 1.0 / total
    for place in range(1, count):
        shares[2 * place] *= scale
        shares[2 * place + 1] = -shares[2 * place]
    return count


@inlined
def keep_order(work: Work, rules: Rules, first: int, count: int) -> None:
    """Weigh fermions on a line by the chance that no two paths met: Karlin and McGregor's determinant."""
    before, after, odds = rows(work.previous, first), rows(work.position, first), work.scratch
    nothing = convert(0.0, np.float64)
    in_order = after[0] > after[1]
    for i in range(2, count):
        in_order = in_order & (after[i - 1] > after[i])
    for i in range(count):
        after[i] = where(in_order, after[i], before[i])

    # Rows and columns are scaled so that the diagonal is 1, and all else is smaller.
    for i in range(count):
        odds[i * count + i] = 1.0
        for side in (-1, 1):
            log_odds, j = nothing, i + side
            while 0 <= j < count:
                lever = before[i] - 0.5 * (before[j] + before[j - side])
                log_odds += lever * (after[j] - after[j - side]) * rules.step.stiffness[first]
                counts = log_odds > 2 * NEGLIGIBLE
                odds[i * count + j] = where(counts, exp(log_odds), 0.0) if any_lane(counts) else nothing
                j += side

    survival = where(in_order, determinant(odds, count), 0.0)
    for row in range(len(rules.amplitudes.shifts)):
        work.amplitude[row] *= survival


@inlined
def determinant(matrix: Rows, size: int) -> Lanes:
    """Return the determinant, destroying the matrix. Its minors are positive, so no pivoting is needed."""
    product = convert(1.0, np.float64)
    for i in range(size):
        pivot = matrix[i * size + i]
        product *= where(pivot > 0.0, pivot, 0.0)
        inverse = where(pivot > 1e-100, 1.0 / pivot, 0.0)
        for below in range(i + 1, size):
            factor = matrix[below * size + i] * inverse
            for j in range(i + 1, size if any_lane(factor != 0.0) else 0):
                matrix[below * size + j] -= factor * matrix[i * size + j]
    return product


@inlined
def height(point: Rows, chambers: Chambers, mirror: int) -> Lanes:
    """Return the product of a point and a mirror's normal."""
    places, normal = chambers.places, chambers.normals
    return point[places[mirror, 0]] * normal[mirror, 0] + point[places[mirror, 1]] * normal[mirror, 1]
