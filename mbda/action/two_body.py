"""The two-body problem: the lowest state of one pair, or one particle, in one term, on a fine mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.operations import OPAQUE, WALL
from mbda.model.profile import Interval, Profile

GRADING = 0.002  # of the mesh; the term's effect is good to a few times its square
MOST_NODES = 300_000
_GAUSS = 0.5 + np.array([[-0.5], [0.5]]) / 3**0.5


class TwoBodyState(NamedTuple):
    """A positive function on the nodes, with H phi / phi: its energy, wherever phi is not negligible."""

    nodes: Array
    volumes: Array
    phi: Array
    local_energy: Array
    energy: float
    kinetic_energy: float


@dataclass(frozen=True)
class TwoBodyProblem:
    """The Schrodinger equation of one term in its own coordinate.

    A state of angular momentum l is r^l times the nodeless state of a space with 2 l more dimensions.
    """

    profile: Profile
    dimensions: int  # of that space. A profile that is not folded lies on the whole line.
    slope: float = 0.0  # with `curvature`, how the rest of the system holds this coordinate
    curvature: float = 0.0

    def surroundings(self, points: Array) -> Array:
        """Return the parabola that stands for the rest of the system, at values of the coordinate."""
        return points * (self.slope + self.curvature / 2 * points)

    def potential(self, points: Array) -> Array:
        """Return the term plus its surroundings, with a wall wherever the term is undefined."""
        return np.nan_to_num(self.profile(points), nan=WALL) + self.surroundings(points)

    def collapse(self) -> float | None:
        """Return a place that attracts so strongly that there is no lowest state, or None."""
        for place, strength, order in self.profile.poles():
            radial = self.profile.folded and place == 0 and self.dimensions > 1
            walled = (
                np.nan_to_num(
                    self.profile(place + np.array([-1e-9, 1e-9]) * self.profile.unit), nan=WALL
                ).max()
                > OPAQUE
            )
            critical = (self.dimensions - 2) ** 2 / 4 if radial else 1 / 4
            falls = order > 2.02 or (order > 1.98 and -2 * self.profile.mass * strength > critical)
            if strength < 0 and (falls if radial or walled else order > 0.98):
                return place
        return None

    def mesh(self, windows: list[Interval], time_step: float) -> Array:
        """Return rising nodes that resolve the term within the `windows`, and reach far beyond them."""
        profile, stride = self.profile, (time_step / self.profile.mass) ** 0.5
        first, last = windows[0][0], windows[-1][1]
        far = 1e4 * stride + 2 * np.abs([*profile.landmarks, first, last]).clip(0, 1e7 * stride).max()
        # A term that falls away for ever is held by something else, so its far side is left out.
        floor = np.median(self.potential(np.linspace(first, last, 99))) - 100 / time_step
        low, high = (
            edge
            if (ends := self.potential(side * far * np.array([0.5, 1])))[1] < min(ends[0], floor)
            else side * far
            for edge, side in ((first, -1), (last, 1))
        )
        nodes = profile.mesh(
            0.0 if profile.folded else min(low, first), max(high, last), windows, stride, GRADING
        )
        while len(nodes) < MOST_NODES / 2:  # for ripples, which have no landmarks
            sizes = np.diff(nodes)
            a, middle, b = self.potential(nodes[:-1] + sizes * np.array([[0.1], [0.5], [0.9]]))
            bent = np.abs(a + b - 2 * middle) > 1e-3 * np.abs(middle) + 1e-6 / time_step
            bent &= (np.abs(a + b - 2 * middle) * profile.mass * sizes**2 > 1e-9) & (sizes > 1e-5 * stride)
            bent &= (middle * profile.mass * sizes**2 < 1) & (nodes[1:] > first) & (nodes[1:] < last)
            if not bent.any():
                break
            nodes = np.sort(np.append(nodes, (nodes[:-1] + sizes / 2)[bent]))
        return nodes

    def solve(
        self, nodes: Array, time_step: float, with_term: bool = True, blur: float = 0.0
    ) -> TwoBodyState:
        """Return the lowest state on the (n,) `nodes`.

        Linear elements with lumped masses are of second order, and positive however fast the state falls.
        A `blur` leaves in the states within that energy, so that phi levels off away from the term.
        """
        from scipy.linalg import lapack

        sizes = np.diff(nodes)
        points = nodes[:-1] + sizes * _GAUSS
        measure = sizes / 2 * np.abs(points) ** (self.dimensions - 1)

        def on_nodes(values: Array) -> Array:
            return np.append(((1 - _GAUSS) * values).sum(0), 0) + np.append(0, (_GAUSS * values).sum(0))

        highest = 1e24 / time_step  # as good as infinite, yet phi does not underflow
        potential: Callable[[Array], Array] = self.potential if with_term else self.surroundings
        volumes, energies = on_nodes(measure), on_nodes(measure * np.minimum(potential(points), highest))
        for place, strength, order in self.profile.poles() if with_term else ():
            on_a_line = self.dimensions == 1 or place != 0
            if on_a_line and strength > 0 and order > 0.98:  # its integral is infinite, so nothing crosses
                energies[nodes == place] = highest * volumes[nodes == place]
        flow = measure.sum(axis=0) / (2 * self.profile.mass * sizes**2)
        diagonal = np.append(flow, 0) + np.append(0, flow) + energies

        def factors(shift: float) -> tuple[Array, Array, int]:
            return lapack.dpttrf(diagonal - shift * volumes, -flow)

        # H - E is positive definite just as long as E lies below the lowest level.
        resolution = 1e-6 / time_step
        low, high = np.arcsinh(
            np.array([(energies / volumes).min(), (diagonal / volumes).min()]) / resolution
        )
        low -= 1
        while np.sinh(high) - np.sinh(low) > 0.1 + 1e-13 * np.cosh(low):
            middle = (low + high) / 2
            low, high = (low, middle) if factors(resolution * np.sinh(middle))[2] else (middle, high)
        energy = float(resolution * np.sinh(low))
        gap = blur + resolution + 1e-13 * abs(energy)
        while (factored := factors(energy - gap))[2]:  # by rounding
            gap *= 4

        # Inverse iteration. Being cut short leaves phi positive, and right, beyond any impenetrable wall.
        phi = np.ones(len(nodes))
        for _ in range(4):
            before, phi = phi, np.maximum(gap * lapack.dpttrs(*factored[:2], volumes * phi)[0], 1e-290)
        kinetic = float(flow @ np.diff(phi / phi.max()) ** 2 / (volumes @ (phi / phi.max()) ** 2))
        return TwoBodyState(nodes, volumes, phi, energy - gap + gap * before / phi, energy, kinetic)
