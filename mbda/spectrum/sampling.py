"""Metropolis sampling of a density that spreads over several wells, or over many scales of length."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.program import evaluate_program
from mbda.formula.calculus import gradient
from mbda.formula.graph import ZERO, Expr, apply
from mbda.formula.reference import Values
from mbda.kernel.layout import Leg
from mbda.kernel.metropolis import NOWHERE, Metropolis
from mbda.parallel.blocks import Mapper
from mbda.survey.scales import Scales
from mbda.vmc.ensemble import comb, hopped, sampled, sampler_of, strides_for
from mbda.vmc.failures import VanishingTrial

FLOOR = 1e-280  # of a density, whose root would else have no gradient where it underflows
BALANCINGS, REWEIGHTINGS, LARGEST_CHANGE = 6, 4, 10.0  # of a cover's weights; the last in each reweighting
STEPS, JUMPS = 24, 8


class Jumps(NamedTuple):
    """The long moves that a density needs."""

    dilates: bool = False  # one particle's distance from the rest changes by a factor
    sites: Array | None = None  # (d, any), between which particles hop


class Cover(NamedTuple):
    """A density that reaches wherever any function of a basis does. It is a mixture with named weights."""

    density: Expr
    weights: dict[str, float]
    shares: Sequence[Mapping[str, float]]  # that each set of weights should get. The first set is outermost.


def root_of(density: Expr) -> Expr:
    return apply("sqrt", density + FLOOR)


class Sampler:
    """The Metropolis moves for the square of a positive `guide`, in Cartesian coordinates."""

    def __init__(self, scales: Scales, guide: Expr, jumps: Jumps) -> None:
        self._frame, self._is_free, self._jumps = scales.hamiltonian.frame, bool(scales.free_axes), jumps
        self.graph = sampler_of(self._frame, ZERO, guide)

    def bind(self, values: Values, points: Array) -> None:
        """Take these values for the guide's names, and steps that suit it near (K, n) points."""
        program = self.graph.bind(values)
        leg, strides = Leg(0, 0, 0.0, 0, 0.5, 0, 0), strides_for(program, points)
        self._rules = Metropolis(program, strides, self._frame.dimensions, 2.0, 0.0, 0, leg)

    def log_density(self, points: Array, each: Mapper = map) -> Array:
        """Return the (n,) log of the guide's square at (K, n) points."""
        return sampled(self._rules, points, 0, each)[1]

    def moved(
        self,
        points: Array,
        random: np.random.Generator,
        steps: int = STEPS,
        jumps: int = JUMPS,
        each: Mapper = map,
    ) -> tuple[Array, Array]:
        """Return (K, n) points after some jumps and steps, with the (n,) log of the density there."""
        sites = self._jumps.sites
        density = self.log_density(points, each) if self._jumps.dilates else points[0]
        for jump in range(jumps * self._jumps.dilates):
            there, log_volume = (
                (hopped(points, sites, random), 0.0)
                if sites is not None and jump % 2
                else self._dilated(points, random)
            )
            proposed = self.log_density(there, each)
            taken = proposed - density + log_volume > np.log(random.random(len(density)))
            points, density = np.where(taken, there, points), np.where(taken, proposed, density)
        leg = self._rules.leg._replace(key=int(random.integers(2**62)))
        return sampled(self._rules._replace(steps=steps, leg=leg), points, 0, each)

    def resampled(self, points: Array, log_density: Array, count: int, random: np.random.Generator) -> Array:
        """Return `count` of (K, n) points that follow another density, so that they nearly follow this."""
        now = self.log_density(points)
        usable = (now > NOWHERE) & (log_density > NOWHERE)
        if not usable.any():
            raise VanishingTrial
        change = (now - log_density)[usable]
        return points[:, usable][
            :, random.permutation(comb(np.minimum(change, np.quantile(change, 0.99)), count))
        ]

    def _dilated(self, points: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Stretch and mirror one particle's offset. Return the points and the log of the change of volume."""
        d, masses = (
            self._frame.dimensions,
            self._frame.cartesian_masses.reshape(-1, self._frame.dimensions, 1),
        )
        positions = points.reshape(len(masses), d, -1)
        moving = np.arange(len(masses))[:, None, None] == random.integers(len(masses), size=points.shape[1])
        others = masses * ~moving
        centre = (
            (others * positions).sum(axis=0) / others.sum(axis=0)
            if self._is_free and len(masses) > 1
            else np.zeros(1)
        )
        offset = (positions * moving).sum(axis=0) - centre
        normal, stretch = random.normal(size=offset.shape), random.standard_normal(points.shape[1:])
        mirroring = (
            random.integers(2, size=len(stretch))
            * 2
            * (normal * offset).sum(axis=0)
            / (normal**2).sum(axis=0)
        )
        there = centre + np.exp(stretch) * (offset - mirroring * normal)
        return np.where(moving, there, positions).reshape(points.shape), d * stretch


def balanced(
    cover: Cover,
    scales: Scales,
    jumps: Jumps,
    values: Values,
    cloud: Array,
    random: np.random.Generator,
    each: Mapper,
) -> tuple[Cover, Sampler, Array]:
    """Give a cover's weights their shares. Return it, its sampler, and its points."""
    names, weights, points = list(cover.weights), dict(cover.weights), cloud
    slopes = InterpretedGraph(
        [cover.density, *gradient(cover.density, names)], scales.hamiltonian.frame.names
    )
    sampler = Sampler(scales, root_of(cover.density), jumps)
    for _ in range(BALANCINGS):
        sampler.bind({**values, **weights}, points)
        points, log_density = sampler.moved(points, random, each=each)
        for _ in range(REWEIGHTINGS):
            outputs = evaluate_program(slopes.bind({**values, **weights}), points, 1 + len(names))
            means = np.nan_to_num(outputs / np.exp(log_density), nan=0.0, posinf=0.0).mean(axis=1)
            found = {name: weights[name] * mean + 1e-300 for name, mean in zip(names, means[1:], strict=True)}
            for shares in cover.shares:
                changes = np.array([share / found[name] for name, share in shares.items()])
                changes *= sum(found[name] for name in shares) / sum(shares.values())
                changes = changes.clip(1 / LARGEST_CHANGE, LARGEST_CHANGE)
                weights |= {
                    name: weights[name] * change
                    for name, change in zip(shares, changes.tolist(), strict=True)
                }
        sampler.bind({**values, **weights}, points)
        points = sampler.resampled(points, log_density, points.shape[1], random)
    return cover._replace(weights=weights), sampler, points
