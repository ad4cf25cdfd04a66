"""The core that lets the Trotter step handle two charges, calibrated on their two-body problem."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, apply, symbol
from mbda.model.interaction import SCREENING_LENGTH, Interaction


def with_core(interaction: Interaction, r_squared: Expr, core: Expr, attractive: bool) -> Expr:
    """Return the interaction, raised at distances within `core` to make up for the Trotter error.

    The softened attraction is still a positive sum of Gaussians, which the paper's proof of positive
    rates requires.
    """
    if interaction.screening_length is None:
        soft = apply("soft_coulomb", r_squared, core)
    else:
        soft = interaction.bare(r_squared + core**2)
    return soft if attractive else 2 * interaction.bare(r_squared) - soft


class Core(NamedTuple):
    """The calibrated core of one Coulomb pair."""

    radius: float  # at which the Trotter step gives an isolated pair its exact ground energy
    cusp_correction: float  # A, such that the sampled state times 1 + A erfc(r/radius) has the exact <V>


def core_profile(r_squared: Expr, radius: Expr) -> Expr:
    """Return erfc(r/radius), by way of `soft_coulomb`, which is fast in the kernel."""
    return 1 - apply("length", r_squared) * apply("soft_coulomb", r_squared, radius)


@lru_cache(maxsize=256)
def calibrated_core(
    interaction: Interaction, coupling: float, mass: float, dimensions: int, dt: float
) -> Core:
    """Calibrate the core of a pair with reduced `mass`, at the time step `dt`.

    Each match is made on one radial grid, so that the grid's error cancels.
    """
    stride = math.sqrt(dt / mass)
    # A repelling pair needs a small box, or it would keep to the rim and never feel the core.
    box = 50 if coupling < 0 else min(max(1 / (mass * coupling * stride), 6), 50)
    edges = stride * 0.15 * np.sinh(np.linspace(0, math.asinh(box / 0.15), 101))
    volumes = np.diff(edges**dimensions) / dimensions
    flow = edges[1:-1] ** (dimensions - 1) / (mass * (edges[2:] - edges[:-2]))
    kinetic = np.diag(np.pad(flow, (0, 1)) + np.pad(flow, (1, 0))) - np.diag(flow, 1) - np.diag(flow, -1)
    kinetic *= dt / np.sqrt(np.outer(volumes, volumes))
    levels, modes = np.linalg.eigh(kinetic)
    diffusion = modes * np.exp(-levels) @ modes.T

    nodes, weights = np.polynomial.legendre.leggauss(2)
    r = edges[:-1] + np.outer((nodes + 1) / 2, np.diff(edges))
    measure = weights[:, None] * r ** (dimensions - 1)

    def cell_means(shape: Expr, core: float = 0.0) -> Array:
        known: dict[str, Array | float] = {
            "r2": r**2,
            "core": core,
            SCREENING_LENGTH: interaction.screening_length or 0.0,
        }
        return np.average(evaluate([shape], known)[0], axis=0, weights=measure)

    bare = interaction.bare(symbol("r2"))
    energies, states = np.linalg.eigh(kinetic + np.diag(dt * coupling * cell_means(bare)))
    softened = with_core(interaction, symbol("r2"), symbol("core"), attractive=coupling < 0)
    low, high = 1e-3 * stride, 3 * stride
    for _ in range(18):
        radius = math.sqrt(low * high)
        half_step = np.exp(np.minimum((energies[0] - dt * coupling * cell_means(softened, radius)) / 2, 100))
        transfer = half_step[:, None] * diffusion * half_step
        low, high = (radius, high) if np.linalg.eigvalsh(transfer)[-1] > 1 else (low, radius)

    mixed = states[:, 0] * np.linalg.eigh(transfer)[1][:, -1]
    deviation = bare - float(states[:, 0] ** 2 @ cell_means(bare))
    profile = core_profile(symbol("r2"), symbol("core"))
    with np.errstate(all="ignore"):
        cusp_correction = -(mixed @ cell_means(deviation)) / (mixed @ cell_means(deviation * profile, radius))
    # Beyond these bounds the pair never meets, or the step is so long that the run is flagged anyway.
    return Core(radius, float(f"{cusp_correction:.5g}") if -2 < cusp_correction < 10 else 0.0)
