"""What a trial function does in the kernel. It changes where walkers go, never what they represent."""

import numpy as np

from mbda.kernel.images import sum_over_images, unfold
from mbda.kernel.lanes import Lanes, Rows, convert, inlined, rows, sqrt, where
from mbda.kernel.layout import Rules, Tally, Work
from mbda.kernel.maths import exp

NODE_FLOOR = 0.01  # keeps importance positive on a trial node, which may be in the wrong place
NODE_BLUR_STEPS = 15 / NODE_FLOOR  # so that importance is flat within about four steps of a node

# The drift fades within about three steps of a node. One that drove walkers away from a misplaced node
# would still be exact on average, but only through weights too rare and large for any error bar.
NODE_CAUTION = 8.0


@inlined
def steer(work: Work, rules: Rules, normals: Rows) -> None:
    """Add a drift up the gradient of the overlap, and undo its effect with the exact ratio of Gaussians."""
    coordinates = len(rules.spread)
    unfold(work, rules)
    sum_over_images(work, rules, work.previous, rules.guide, rules.guide_batch, 2, coordinates)
    overlap, drift = work.sums[0], rows(work.sums, 2)
    scale = overlap / squared_importance(work, rules)
    log_ratio = convert(0.0, np.float64)
    for k in range(coordinates):
        push = drift[k] * scale * rules.spread[k]
        steepness = push * push * NODE_CAUTION
        push = where(steepness < 1e100, push / (1.0 + steepness * steepness), 0.0)  # 0 for NaN
        work.position[k] += push * rules.spread[k]
        log_ratio -= push * (convert(normals[k], np.float64) + 0.5 * push)
    ratio = exp(log_ratio)
    for row in range(len(rules.row_shifts)):
        work.amplitude[row] *= ratio


@inlined
def project(work: Work, rules: Rules, tagged: Lanes) -> Lanes:
    """Tally the projected estimator, and return the walker's importance."""
    unfold(work, rules)
    sum_over_images(work, rules, work.position, rules.local_energy, rules.local_energy_batch, 3, 0)
    work.tally[Tally.OVERLAP] += work.sums[0]
    work.tally[Tally.LOCAL_ENERGY] += work.sums[2]
    work.tally[Tally.UNGUIDED] += where((work.sums[1] == 0.0) & (work.images[0] != 0.0), 1.0, 0.0)
    return sqrt(
        squared_importance(work, rules) + NODE_FLOOR * len(rules.shifts) * tagged * tagged * work.sums[1]
    )


@inlined
def squared_importance(work: Work, rules: Rules) -> Lanes:
    norm = convert(0.0, np.float64)
    for image in range(len(rules.shifts)):
        norm += work.images[image] * work.images[image]
    return work.sums[0] * work.sums[0] + NODE_FLOOR * norm * work.sums[1]
