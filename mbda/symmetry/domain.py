"""On which side of each wall the walkers live. That changes their signs, and never the energy."""

import numpy as np

from mbda.action.stepping import Action
from mbda.arrays import Array
from mbda.errors import InputError
from mbda.symmetry.group import chi, hadamard
from mbda.symmetry.sectors import ROUNDING, Sectors


def find_domain(sectors: Sectors, action: Action, probes: Array, cloud: Array) -> tuple[Array, bool]:
    """The sides, and whether no rate is then negative at any probe.

    Failing that, the rates are as positive as can be in the `cloud`, since walkers seldom reach most probes.
    """
    at_probes = _relative_rates(sectors, action, probes)
    if at_probes.shape[1] < 0.02 * _folded(sectors, probes).shape[1]:
        raise _undefined(sectors, action, probes)
    flips = _best_image(sectors, at_probes)
    sign_free = bool((chi(sectors.shifts, flips)[:, None] * at_probes >= 0).all())
    if not sign_free and (in_cloud := _relative_rates(sectors, action, cloud)).size:
        flips = _best_image(sectors, in_cloud)
    return sectors.frame.signs(flips)[:, 0], sign_free


def _folded(sectors: Sectors, points: Array) -> Array:
    folded = points[:, : max(256, 32768 // sectors.count)].copy()
    folded[sectors.walls] = np.abs(folded[sectors.walls])
    return folded


def _on_images(sectors: Sectors, action: Action, points: Array) -> Array:
    potential = action.potential if action.name == "auto" and sectors.count > 1 else action.hamiltonian.exact
    return potential(sectors.frame.signs(sectors.image_flips)[:, :, None] * _folded(sectors, points)[:, None])


def _relative_rates(sectors: Sectors, action: Action, points: Array) -> Array:
    """(S, n) on the positive side of every wall, at the points where V is defined."""
    values = _on_images(sectors, action, points)
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        return values
    rates = hadamard(np.exp(-action.time_step * (values - values.min(axis=0))))
    return np.where(np.abs(rates) > ROUNDING * rates[0], rates / rates[0], 0)


def _best_image(sectors: Sectors, rates: Array) -> int:
    """Moving the domain onto image g multiplies M_m by chi_m(g)."""
    # Three or more like bosons share a side: sums over the domain are what impose their symmetry.
    frame = sectors.frame
    sides = frame.signs(sectors.image_flips).reshape(len(frame.particles), frame.dimensions, -1)
    allowed = np.all([~np.ptp(sides[group], axis=0).any(axis=0) for group in frame.many_bosons], axis=0)
    return int(sectors.image_flips[np.argmax(np.where(allowed, hadamard(rates.sum(axis=1)), -np.inf))])


def _undefined(sectors: Sectors, action: Action, probes: Array) -> InputError:
    frame, (image, point) = sectors.frame, np.argwhere(~np.isfinite(_on_images(sectors, action, probes)))[0]
    place = frame.describe(frame.signs(sectors.image_flips)[:, image] * _folded(sectors, probes)[:, point])
    return InputError(
        f"system.potential: is undefined at {place}, and at nearly every point"
        f"{' or one of its mirror images' * (sectors.count > 1)}. Walkers go everywhere that no wall "
        "forbids. Fence off the undefined side, as in wall(-x) + sqrt(x), or use abs."
    )
