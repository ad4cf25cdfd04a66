"""Finding what samples would miss: the jumps and kinks of a potential, and an operator's narrow peaks."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import ZERO, Expr, ordered, symbols_in
from mbda.model.coordinate import Coordinate
from mbda.model.field import Field
from mbda.model.profile import Profile
from mbda.properties.perturbation import Setting
from mbda.survey.rough import moved_to

JUMPS, KINKS = ("sign", "wall"), ("abs", "min", "max")
MOST_ALIKE = 32  # breaks with the same parameters, of which the rest are taken to be copies
POINTS, NEWTON_STEPS, BISECTIONS = 16, 12, 60
OVERSHOOT = 1.1  # so that Newton's steps fall on both sides of a break
NARROW = 0.01  # of the state's width, within which the fewest samples of a run are a few dozen
TALL, HEAVY = 10.0, 1e-3  # a peak's height and area, over those of the operator across the state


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


def narrow_peaks(
    operator: Callable[[Array], Array],
    shapes: Mapping[Coordinate, Expr],
    setting: Setting,
    noise: float = 0.0,
) -> Iterator[Array]:
    """Yield (K, 1) points at which an operator's (orders, n) values peak, among some terms' landmarks.

    Poles and zero distances are left out, since they are measured apart. The `noise` is that of rounding.
    """
    hamiltonian, cloud = setting.problem.hamiltonian, setting.cloud
    masses, unit = hamiltonian.frame.cartesian_masses, hamiltonian.region.unit
    typical = cloud[:, [np.argsort(setting.potential)[cloud.shape[1] // 4]]]
    for shape, own in {shape: own for own, shape in shapes.items()}.items():
        visited, vector = own.value(cloud), own.vector(typical)
        direction = vector / np.linalg.norm(vector) if own.radial else np.ones((1, 1))
        profile = Profile(shape, hamiltonian.assembly.values, own.mass(masses), own.radial, unit)
        poles = np.array([*(pole.place for pole in profile.poles()), 0.0 if own.radial else np.inf])
        for place in profile.landmarks[np.abs(profile.landmarks - visited.mean()) < 5 * np.ptp(visited)]:
            reach = min(NARROW * visited.std(), np.abs(poles - place).min() / 30)
            offsets = reach * np.append(np.geomspace(1e-8, 1, 200), 2)
            places = np.concatenate([place + offsets, place - offsets, visited[:256]])
            points = moved_to(own, typical, direction * places, masses)
            rows = np.nan_to_num(operator(points)) if reach else ()
            if any(_is_peaked(row, offsets, visited.std(), noise) for row in rows):
                yield points[:, :1]


def _is_peaked(values: Array, offsets: Array, width: float, noise: float) -> bool:
    """Judge the values at `offsets` to the right and to the left of a place, and then across the state."""
    sides, across = values[: 2 * len(offsets)].reshape(2, -1), values[2 * len(offsets) :]
    straight = sides[:, -2:-1] + np.diff(sides[:, -2:]) * (offsets / offsets[-2] - 1)
    excess = np.abs(sides - straight)[:, :-1].sum(axis=0)
    spread = np.quantile(np.abs(across - np.median(across)), 0.9)
    usual = max(spread, np.ptp(sides[:, -2:]), noise + 1e-9 * np.abs(sides).max())
    return bool(excess.max() > TALL * usual and excess @ np.gradient(offsets[:-1]) > HEAVY * usual * width)
