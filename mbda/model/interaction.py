"""The interaction between two charges, and the calibration that lets the Trotter step handle it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, apply, symbol

SCREENING_LENGTH = "screening length"


@dataclass(frozen=True)
class Interaction:
    """V / (q1 q2) as a function of the squared distance."""

    screening_length: float | None  # None for Coulomb

    def bare(self, r_squared: Expr) -> Expr:
        r = apply("length", r_squared)
        if self.screening_length is None:
            return 1 / r
        return apply("keldysh", r / symbol(SCREENING_LENGTH)) / symbol(SCREENING_LENGTH)

    def with_core(self, r_squared: Expr, core: Expr, attractive: bool) -> Expr:
        """The interaction, raised within `core` of contact to make up for the Trotter step's error.

        The softened attraction is still a positive sum of Gaussians, which the paper's proof of positive
        rates requires.
        """
        if self.screening_length is None:
            soft = apply("soft_coulomb", r_squared, core)
        else:
            soft = self.bare(r_squared + core**2)
        return soft if attractive else 2 * self.bare(r_squared) - soft


@lru_cache(maxsize=256)
def calibrated_core(
    interaction: Interaction, coupling: float, mass: float, dimensions: int, dt: float
) -> float:
    """The core radius at which the Trotter step gives a lone pair its exact ground energy.

    `mass` is the pair's reduced mass. Both energies come from one radial grid, whose error so cancels.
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

    def action(shape: Expr, core: float = 0.0) -> Array:
        known: dict[str, Array | float] = {
            "r2": r**2,
            "core": core,
            SCREENING_LENGTH: interaction.screening_length or 0.0,
        }
        return dt * coupling * np.average(evaluate([shape], known)[0], axis=0, weights=measure)

    exact = np.linalg.eigvalsh(kinetic + np.diag(action(interaction.bare(symbol("r2")))))[0]
    shape = interaction.with_core(symbol("r2"), symbol("core"), attractive=coupling < 0)
    low, high = 1e-3 * stride, 3 * stride
    for _ in range(18):
        core = math.sqrt(low * high)
        half_step = np.exp(np.minimum((exact - action(shape, core)) / 2, 100))
        too_low = np.linalg.eigvalsh(half_step[:, None] * diffusion * half_step)[-1] > 1
        low, high = (core, high) if too_low else (low, core)
    return math.sqrt(low * high)
