"""A problem with its formulas compiled, in the form that the kernel takes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr, cost_of, ordered
from mbda.formula.operations import OPAQUE
from mbda.kernel.guide import NODE_BLUR_STEPS
from mbda.kernel.layout import Rules
from mbda.kernel.loops import compiled_loops
from mbda.kernel.program import NO_PROGRAM, CompiledGraph, evaluate_program
from mbda.model.field import Field
from mbda.model.frame import previous
from mbda.problem import Problem
from mbda.symmetry.group import chi, hadamard
from mbda.trial.overlap import NODE_BLUR, EnergyOutputs, amplitude_names, guide_outputs
from mbda.trial.walls import STIFF, vanishes_at_walls

FORESIGHT = 4.0  # in the time scale of the strongest Coulomb pair. Smooth potentials gain nothing from any.
LARGEST_BATCH_GRAPH = 1500  # nodes; beyond this, compiling costs more than sharing between images saves


class Batched(NamedTuple):
    """A program that handles `size` images at a time."""

    graph: CompiledGraph
    size: int
    cost: int  # over all images


class Walk:
    """The walk of one class, or of several together, with or without a trial function."""

    def __init__(
        self, problem: Problem, labels: list[int], psi: Field | None = None, tagged: bool = False
    ) -> None:
        self.problem, self.labels, self.psi, self.tagged = problem, labels, psi, tagged
        self.frame, self.sectors = frame, sectors = problem.frame, problem.sectors
        self.sector_labels = sectors.of_classes(labels)
        self.own_rows = sectors.count if problem.scheme == "averaged" else 1

        potential = problem.action.potential
        self._potential = self._batched(
            lambda flips: [frame.image(potential.expression, g) for g in flips],
            [*frame.names, *map(previous, frame.names)],
        )
        self.cost = self._potential.cost + 20 * (frame.size + sectors.count)  # operations per walker-step
        self.cost += sectors.count * (potential.cost - cost_of([potential.expression]))
        if psi:
            inputs = [*frame.names, *amplitude_names(sectors.count)]
            self._outputs = EnergyOutputs(problem.action)
            self._guide = self._batched(lambda flips: guide_outputs(psi, flips), inputs)
            # The kernel adds looped terms to H psi image by image.
            largest = 1 if problem.hamiltonian.exact.loops else sectors.count
            self._energy = self._batched(lambda flips: self._outputs(psi, flips), inputs, largest)
            self.cost += 2 * self._guide.cost

    def rules(self) -> Rules:
        problem, sectors = self.problem, self.sectors
        return Rules(
            time_step=problem.time_step,
            steps=problem.steps_per_leg,
            stride=1,
            foresight=FORESIGHT / (problem.hamiltonian.coulomb_energy or np.inf),
            line_average=problem.line_average,
            averaged=problem.scheme == "averaged",
            spread=np.sqrt(problem.time_step / self.frame.masses),
            stiffness=self.frame.masses / problem.time_step,
            walls=np.array(sectors.walls, dtype=np.int64),
            side=problem.side.copy(),
            image_bits=float(np.log2(sectors.count)),
            image_flips=sectors.image_flips,
            shifts=sectors.shifts,
            row_shifts=np.concatenate(
                [sectors.shifts[: self.own_rows], sectors.shifts[: self.tagged * sectors.count]]
            ),
            own_rows=self.own_rows,
            sectors=self.sector_labels,
            potential=self._potential.graph.bind(problem.action.potential.values),
            potential_batch=self._potential.size,
            loops=compiled_loops(problem.action.potential),
            guide=self._guide.graph.bind(self._values(self.psi)) if self.psi else NO_PROGRAM,
            guide_batch=self._guide.size if self.psi else 1,
            local_energy=self._energy.graph.bind(self._values(self.psi)) if self.psi else NO_PROGRAM,
            local_energy_batch=self._energy.size if self.psi else 1,
            exact_loops=compiled_loops(problem.hamiltonian.exact if self.psi else None),
        )

    @cached_property
    def projects(self) -> bool:
        """Whether the projected estimator can be used."""
        return bool(
            self.psi
            and vanishes_at_walls(self.psi, self.problem.action, self.problem.scales)
            and not self._bare_wall()
        )

    def _bare_wall(self) -> bool:
        return self.problem.search.at(self.problem.time_step).height * self.problem.time_step > STIFF

    def images_of(self, positions: Array) -> Array:
        """(K, S, n) from (K, n)."""
        return self.frame.signs(self.sectors.image_flips)[:, :, None] * positions[:, None]

    def unfold(self, amplitudes: Array, labels: Array) -> Array:
        """(S, n) amplitudes on the images, from (1 or S, n) amplitudes on the sectors."""
        relative = hadamard(amplitudes) if len(amplitudes) > 1 else amplitudes
        return relative * chi(labels, self.sectors.image_flips[:, None])

    def fold(self, on_images: Array, labels: Array) -> Array:
        """The inverse of `unfold`."""
        return hadamard(on_images * chi(labels, self.sectors.image_flips[:, None])) / self.sectors.count

    def overlaps(self, psi: Field, positions: Array, on_images: Array) -> tuple[Array, Array]:
        """Each walker's overlap with `psi` and with H `psi`, for any values of its parameters."""
        size, sums = self._energy.size, np.zeros((3, positions.shape[1]))
        program, exact = self._energy.graph.bind(self._values(psi)), self.problem.hamiltonian.exact
        for first in range(0, self.sectors.count, size):
            reflected = positions * self.frame.signs(int(self.sectors.image_flips[first]))
            outputs = evaluate_program(program, np.vstack([reflected, on_images[first : first + size]]), 3)
            looped = sum(loop(reflected, exact.values) for loop in exact.loops)
            sums += outputs
            sums[2] += outputs[0] * np.where(looped > OPAQUE, 0.0, looped)
        return sums[0], sums[2]

    def _values(self, psi: Field) -> dict[str, float]:
        return self._outputs.values | psi.values | {NODE_BLUR: NODE_BLUR_STEPS * self.problem.time_step}

    def _batched(
        self, outputs: Callable[[Sequence[int]], list[Expr]], inputs: list[str], largest: float = np.inf
    ) -> Batched:
        flips, size = self.sectors.image_flips.tolist(), 1
        graph = outputs(flips[:1])
        while size < min(len(flips), largest) and 1.5 * len(ordered(graph)) < LARGEST_BATCH_GRAPH:
            size *= 2
            graph = outputs(flips[:size])
        return Batched(CompiledGraph(graph, inputs), size, cost_of(graph) * len(flips) // size)
