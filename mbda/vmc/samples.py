"""What samples of a trial function say about its energy, and about a change to it."""

import math
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array


class Quality(NamedTuple):
    """The variational energy of a trial function, its error, and the variance of the local energy."""

    energy: float
    error: float
    variance: float  # of the local energy


class Samples(NamedTuple):
    """The (n,) values of psi and H psi, over the root of the density that the points follow."""

    psi: Array
    applied: Array

    def quality(self) -> Quality:
        norm = self.psi @ self.psi
        energy = self.psi @ self.applied / norm
        residual = self.applied - energy * self.psi
        # Branching leaves some points with a copy nearby.
        error = 1.3 * np.linalg.norm(self.psi * residual) / norm
        return Quality(float(energy), float(error), float(residual @ residual / norm))

    def gain_from(self, other: "Samples", energy: float, interval: float) -> float:
        """Return by how much 2 E + interval var(E_L) is lower for `other`, at the same points.

        As H is Hermitian, the change of E can be written so that its noise vanishes with the residuals.
        """
        old, new = (Samples(*(part / np.linalg.norm(s.psi) for part in s)) for s in (self, other))
        before, after = old.applied - energy * old.psi, new.applied - energy * new.psi
        change = (new.psi - old.psi) @ (after + before)
        gain = -2 * change + interval * (before @ before - after @ after + change**2)
        judgeable = new.psi @ old.psi > 0.5 and np.sum(new.psi**4) < 10 * np.sum(old.psi**4)
        return float(gain) if judgeable and np.isfinite(gain) else -math.inf
