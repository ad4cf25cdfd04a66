"""What a trial function does in the kernel. It changes where walkers go, never what they represent.

A cheap form of it, the guide, gives each step its drift and sets the importance. The full one serves the
mixed estimator, once a leg.
"""

import numpy as np

from mbda.codegen.lanes import Lanes, any_lane, convert, inlined, sqrt, where
from mbda.codegen.maths import exp, inverse_length, log
from mbda.codegen.memory import Rows, rows
from mbda.codegen.program import run
from mbda.formula.operations import OPAQUE
from mbda.kernel.accumulators import LOCAL_ENERGY, OVERLAP, UNGUIDED
from mbda.kernel.images import coordinate_on, guide_on_images, move_to_image, sum_of_terms, unfold
from mbda.kernel.layout import Work
from mbda.kernel.rules import Rules

NODE_FLOOR = 0.01  # keeps importance positive on a trial node, which may be in the wrong place
NODE_BLUR = 15.0  # so that importance is flat within about four steps of a node

# The drift fades within about three steps of a node. One that drove walkers away from a misplaced node
# would still be exact on average, but only through weights too rare and large for any error bar.
NODE_CAUTION = 8.0


@inlined
def drift(work: Work, rules: Rules, normals: Rows) -> None:
    """Add a drift up the gradient of the overlap, and undo its effect with the exact ratio of Gaussians."""
    unfold(work, rules)
    guide_on_images(work, rules, work.previous)
    overlap, squares, shift = work.sums[0], work.sums[1], rows(work.sums, 2)
    widening = 1.0 - rules.guide.tail_power * rules.guide.tail_level / (rules.guide.tail_level + squares)
    scale = overlap * widening / (overlap * overlap + NODE_FLOOR * squared_norm(work, rules) * squares)
    log_ratio = convert(0.0, np.float64)
    for k in range(len(rules.step.spread)):
        push = shift[k] * scale * rules.step.spread[k]
        steepness = push * push * NODE_CAUTION
        damping = (
            1.0 / (1.0 + steepness * steepness)
            if rules.guide.limits_drift
            else inverse_length(1.0 + push * push)
        )
        push = where(steepness < 1e100, push * damping, 0.0)  # 0 for NaN
        work.position[k] += push * rules.step.spread[k]
        log_ratio -= push * (convert(normals[k], np.float64) + 0.5 * push)
    ratio = exp(log_ratio)
    for row in range(len(rules.amplitudes.shifts)):
        work.amplitude[row] *= ratio


@inlined
def importance_of(work: Work, rules: Rules, descendant: Lanes) -> Lanes:
    """Return the overlap with the guide, raised at nodes and in the tails, where weights could be huge."""
    guide_on_images(work, rules, work.position)
    squares, blur = work.sums[1], convert(0.0, np.float64)
    for k in range(len(rules.step.spread) if rules.guide.limits_drift else 0):
        slope = work.sums[2 + k] * rules.step.spread[k]
        blur += NODE_BLUR * slope * slope
    norm = squared_norm(work, rules)
    squared = (
        work.sums[0] * work.sums[0]
        + NODE_FLOOR * (norm + rules.group.images * descendant * descendant) * squares
        + blur
    )
    height = squares + blur / (norm + 1e-300) + 1e-300  # so that a node is not taken for a far tail
    widening = exp(rules.guide.tail_power * log(1.0 + rules.guide.tail_level / height))
    lost = (squares == 0.0) & (abs(work.images[0]) > rules.guide.negligible)
    work.accumulators[UNGUIDED] += where(lost, 1.0, 0.0)
    return sqrt(squared * widening)


@inlined
def squared_norm(work: Work, rules: Rules) -> Lanes:
    """Return the sum of the squares of the walker's amplitudes on its images."""
    norm = convert(0.0, np.float64)
    for image in range(rules.group.images):
        norm += work.images[image] * work.images[image]
    return norm


@inlined
def mixed_estimator(work: Work, rules: Rules, uniform: Lanes) -> None:
    """Accumulate the walker's overlap with psi and with H psi, over all images or a few drawn by weight."""
    coordinates, count = len(rules.step.spread), rules.group.images
    spacing = (
        odds_of_images(work, rules) / rules.mixed.sampled_images if rules.mixed.sampled_images else uniform
    )
    for turn in range(rules.mixed.sampled_images or count // rules.mixed.batch):
        if rules.mixed.sampled_images:
            supplied = sample_image(work, rules, (turn + 1.0 - uniform) * spacing, spacing)
        else:
            first = turn * rules.mixed.batch
            supplied = work.supplied[first]
            move_to_image(work.position, work.inputs, rules, first)
            for image in range(rules.mixed.batch):
                work.inputs[coordinates + image] = work.images[first + image]
        run(rules.mixed.program, work.inputs, work.outputs, work.scratch)
        overlap, energy = work.outputs[0], work.outputs[1]
        potential = sum_of_terms(work, rules.mixed.loops, 0) + supplied
        if rules.mixed.potential.address:
            run(rules.mixed.potential, work.inputs, work.outputs, work.scratch)
            potential += work.outputs[0]
        work.accumulators[OVERLAP] += overlap
        work.accumulators[LOCAL_ENERGY] += energy + where(potential < OPAQUE, overlap * potential, 0.0)


@inlined
def odds_of_images(work: Work, rules: Rules) -> Lanes:
    """Put each image's odds of being drawn into `work.factors`, and return their sum."""
    for first in range(0, rules.group.images, rules.guide.batch):
        move_to_image(work.position, work.inputs, rules, first)
        run(rules.guide.heights, work.inputs, rows(work.factors, first), work.scratch)
    floor, total = work.sums[1] * (NODE_FLOOR / rules.group.images), convert(0.0, np.float64)
    for image in range(rules.group.images):
        height = work.factors[image]
        work.factors[image] = abs(work.images[image]) * sqrt(height * height + floor) + 1e-300
        total += work.factors[image]
    return total


@inlined
def sample_image(work: Work, rules: Rules, remaining: Lanes, spacing: Lanes) -> Lanes:
    """Make `work.inputs` the image at `remaining` along the odds, with its amplitude over its chance.

    Return what was supplied there.
    """
    amplitude, odds, supplied = work.images[0], work.factors[0], work.supplied[0]
    move_to_image(work.position, work.inputs, rules, 0)
    for image in range(1, rules.group.images):
        remaining -= work.factors[image - 1]
        here = (remaining >= 0.0) & (remaining < work.factors[image])
        if any_lane(here):
            amplitude, odds = (
                where(here, work.images[image], amplitude),
                where(here, work.factors[image], odds),
            )
            supplied = where(here, work.supplied[image], supplied)
            for k in range(len(rules.step.spread)):
                work.inputs[k] = where(here, coordinate_on(work.position, rules, image, k), work.inputs[k])
    work.inputs[len(rules.step.spread)] = amplitude * (spacing / odds)
    return supplied
