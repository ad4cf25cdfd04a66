"""A trial function as programs for the kernel: compiled if it was typed, and interpreted if it was built."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.program import NO_PROGRAM, CompiledGraph, Program, evaluate_program
from mbda.dmc.programs import batched, heights_on_images, is_permuted, overlap_on_images
from mbda.formula.calculus import laplacian
from mbda.formula.graph import Expr, number, symbol
from mbda.formula.operations import OPAQUE
from mbda.kernel.loops import compiled_loops
from mbda.model.field import Field
from mbda.model.frame import Frame
from mbda.problem import Problem
from mbda.symmetry.permutations import mapped
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.overlap import EnergyOutputs, amplitude_names

MIXED_COST = 0.7  # the work of a leg's projection, over that of its steps
MOST_SAMPLED_IMAGES = 12


class Guidance:
    """Of a walk with no trial function."""

    cost = 0  # for each step

    def rules(self) -> dict[str, Any]:
        """The entries of `Rules`."""
        return dict.fromkeys(("guide", "heights", "local_energy", "exact"), NO_PROGRAM) | {
            "guide_batch": 1,
            "limits_drift": True,
            "tail_level": 0.0,
            "tail_power": 0.0,
            "negligible": 0.0,
            "sampled_images": 0,
            "local_energy_batch": 1,
            "exact_loops": compiled_loops(None),
        }

    def heights(self, positions: Array) -> Array:
        """(S or 1, n) a function through which the amplitudes on the images can be read."""
        return np.ones((1, positions.shape[1]))


class Reading(Guidance):
    """Of a walk whose amplitudes are read through a function, which may do no more than that."""

    def __init__(self, problem: Problem, function: Field) -> None:
        self.problem, self._function, self._batch = problem, function, problem.sectors.count

    @cached_property
    def _heights(self) -> Program:
        function = self._function
        return heights_on_images(self.problem.sectors, function.expression, self._batch).bind(function.values)

    def rules(self) -> dict[str, Any]:
        return super().rules() | {"heights": self._heights}

    def heights(self, positions: Array) -> Array:
        sectors = self.problem.sectors
        if is_permuted(sectors):
            return evaluate_program(self._heights, positions, sectors.count)
        return self._function(sectors.images_of(positions))


class Steering(Reading):
    """Of a walk with a guide."""

    def __init__(self, problem: Problem, guide: Field, interpreted: bool) -> None:
        super().__init__(problem, guide)
        self._guide = overlap_on_images(problem.sectors, guide.expression, interpreted)
        self._batch, self._sampled_images = self._guide.size, 0

    def rules(self) -> dict[str, Any]:
        return Guidance.rules(self) | {
            "guide": self._guide.graph.bind(self._function.values),
            "guide_batch": self._batch,
            "heights": self._heights if self._sampled_images else NO_PROGRAM,
            "sampled_images": self._sampled_images,
            "exact_loops": compiled_loops(self.problem.hamiltonian.exact),
        }

    def _affordable_images(self, plain_cost: int, each: int) -> int:
        """Images to project on, at a cost of `each`; 0 for all."""
        problem = self.problem
        affordable = int(MIXED_COST * problem.steps_per_leg * (plain_cost + self._guide.cost) / each)
        # A switching walker has no random number to spare.
        drawn = (
            2 * min(affordable, MOST_SAMPLED_IMAGES) < problem.sectors.count > 1
            and problem.scheme == "averaged"
        )
        return min(max(affordable, 1), MOST_SAMPLED_IMAGES) if drawn else 0


class TypedGuidance(Steering):
    def __init__(self, problem: Problem, psi: Field, plain_cost: int) -> None:
        super().__init__(problem, psi, interpreted=False)
        self.psi, self._outputs = psi, EnergyOutputs(problem.action)
        flips, exact = problem.sectors.image_flips.tolist(), problem.hamiltonian.exact
        inputs = [*problem.frame.names, *amplitude_names(len(flips))]
        # The kernel adds looped terms and a surface to H psi image by image.
        together = flips[: 1 if exact.loops or problem.hamiltonian.surface else None]
        self._energy = batched(lambda some: self._outputs(psi, some), together, inputs, interpreted=False)
        each = self._energy.cost + exact.cost
        self._sampled_images = (
            self._affordable_images(plain_cost, each) if is_permuted(problem.sectors) else 0
        )
        self.cost = 2 * self._guide.cost

    def rules(self) -> dict[str, Any]:
        values = {**self._outputs.values, **self.psi.values}
        return super().rules() | {
            "local_energy": self._energy.graph.bind(values),
            "local_energy_batch": self._energy.size,
        }

    def overlaps(self, psi: Field, positions: Array, on_images: Array) -> tuple[Array, Array]:
        """Each walker's overlap with `psi` and with H `psi`, for any values of its parameters."""
        size, sums, problem = self._energy.size, np.zeros((2, positions.shape[1])), self.problem
        program, exact = (
            self._energy.graph.bind({**self._outputs.values, **psi.values}),
            problem.hamiltonian.exact,
        )
        for first in range(0, problem.sectors.count, size):
            image = mapped(problem.sectors.maps[first], positions)
            outputs = evaluate_program(program, np.vstack([image, on_images[first : first + size]]), 2)
            looped = sum(loop(image, exact.values) for loop in exact.loops)
            if problem.hamiltonian.surface:
                looped += np.nan_to_num(problem.hamiltonian.field(problem.hamiltonian.on_surface)(image))
            sums += outputs
            sums[1] += outputs[0] * np.where(looped > OPAQUE, 0.0, looped)
        return sums[0], sums[1]


class AutomaticGuidance(Steering):
    def __init__(self, problem: Problem, label: int, psi: AutomaticTrial, plain_cost: int) -> None:
        super().__init__(problem, psi.guide, interpreted=True)
        self.psi, self._limits_drift = psi, not problem.sectors.knows_nodes(label)
        frame, exact, count = problem.frame, problem.hamiltonian.exact, problem.sectors.count
        self._energy = _kinetic_energy(frame, psi.expression)
        self._exact = CompiledGraph([exact.without_surface.expression], frame.names)
        each = self._energy.cost + exact.cost + 3 * count
        self._sampled_images = self._affordable_images(plain_cost, each)
        measuring = self._guide.cost + each * (self._sampled_images or count)
        self.cost = self._guide.cost + 40 + measuring // problem.steps_per_leg

    def rules(self) -> dict[str, Any]:
        psi, exact = self.psi, self.problem.hamiltonian.exact
        return super().rules() | {
            "limits_drift": self._limits_drift,
            "tail_level": psi.statistics.tail_level,
            "tail_power": psi.statistics.tail_power,
            "negligible": 1e-9,
            "local_energy": self._energy.bind(psi.values),
            "exact": self._exact.bind(exact.values),
        }


@lru_cache(maxsize=4)  # every pilot asks for it again
def _kinetic_energy(frame: Frame, psi: Expr) -> InterpretedGraph:
    """(position, amplitude) -> the overlap with psi and with T psi."""
    (name,) = amplitude_names(1)
    kinetic = laplacian(psi, {q: number(weight) for q, weight in frame.kinetic_weights.items()})
    return InterpretedGraph([symbol(name) * psi, symbol(name) * kinetic], [*frame.names, name])
