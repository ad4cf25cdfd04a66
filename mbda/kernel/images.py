"""Between sectors and images: the transform that relates them, and formulas evaluated on every image."""

import numpy as np

from mbda.codegen.lanes import Lanes, any_lane, convert, inlined, reinterpret, sqrt, where
from mbda.codegen.memory import Rows, rows
from mbda.codegen.program import run
from mbda.kernel.layout import VECTOR, Work
from mbda.kernel.rules import Loops, Rules
from mbda.kernel.walker import LABEL


@inlined
def label_of(work: Work) -> Lanes:
    """Return the walker's label, whose bits are the walls that absorb it."""
    return reinterpret(work.walker[LABEL], np.int64)


@inlined
def hadamard(values: Rows, count: int) -> None:
    """Replace values[m] by the sum over g of (-1)^popcount(m & g) values[g]."""
    bit = 1
    while bit < count:
        low = 0
        while low < count:
            a, b = values[low], values[low + bit]
            values[low], values[low + bit] = a + b, a - b
            low = (low + bit + 1) & ~bit
        bit *= 2


@inlined
def move_to_image(source: Rows, target: Rows, rules: Rules, image: int) -> None:
    """Put into `target` the K coordinates of `source` on one image."""
    for k in range(len(rules.step.spread)):
        target[k] = coordinate_on(source, rules, image, k)


@inlined
def coordinate_on(position: Rows, rules: Rules, image: int, k: int) -> Lanes:
    """Return coordinate k of `position` on one image."""
    source = rules.group.maps[image, k]
    return position[abs(source) - 1] * (-1.0 if source < 0 else 1.0)


@inlined
def sum_of_terms(work: Work, loops: Loops, previous: int) -> Lanes:
    """Sum the looped terms at `work.inputs`. Unless 0, `previous` is the row of the earlier position."""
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
    coordinates, count = len(rules.step.spread), rules.group.images
    if rules.potential.batch == count and not rules.step.line_average:
        run(rules.potential.program, work.position, work.factors, work.scratch)
    else:
        for first in range(0, count, rules.potential.batch):
            move_to_image(work.position, work.inputs, rules, first)
            move_to_image(work.anchor, rows(work.inputs, coordinates), rules, first)
            run(rules.potential.program, work.inputs, rows(work.factors, first), work.scratch)
    for image in range(count if len(rules.potential.loops.addresses) else 0):
        move_to_image(work.position, work.inputs, rules, image)
        move_to_image(work.anchor, rows(work.inputs, coordinates), rules, image)
        work.factors[image] += sum_of_terms(
            work, rules.potential.loops, coordinates if rules.step.line_average else 0
        )
    for image in range(count if rules.potential.surface.address else 0):
        work.factors[image] += work.supplied[image]
    total = work.factors[0]
    for image in range(1, count):
        total += work.factors[image]
    return not any_lane(total - total != 0.0)


@inlined
def unfold(work: Work, rules: Rules) -> None:
    """Put the walker's amplitude on each image, the sum of chi_l(g) psi_l, into `work.images`."""
    count = rules.group.images
    if rules.amplitudes.functions:
        unfold_magnitudes(work, rules)
        return
    if rules.amplitudes.averaged:
        for m in range(count):
            work.images[m] = work.amplitude[m]
        hadamard(work.images, len(rules.group.shifts))
        return
    work.images[0] = work.amplitude[0]
    bit = 1
    while bit < count:
        odd = (label_of(work) & rules.group.flips[bit]) != 0
        for image in range(bit):
            work.images[bit + image] = where(odd, -work.images[image], work.images[image])
        bit *= 2


@inlined
def unfold_magnitudes(work: Work, rules: Rules) -> None:
    """Put into `work.images` the root sum of squares of several functions' amplitudes on each image."""
    count = rules.group.images
    for image in range(count):
        work.images[image] = 0.0
    for first in range(0, rules.amplitudes.functions * count, count):
        for m in range(count):
            work.factors[m] = work.amplitude[first + m]
        hadamard(work.factors, len(rules.group.shifts))
        for image in range(count):
            work.images[image] += work.factors[image] * work.factors[image]
    for image in range(count):
        work.images[image] = sqrt(work.images[image])


@inlined
def guide_on_images(work: Work, rules: Rules, at: Rows) -> None:
    """Put into `work.sums` the overlap with the guide, its sum of squares, and the overlap's gradient."""
    coordinates = len(rules.step.spread)
    for row in range(2 + coordinates):
        work.sums[row] = 0.0
    for first in range(0, rules.group.images, rules.guide.batch):
        move_to_image(at, work.inputs, rules, first)
        for image in range(rules.guide.batch):
            work.inputs[coordinates + image] = work.images[first + image]
        run(rules.guide.program, work.inputs, work.outputs, work.scratch)
        work.sums[0] += work.outputs[0]
        work.sums[1] += work.outputs[1]
        for k in range(coordinates):  # only reflections come in several batches, and each undoes itself
            work.sums[2 + k] += coordinate_on(rows(work.outputs, 2), rules, first, k)
