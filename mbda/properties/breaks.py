"""Finding the places at which a potential jumps or bends."""

from collections import defaultdict

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ZERO, Expr, ordered, symbols_in
from mbda.model.field import Field

JUMPS, KINKS = ("sign", "wall"), ("abs", "min", "max")
MOST_ALIKE = 32  # breaks with the same parameters, of which the rest are taken to be copies
POINTS, NEWTON_STEPS, BISECTIONS = 16, 12, 60
OVERSHOOT = 1.1  # so that Newton's steps fall on both sides of a break


def at_breaks(potential: Field, cloud: Array, with_kinks: bool) -> Array:
    """Return (K, n) points on each break of the potential, as sought from a (K, m) cloud."""
    potential, alike = potential.written_out(), defaultdict[frozenset[str], list[Expr]](list)
    for node in ordered([potential.expression]):
        if node.op in JUMPS + KINKS * with_kinks:
            switch = node.args[0] - (node.args[1] if node.args[1:] else ZERO)
            alike[frozenset(symbols_in(switch)).difference(potential.frame.names)].append(switch)
    centre, cloud = cloud.mean(axis=1, keepdims=True), cloud[:, :256]
    cloud = centre + (cloud - centre) * np.geomspace(0.2, 5, cloud.shape[1])
    switches = (potential.with_expression(own) for group in alike.values() for own in group[:MOST_ALIKE])
    with np.errstate(all="ignore"):
        return np.hstack([cloud[:, :0], *(_zeros(switch, cloud) for switch in switches)])


def _zeros(switch: Field, cloud: Array) -> Array:
    """Return points at which a function changes sign. No sample need lie beyond, as within a small core."""
    points, tried = cloud[:, :: max(1, cloud.shape[1] // POINTS)], [cloud]
    nudges = 1e-7 * cloud.std() * np.eye(len(cloud))[:, :, None]
    for _ in range(NEWTON_STEPS):
        slopes = (switch(points[:, None] + nudges) - switch(points[:, None] - nudges)) / (2 * nudges.max())
        points = points - np.nan_to_num(
            OVERSHOOT * switch(points) * slopes / (slopes**2).sum(axis=0), posinf=0, neginf=0
        )
        tried.append(points)
    points = np.hstack(tried)
    above, below = points[:, switch(points) > 0], points[:, switch(points) <= 0]
    count = min(above.shape[1], below.shape[1], POINTS)
    high, low = above[:, :count], below[:, :count]
    for _ in range(BISECTIONS if count else 0):
        is_above = switch(middle := (high + low) / 2) > 0
        high, low = np.where(is_above, middle, high), np.where(is_above, low, middle)
    return high
