"""On which side of each wall the walkers live. That changes their signs, and never the energy."""

import numpy as np

from mbda.action.stepping import Action
from mbda.arrays import Array
from mbda.errors import InputError
from mbda.symmetry.flips import chi, hadamard
from mbda.symmetry.reflections import Reflections
from mbda.symmetry.tables import ROUNDING


def find_domain(group: Reflections, action: Action, probes: Array, cloud: Array) -> tuple[Array, bool]:
    """Return the (K,) sides, and whether no rate is then negative at any of the (K, n) probes.

    Failing that, the rates are as positive as can be in the `cloud`, since walkers seldom reach most probes.
    """
    at_probes = _relative_rates(group, action, probes)
    if at_probes.shape[1] < 0.02 * _folded(group, probes).shape[1]:
        raise _undefined(group, action, probes)
    flips = _best_image(group, at_probes)
    sign_free = bool((chi(group.shifts, flips)[:, None] * at_probes >= 0).all())
    if not sign_free and (in_cloud := _relative_rates(group, action, cloud)).size:
        flips = _best_image(group, in_cloud)
    return group.frame.signs(flips)[:, 0], sign_free


def _folded(group: Reflections, points: Array) -> Array:
    folded = points[:, : max(256, 32768 // group.count)].copy()
    folded[group.walls] = np.abs(folded[group.walls])
    return folded


def _on_images(group: Reflections, action: Action, points: Array) -> Array:
    potential = action.potential if action.name == "auto" and group.count > 1 else action.hamiltonian.exact
    return potential(group.frame.signs(group.image_flips)[:, :, None] * _folded(group, points)[:, None])


def _relative_rates(group: Reflections, action: Action, points: Array) -> Array:
    """Return (S, n) rates over that of staying, on the positive side of every wall, where V is defined."""
    values = _on_images(group, action, points)
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        return values
    rates = hadamard(np.exp(-action.time_step * (values - values.min(axis=0))))
    return np.where(np.abs(rates) > ROUNDING * rates[0], rates / rates[0], 0)


def _best_image(group: Reflections, rates: Array) -> int:
    """Return the flips that make the (S, n) rates most positive. Image g multiplies M_m by chi_m(g)."""
    # Three or more like bosons share a side: sums over the domain are what impose their symmetry.
    frame = group.frame
    sides = frame.signs(group.image_flips).reshape(len(frame.particles), frame.dimensions, -1)
    allowed = np.all([~np.ptp(sides[group], axis=0).any(axis=0) for group in frame.many_bosons], axis=0)
    return int(group.image_flips[np.argmax(np.where(allowed, hadamard(rates.sum(axis=1)), -np.inf))])


def _undefined(group: Reflections, action: Action, probes: Array) -> InputError:
    frame, (image, point) = group.frame, np.argwhere(~np.isfinite(_on_images(group, action, probes)))[0]
    place = frame.describe(frame.signs(group.image_flips)[:, image] * _folded(group, probes)[:, point])
    return InputError(
        f"system.potential: is undefined at {place}, and at nearly every point"
        f"{' or one of its mirror images' * (group.count > 1)}. Walkers go everywhere that no wall "
        "forbids. Fence off the undefined side, as in wall(-x) + sqrt(x), or use abs."
    )
