"""Where the searches look, before anything is known of the state: on what scale, and about which point."""

import math
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field

ORDINARY = 2.5  # decades on either side of 1, within which a system's size needs no unit of its own
NEARBY = (0.1, 1.5)  # in the unit, how far a search that must stay near the centre may reach


class Region(NamedTuple):
    """The scale on which searches look, and any point that they must stay near."""

    unit: float = 1.0  # of length
    centre: Array | None = None  # (K, 1), if a surface may be unsound far from there

    def reaches(self, low: float, high: float, count: int) -> Array:
        """Return `count` lengths from `low` to `high` units, or over `NEARBY` if there is a centre."""
        return self.unit * np.geomspace(*((low, high) if self.centre is None else NEARBY), count)

    def scatter(self, random: np.random.Generator, size: int, reaches: Array) -> Array:
        """Return (size, n) Gaussian points about the centre, with (n,) `reaches` as their widths."""
        return random.normal(size=(size, len(reaches))) * reaches + (
            0 if self.centre is None else self.centre
        )


def anywhere(potential: Field, decades: int) -> Region:
    """Return a region whose unit is the power of ten at which potential and kinetic energy balance."""
    frame, rays = potential.frame, int(np.clip(1e6 / potential.price, 4, 48))
    radii = 10.0 ** np.arange(-decades, decades + 0.1, 0.25)
    directions = np.random.default_rng(25).normal(size=(frame.size, rays, 1))
    with np.errstate(all="ignore"):
        lowest = np.quantile(
            np.nan_to_num(potential(directions * radii), nan=1e300), 0.1, axis=0, method="lower"
        )
        for lightness in (1, 0.1, 0.01):  # heavier particles show the range of a well that barely binds
            energies = lowest + lightness * np.sum(1 / frame.masses) / 8 / radii**2
            best = int(energies.argmin())
            if 0 < best < len(radii) - 1 and not math.isclose(energies[best], energies[-1], rel_tol=1e-9):
                power = math.log10(radii[best])
                return Region(10.0 ** round(power) if abs(power) > ORDINARY else 1.0)
    return Region()


def around(potential: Field, centre: Array) -> Region:
    """Return a region about the (K, 1) `centre`, whose unit is the width of the best Gaussian there.

    The Gaussian grows until it stops gaining. Nothing wider is tried.
    """
    frame, half = potential.frame, np.random.default_rng(26).normal(size=(potential.frame.size, 16))
    spreads = np.hstack([half, -half]) * (frame.masses.min() / frame.masses[:, None]) ** 0.5
    width, energy = 1e-6 * max(np.abs(centre).max(), 1e-12), math.inf
    for _ in range(200):
        values = np.sort(potential(centre + 1.4 * width * spreads))[4:-4]
        before, energy = energy, values.mean() + frame.size / (8 * frame.masses.min() * (1.4 * width) ** 2)
        if not energy < before:
            break
        width *= 1.4
    return Region(width, centre)
