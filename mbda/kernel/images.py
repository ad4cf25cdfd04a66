"""Between sectors and images: the transform that relates them, and formulas evaluated on every image."""

import numpy as np

from mbda.kernel.lanes import Lanes, Rows, any_lane, convert, inlined, reinterpret, rows, where
from mbda.kernel.layout import LABEL, VECTOR, Loops, Rules, Work
from mbda.kernel.program import run


@inlined
def label_of(work: Work) -> Lanes:
    return reinterpret(work.walker[LABEL], np.int64)


@inlined
def hadamard(values: Rows, count: int) -> None:
    """values[m] becomes the sum over g of (-1)^popcount(m & g) values[g]."""
    bit = 1
    while bit < count:
        low = 0
        while low < count:
            a, b = values[low], values[low + bit]
            values[low], values[low + bit] = a + b, a - b
            low = (low + bit + 1) & ~bit
        bit *= 2


@inlined
def reflect(source: Rows, target: Rows, count: int, flips: int) -> None:
    for k in range(count):
        target[k] = source[k] * (-1.0 if (flips >> min(k, 63)) & 1 else 1.0)


@inlined
def sum_of_terms(work: Work, loops: Loops, previous: int) -> Lanes:
    """The looped terms at `work.inputs`. Unless 0, `previous` is the row of the position before the step."""
    total, value = convert(0.0, np.float64), rows(work.vector, VECTOR - 1)
    for term in range(len(loops.addresses)):
        for moment in range(2 if previous else 1):
            for axis in range(loops.places.shape[1]):
                component = convert(loops.offsets[term, axis], np.float64)
                for part in range(loops.places.shape[2]):
                    place = loops.places[term, axis, part] + moment * previous
                    component += work.inputs[place] * loops.factors[term, axis, part]
                work.vector[3 * moment + axis] = component
        run((loops.addresses[term], loops.constants[term], 0), work.vector, value, work.scratch)
        total += value[0]
    return total


@inlined
def potential_on_images(work: Work, rules: Rules) -> bool:
    """Put V on each image into `work.factors`, and say whether all are finite."""
    coordinates, count = len(rules.spread), len(rules.shifts)
    if rules.potential_batch == count and not rules.line_average:
        run(rules.potential, work.position, work.factors, work.scratch)
    else:
        for first in range(0, count, rules.potential_batch):
            reflect(work.position, work.inputs, coordinates, rules.image_flips[first])
            reflect(work.anchor, rows(work.inputs, coordinates), coordinates, rules.image_flips[first])
            run(rules.potential, work.inputs, rows(work.factors, first), work.scratch)
    for image in range(count if len(rules.loops.addresses) else 0):
        reflect(work.position, work.inputs, coordinates, rules.image_flips[image])
        reflect(work.anchor, rows(work.inputs, coordinates), coordinates, rules.image_flips[image])
        work.factors[image] += sum_of_terms(work, rules.loops, coordinates if rules.line_average else 0)
    total = work.factors[0]
    for image in range(1, count):
        total += work.factors[image]
    return not any_lane(total - total != 0.0)


@inlined
def unfold(work: Work, rules: Rules) -> None:
    """Put the walker's amplitude on each image, the sum of chi_l(g) psi_l, into `work.images`."""
    count = len(rules.shifts)
    if rules.averaged:
        for m in range(count):
            work.images[m] = work.amplitude[m]
        hadamard(work.images, count)
        return
    work.images[0] = work.amplitude[0]
    bit = 1
    while bit < count:
        odd = (label_of(work) & rules.image_flips[bit]) != 0
        for image in range(bit):
            work.images[bit + image] = where(odd, -work.images[image], work.images[image])
        bit *= 2


@inlined
def guide_on_images(work: Work, rules: Rules, at: Rows) -> None:
    """Put into `work.sums` the overlap with the guide, its sum of squares, and the overlap's gradient."""
    coordinates = len(rules.spread)
    for row in range(2 + coordinates):
        work.sums[row] = 0.0
    for first in range(0, len(rules.shifts), rules.guide_batch):
        reflect(at, work.inputs, coordinates, rules.image_flips[first])
        for image in range(rules.guide_batch):
            work.inputs[coordinates + image] = work.images[first + image]
        run(rules.guide, work.inputs, work.outputs, work.scratch)
        reflect(rows(work.outputs, 2), rows(work.outputs, 2), coordinates, rules.image_flips[first])
        for row in range(2 + coordinates):
            work.sums[row] += work.outputs[row]
