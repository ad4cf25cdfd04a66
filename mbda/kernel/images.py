"""Between sectors and images: the transform that relates them, and formulas evaluated on every image."""

import numpy as np

from mbda.kernel.lanes import Lanes, Rows, any_lane, inlined, reinterpret, rows, where
from mbda.kernel.layout import LABEL, Rules, Work
from mbda.kernel.program import Program, run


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
        target[k] = source[k] * (-1.0 if (flips >> k) & 1 else 1.0)


@inlined
def potential_on_images(work: Work, rules: Rules) -> bool:
    """Put V on each image into `work.factors`, and say whether all are finite."""
    coordinates, count = len(rules.spread), len(rules.shifts)
    if rules.potential_batch == count and not rules.line_average:
        run(rules.potential, work.position, work.factors)
    else:
        for first in range(0, count, rules.potential_batch):
            reflect(work.position, work.inputs, coordinates, rules.image_flips[first])
            reflect(work.previous, rows(work.inputs, coordinates), coordinates, rules.image_flips[first])
            run(rules.potential, work.inputs, rows(work.factors, first))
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
def sum_over_images(
    work: Work, rules: Rules, at: Rows, program: Program, batch: int, scalars: int, vectors: int
) -> None:
    """Add up a trial program's outputs in `work.sums`: `scalars` plain ones, then `vectors` components."""
    coordinates = len(rules.spread)
    for row in range(scalars + vectors):
        work.sums[row] = 0.0
    for first in range(0, len(rules.shifts), batch):
        reflect(at, work.inputs, coordinates, rules.image_flips[first])
        for image in range(batch):
            work.inputs[coordinates + image] = work.images[first + image]
        run(program, work.inputs, work.outputs)
        components = rows(work.outputs, scalars)
        reflect(components, components, vectors, rules.image_flips[first])
        for row in range(scalars + vectors):
            work.sums[row] += work.outputs[row]
