"""A system's natural lengths and energies, and the starting cloud that follows from them.

They decide how a run is set up, and never enter its result.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr
from mbda.formula.landmarks import triggers
from mbda.model.field import Field, typical_size
from mbda.model.frame import Frame
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.splitting import S

NATURAL_COULOMB_STEP = 0.0801  # in the time scale of the tightest pair of charges


@dataclass(frozen=True)
class Scales:
    """The best product of Gaussians in each well, and the lengths and times that it implies."""

    hamiltonian: Hamiltonian
    free_axes: tuple[int, ...]  # along which the centre of mass moves freely
    centres: Array  # (K, wells), Cartesian; the best first
    widths: Array  # (K, wells) of |psi|^2
    frequencies: Array  # (K,) in the best well
    energy: float
    bound: bool = True  # whether any Gaussian is; if not, the rest means little
    pair_frequency: float = 0.0  # of the tightest pair that a term binds, which a product may not show

    def cloud(self, count: int, random: np.random.Generator, stretch: Array | float = 2**0.5) -> Array:
        """Draw (K, count) points. The default stretch makes them follow psi rather than |psi|^2."""
        well = np.arange(count) % self.centres.shape[1]
        scatter = stretch * self.widths[:, well] * random.normal(size=(len(self.widths), count))
        return self.hamiltonian.frame.from_cartesian @ (self.centres[:, well] + scatter)

    def probes(self) -> Array:
        """Return (K, n) points at which to compare values: in the wells, close in and far out."""
        random, count = np.random.default_rng(1), int(np.clip(2e7 / self.hamiltonian.exact.price, 256, 2048))
        widest = 1.2 if self.hamiltonian.region.centre is None else 0.5
        return self.cloud(count, random, 10 ** random.uniform(-0.7, widest, count))

    @property
    def fastest(self) -> float:
        """The highest frequency of any coordinate or Coulomb pair."""
        return max(float(self.frequencies.max()), self.hamiltonian.coulomb_energy)

    @property
    def size(self) -> float:
        """Roughly the largest distance in any of the wells, between particles or from the origin."""
        dimensions = self.hamiltonian.frame.dimensions
        positions = np.pad(
            self.centres.reshape(-1, dimensions, self.centres.shape[1]), ((0, 1), (0, 0), (0, 0))
        )
        return float(
            np.linalg.norm(np.ptp(positions, axis=0), axis=0).max() + dimensions * self.widths[:, 0].max()
        )

    @cached_property
    def allows_escape(self) -> bool:
        """Whether some particle can go far away at a cost that stays within reason."""
        if self.free_axes and self.hamiltonian.region.centre is not None:
            return True  # as an atom can leave a molecule. The surface may be unsound out there.
        frame, start = self.hamiltonian.frame, self.cloud(1, np.random.default_rng(8))
        axes = frame.from_cartesian[:, self.frequencies > 0] * self.widths.max()
        near, far = (self.hamiltonian.exact(start + reach * np.hstack([axes, -axes])) for reach in (1e3, 1e6))
        return bool(((far < near + self.fastest) & (far < self.energy + 1e4 * self.fastest)).any())

    @property
    def natural_step(self) -> float:
        """A round fraction of the shortest natural time. Measurements of the time-step error start here."""
        step = 0.0501 / (max(float(self.frequencies.max()), self.pair_frequency / 6) or self.fastest or 1.0)
        if coulomb := self.hamiltonian.coulomb_energy:
            step = min(step, NATURAL_COULOMB_STEP / coulomb)
        return round_step(step)

    @property
    def typical_gap(self) -> float:
        return 0.1 / self.natural_step

    def variational_energy(self, potential: Field) -> float:
        """Bound the ground energy in `potential` from above: the best Gaussian's, plus five errors."""
        frame, count = self.hamiltonian.frame, int(np.clip(3e7 / potential.price, 64, 4096))
        half = self.widths[:, :1] * np.random.default_rng(2).normal(size=(frame.size, count))
        with np.errstate(all="ignore"):
            values = (
                sum(potential(frame.from_cartesian @ (self.centres[:, :1] + x)) for x in (half, -half)) / 2
            )
            kinetic = mobilities(frame, self.free_axes) / 8 @ self.widths[:, 0] ** -2.0
            bound = kinetic + np.mean(values) + 5 * np.std(values) / count**0.5
        return float(bound) if np.isfinite(bound) else math.inf


def round_step(step: float) -> float:
    """Return the largest of 1, 1.5, 2, 3, 4, 5 and 7 times a power of ten that is at most `step`."""
    decade = 10.0 ** math.floor(math.log10(step))
    digits = (0.7, 1, 1.5, 2, 3, 4, 5, 7, 10)
    return float(f"{max(digit for digit in digits if digit * decade <= step * (1 + 1e-9)) * decade:.1e}")


def mobilities(frame: Frame, free_axes: tuple[int, ...]) -> Array:
    """Return the (K,) inverse masses, less the part that only moves a free centre of mass."""
    masses = frame.cartesian_masses
    mobility = 1 / masses
    for axis in free_axes:
        mobility[frame.along(axis)] -= 1 / masses[frame.along(axis)].sum()
    return np.where(mobility * masses < 1e-12, 0.0, mobility)


def pauli_factor(frame: Frame) -> list[float]:
    """Return each particle's mean energy in a round trap, over that of the lowest level."""
    factors, dimensions = [1.0] * len(frame.particles), frame.dimensions
    for group in frame.many_fermions:
        quanta = sorted(map(sum, product(range(len(group)), repeat=dimensions)))[: len(group)]
        factors[group.start : group.stop] = [1 + 2 * sum(quanta) / (len(group) * dimensions)] * len(group)
    return factors


def find_free_axes(hamiltonian: Hamiltonian) -> tuple[int, ...]:
    """Return the axes along which moving all particles together leaves the potential unchanged."""
    frame, potential, random = hamiltonian.frame, hamiltonian.exact, np.random.default_rng(4)
    reach = hamiltonian.region.reaches(1e-4, 1e4, 1024 if potential.price < 10_000 else 256)
    points = hamiltonian.region.scatter(random, frame.size, reach)
    # A narrow well can slip between all the points. A polynomial cannot, and its parts may cancel.
    narrow = [c for c, shape in hamiltonian.terms.items() if _may_be_narrow(shape)]
    free, values = [], potential(points)
    tolerance = max(potential.tolerance, 1e-8)
    noise = potential.tolerance * typical_size(values) * (hamiltonian.region.centre is not None)
    for axis in range(frame.dimensions):
        along = frame.along(axis)
        if any(abs(sum(c for k, c in form if k in along)) > 1e-9 for term in narrow for form in term.forms):
            continue
        direction = frame.from_cartesian[:, along].sum(axis=1, keepdims=True)
        moved = points + direction * reach * random.normal(size=len(reach))
        # Moving loses digits of the distances between particles, so a few points may miss by rounding.
        if np.isclose(values, potential(moved), rtol=tolerance, atol=noise, equal_nan=True).mean() > 0.99:
            free.append(axis)
    return tuple(free)


@lru_cache(maxsize=256)
def _may_be_narrow(shape: Expr) -> bool:
    return bool(triggers(shape, [S.name]))
