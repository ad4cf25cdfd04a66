"""A system's natural lengths and energies, and the time step and starting cloud that follow from them.

They decide how a run is set up, and never enter its result.
"""

import math
from dataclasses import dataclass

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field
from mbda.model.hamiltonian import Hamiltonian


@dataclass(frozen=True)
class Scales:
    hamiltonian: Hamiltonian
    free_axes: tuple[int, ...]  # along which the centre of mass moves freely
    centres: Array  # (K, wells), Cartesian; the best first
    widths: Array  # (K, wells) of |psi|^2
    frequencies: Array  # (K,) in the best well
    energy: float

    def cloud(self, count: int, random: np.random.Generator, stretch: Array | float = 2**0.5) -> Array:
        """(K, count) points. The default stretch makes them follow psi rather than |psi|^2."""
        well = np.arange(count) % self.centres.shape[1]
        scatter = stretch * self.widths[:, well] * random.normal(size=(len(self.widths), count))
        return self.hamiltonian.frame.from_cartesian @ (self.centres[:, well] + scatter)

    def probes(self, count: int = 2048) -> Array:
        """Points at which to compare values: in and around the wells, close in and far out."""
        random = np.random.default_rng(1)
        return self.cloud(count, random, 10 ** random.uniform(-0.7, 1.2, count))

    @property
    def fastest(self) -> float:
        return max(float(self.frequencies.max()), self.hamiltonian.coulomb_energy)

    def allows_escape(self) -> bool:
        """Whether some particle can go far away without the potential growing without limit."""
        frame, start = self.hamiltonian.frame, self.cloud(1, np.random.default_rng(8))
        axes = frame.from_cartesian[:, self.frequencies > 0] * self.widths.max()
        near, far = (self.hamiltonian.exact(start + reach * np.hstack([axes, -axes])) for reach in (1e3, 1e6))
        return bool((far < near + self.fastest).any())

    def default_time_step(self, guided: bool) -> float:
        """A round step whose bias is about 1e-4 of the zero-point energy, or less if `guided`."""
        fastest = float(self.frequencies.max())
        step = 0.05 / fastest
        if coulomb := self.hamiltonian.coulomb_energy:
            step = min(step, 0.0801 / coulomb)
        points = self.cloud(1024, np.random.default_rng(2), 1.0)
        for _ in range(8):  # steep walls need more than the widths suggest
            if not trotter_error(self.hamiltonian.typed, points, step) > 1e-4 * fastest:
                break
            step /= 1.5
        step /= 2 if guided else 1
        decade = 10.0 ** math.floor(math.log10(step))
        return float(f"{max(digit for digit in (0.5, 1, 2, 3, 5) if digit * decade <= step) * decade:.1e}")


def trotter_error(potential: Field, points: Array, time_step: float, weights: Array | None = None) -> float:
    """dt^2 <|grad V|^2 / m> / 24, with the slope taken across a step so that a pole stays finite."""
    ahead, behind = _one_step_away(potential, points, time_step)
    with np.errstate(all="ignore"):
        squared = np.nan_to_num(np.minimum((time_step * (ahead - behind) / 2) ** 2, 1))
    return float(np.average(squared, weights=weights)) / (24 * time_step)


def line_average_error(potential: Field, points: Array, time_step: float, weights: Array) -> float:
    """dt |<laplacian V / m>| / 12."""
    ahead, behind = _one_step_away(potential, points, time_step)
    with np.errstate(all="ignore"):
        curvature = np.nan_to_num(ahead + behind - 2 * potential(points)).clip(-1 / time_step, 1 / time_step)
    return abs(float(np.average(curvature, weights=weights))) / 12


def _one_step_away(potential: Field, points: Array, time_step: float) -> tuple[Array, Array]:
    step = np.sqrt(time_step / potential.frame.masses)[:, None] * np.random.default_rng(3).normal(
        size=points.shape
    )
    return potential(points + step), potential(points - step)


def find_free_axes(potential: Field) -> tuple[int, ...]:
    frame, random = potential.frame, np.random.default_rng(4)
    reach = np.geomspace(0.01, 1000, 1024)
    points = random.normal(size=(frame.size, len(reach))) * reach
    free = []
    for axis in range(frame.dimensions):
        direction = frame.from_cartesian[:, frame.along(axis)].sum(axis=1, keepdims=True)
        moved = points + direction * reach * random.normal(size=len(reach))
        # Moving loses digits of the distances between particles, so a few points may miss by rounding.
        if np.isclose(potential(points), potential(moved), rtol=1e-8, atol=0, equal_nan=True).mean() > 0.995:
            free.append(axis)
    return tuple(free)
