"""Fresh walkers for each projection: from the trial function's own distribution, if there is one."""

from functools import partial

import numpy as np

from mbda.arrays import Array
from mbda.codegen.program import evaluate_program
from mbda.dmc.cloud import at_points, scatter
from mbda.dmc.population import Population
from mbda.dmc.slab import SLAB, Slab
from mbda.dmc.walk import Walk
from mbda.formula.graph import ZERO
from mbda.kernel.layout import Leg
from mbda.kernel.metropolis import NOWHERE, Metropolis
from mbda.parallel.blocks import Mapper, in_blocks
from mbda.vmc.ensemble import BLOCK, sampled, sampler_of, strides_for

STEPS, FIRST_STEPS = 64, 1024  # of Metropolis: from points that follow psi^2, and from a first guess
BLUR = 0.1  # sends some walkers to the nodes, where their amplitudes would else be huge
_RESTARTING = 3


class Source:
    """The supply of fresh walkers for a walk's projections."""

    def __init__(self, walk: Walk) -> None:
        self._walk, frame = walk, walk.frame
        if not (psi := walk.psi):
            return
        self._blur = BLUR / frame.size
        self._sampler = sampler_of(frame, ZERO, psi.expression).bind(psi.values)
        if walk.built:
            self._points = walk.built.start
        else:
            cloud = frame.to_cartesian @ walk.problem.survey.start.cloud(
                BLOCK, np.random.default_rng(24), 1.0
            )
            self._strides = strides_for(self._sampler, cloud)
            points, densities = sampled(self._rules(0, 0, FIRST_STEPS), cloud, 0)
            self._points = points[:, densities > NOWHERE]
        self._strides = strides_for(self._sampler, self._points)

    def refill(self, population: Population, number: int) -> None:
        """Replace the walkers with fresh ones. `number` sets this draw apart from the others."""
        if not self._walk.psi:
            scatter(population, number)
            return
        rules, labels = self._rules(number, population.seed, STEPS), self._walk.labels

        def fresh(slab: Slab) -> dict[str, Array]:
            random = slab.random(population.seed, _RESTARTING, number)
            places = random.integers(self._points.shape[1], size=SLAB)[slab.own]
            points, _ = sampled(rules, self._points[:, places], slab.start, each)
            return at_points(
                self._walk, points, np.full(len(slab), labels[0]), partial(self._on_images, each)
            )

        with in_blocks(population.threads) as each:
            population.fill(fresh)

    def _rules(self, number: int, seed: int, steps: int) -> Metropolis:
        leg = Leg(number, seed ^ 2**62, 0.0, 0, 0.5, 0, 0)
        return Metropolis(
            self._sampler, self._strides, self._walk.frame.dimensions, 2.0, self._blur, steps, leg
        )

    def _on_images(self, each: Mapper, positions: Array) -> tuple[Array, Array]:
        frame = self._walk.frame

        def on(image: int) -> tuple[Array, Array]:
            outputs = evaluate_program(
                self._sampler,
                frame.to_cartesian @ self._walk.group.on_image(image, positions),
                frame.size + 2,
            )
            return outputs[1].copy(), outputs[1] ** 2 + self._blur * self._strides**2 @ outputs[2:] ** 2

        heights, densities = zip(*each(on, range(self._walk.group.count)), strict=True)
        return np.array(heights), np.sum(densities, axis=0)
