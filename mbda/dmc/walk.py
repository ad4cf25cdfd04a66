"""A problem with its formulas compiled, in the form that the kernel takes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.dmc.guidance import AutomaticGuidance, Guidance, Reading, TypedGuidance
from mbda.dmc.programs import chamber_tables, is_permuted, values_on_images
from mbda.formula.graph import cost_of
from mbda.kernel.guide import NODE_FLOOR
from mbda.kernel.layout import NO_CALLS, Rules
from mbda.kernel.loops import compiled_loops
from mbda.model.field import Field
from mbda.problem import Problem
from mbda.symmetry.permutations import mapped
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.walls import vanishes_at_walls

LOOK_AHEAD = 4.0  # in the time scale of the strongest Coulomb pair. Smooth potentials gain nothing from any.


class Drawn(NamedTuple):
    """One image of each walker, which stands for them all."""

    image: Array
    points: Array  # (K, n)
    amplitudes: Array  # there, over the chance of drawing it
    heights: Array


class Walk:
    """The walk of one class, or of several together, with or without a trial function."""

    def __init__(
        self, problem: Problem, labels: list[int], psi: Field | None = None, forward_walking: bool = False
    ) -> None:
        self.problem, self.labels, self.psi, self.forward_walking = problem, labels, psi, forward_walking
        self.frame, self.sectors = problem.frame, problem.sectors
        sectors, potential = problem.sectors, problem.action.potential.without_surface
        self.sector_labels = sectors.of_classes(labels)
        self.own_rows = sectors.count if problem.scheme == "averaged" else 1
        self.built = psi if isinstance(psi, AutomaticTrial) else None
        self.guide = self.built.guide if self.built else psi
        self.reads = sectors.needs_reader(labels[0]) and not problem.propagating

        self._field = potential = potential.written_out() if is_permuted(sectors) else potential
        self._potential = values_on_images(sectors, potential.expression)
        self.cost = self._potential.cost + sectors.cost  # operations per walker-step
        self.cost += sectors.count * (potential.cost - cost_of([potential.expression]) + problem.surface_cost)
        self.guidance = Guidance()
        if self.built:
            self.guidance = AutomaticGuidance(problem, labels[0], self.built, self.cost)
        elif psi:
            self.guidance = TypedGuidance(problem, psi, self.cost)
        elif self.reads:
            cloud = self.frame.to_cartesian @ problem.start.cloud(256, np.random.default_rng(23), 1.0)
            self.guidance = Reading(problem, problem.slater_part_of(labels[0], cloud).signs())
        self.cost += self.guidance.cost

    def rules(self) -> Rules:
        problem, sectors, permuting = self.problem, self.sectors, self.frame.permuted
        shifts = np.zeros(sectors.count, dtype=np.int64) if permuting else sectors.shifts
        return Rules(
            time_step=problem.time_step,
            steps=problem.steps_per_leg,
            stride=1,
            look_ahead=LOOK_AHEAD * (not permuting) / (problem.hamiltonian.coulomb_energy or np.inf),
            line_average=problem.line_average,
            averaged=problem.scheme == "averaged",
            spread=np.sqrt(problem.time_step / self.frame.masses),
            stiffness=self.frame.masses / problem.time_step,
            walls=np.array(sectors.walls, dtype=np.int64),
            side=problem.side.copy(),
            permuting=permuting,
            chambers=chamber_tables(sectors, self.labels[0]),
            reads=self.reads,
            images=sectors.count,
            maps=np.ascontiguousarray(sectors.maps),
            image_bits=float(np.log2(len(sectors.shifts))),
            image_flips=sectors.image_flips,
            shifts=sectors.shifts,
            row_shifts=np.concatenate(
                [shifts[: self.own_rows], shifts[: self.forward_walking * sectors.count]]
            ),
            own_rows=self.own_rows,
            sectors=self.sector_labels,
            potential=self._potential.graph.bind(self._field.values),
            potential_batch=self._potential.size,
            loops=compiled_loops(self._field),
            surface=NO_CALLS,
            **self.guidance.rules(),
        )

    @cached_property
    def has_mixed_estimator(self) -> bool:
        """Whether the projected estimator can be used."""
        if not self.psi or self.problem.has_bare_wall:
            return False
        return bool(self.built) or vanishes_at_walls(self.psi, self.problem.action, self.problem.scales)

    def drawn(self, positions: Array, on_images: Array, uniform: Array) -> Drawn:
        """By the size of each amplitude, times that of the guide if there is one."""
        odds, heights = np.abs(on_images), self.guidance.heights(positions) + np.zeros_like(on_images)
        if self.guide:
            odds *= np.sqrt(heights**2 + NODE_FLOOR * (heights**2).mean(axis=0))
        cumulative = np.cumsum(odds + 1e-300, axis=0)
        image = (cumulative[:-1] < uniform * cumulative[-1]).sum(axis=0)
        chosen = image, np.arange(len(image))
        amplitudes = on_images[chosen] * cumulative[-1] / (odds[chosen] + 1e-300)
        return Drawn(image, mapped(self.sectors.maps[image].T, positions), amplitudes, heights[chosen])
