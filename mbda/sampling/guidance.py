"""A trial function as programs for the kernel: compiled if it was typed, and interpreted if it was built."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.calculus import laplacian
from mbda.formula.graph import Expr, number, ordered, symbol
from mbda.formula.operations import OPAQUE
from mbda.kernel.listing import InterpretedGraph
from mbda.kernel.loops import compiled_loops
from mbda.kernel.program import NO_PROGRAM, CompiledGraph, evaluate_program
from mbda.model.field import Field
from mbda.model.frame import Frame
from mbda.problem import Problem
from mbda.trial.automatic import AutomaticTrial
from mbda.trial.overlap import EnergyOutputs, amplitude_names, guide_outputs

# In nodes. Beyond these, compiling or listing a graph costs more than sharing between images saves.
LARGEST_COMPILED, LARGEST_INTERPRETED = 1500, 12_000
PROJECTING = 0.7  # the work of a leg's projection, over that of its steps


class Batched(NamedTuple):
    """A program that handles `size` images at a time."""

    graph: CompiledGraph | InterpretedGraph
    size: int
    cost: int  # over all images


def batched(
    outputs: Callable[[Sequence[int]], list[Expr]],
    flips: Sequence[int],
    inputs: list[str],
    interpreted: bool = False,
) -> Batched:
    size, graph = 1, outputs(flips[:1])
    while size < len(flips) and 1.5 * len(ordered(graph)) < (
        LARGEST_INTERPRETED if interpreted else LARGEST_COMPILED
    ):
        size *= 2
        graph = outputs(flips[:size])
    program = InterpretedGraph(graph, inputs) if interpreted else CompiledGraph(graph, inputs)
    return Batched(program, size, program.cost * len(flips) // size)


class Guidance:
    """Of a walk with no trial function."""

    cost = 0  # for each step

    def rules(self) -> dict[str, Any]:
        """The entries of `Rules`."""
        return dict.fromkeys(("guide", "heights", "local_energy", "exact"), NO_PROGRAM) | {
            "guide_batch": 1,
            "wary": True,
            "tail_level": 0.0,
            "tail_power": 0.0,
            "negligible": 0.0,
            "glimpses": 0,
            "local_energy_batch": 1,
            "exact_loops": compiled_loops(None),
        }


class TypedGuidance(Guidance):
    def __init__(self, problem: Problem, psi: Field) -> None:
        self.problem, self.psi, self._outputs = problem, psi, EnergyOutputs(problem.action)
        flips = problem.sectors.image_flips.tolist()
        inputs = [*problem.frame.names, *amplitude_names(len(flips))]
        self._guide = batched(lambda some: guide_outputs(psi, some), flips, inputs)
        # The kernel adds looped terms to H psi image by image.
        together = flips[: 1 if problem.hamiltonian.exact.loops else None]
        self._energy = batched(lambda some: self._outputs(psi, some), together, inputs)
        self.cost = 2 * self._guide.cost

    def rules(self) -> dict[str, Any]:
        values = self._outputs.values | self.psi.values
        return super().rules() | {
            "guide": self._guide.graph.bind(values),
            "guide_batch": self._guide.size,
            "local_energy": self._energy.graph.bind(values),
            "local_energy_batch": self._energy.size,
            "exact_loops": compiled_loops(self.problem.hamiltonian.exact),
        }

    def overlaps(self, psi: Field, positions: Array, on_images: Array) -> tuple[Array, Array]:
        """Each walker's overlap with `psi` and with H `psi`, for any values of its parameters."""
        size, sums, problem = self._energy.size, np.zeros((2, positions.shape[1])), self.problem
        program, exact = self._energy.graph.bind(self._outputs.values | psi.values), problem.hamiltonian.exact
        for first in range(0, problem.sectors.count, size):
            reflected = positions * problem.frame.signs(int(problem.sectors.image_flips[first]))
            outputs = evaluate_program(program, np.vstack([reflected, on_images[first : first + size]]), 2)
            looped = sum(loop(reflected, exact.values) for loop in exact.loops)
            sums += outputs
            sums[1] += outputs[0] * np.where(looped > OPAQUE, 0.0, looped)
        return sums[0], sums[1]


class AutomaticGuidance(Guidance):
    def __init__(self, problem: Problem, label: int, psi: AutomaticTrial, plain_cost: int) -> None:
        self.problem, self.psi, count = problem, psi, problem.sectors.count
        self._wary = bool(label) and count > 1
        flips, frame, exact = (
            tuple(problem.sectors.image_flips.tolist()),
            problem.frame,
            problem.hamiltonian.exact,
        )
        self._guide, self._heights, self._energy = _listings(
            frame, psi.expression, psi.guide.expression, flips
        )
        self._exact = CompiledGraph([exact.expression], frame.names)
        steps, each = problem.steps_per_leg, self._energy.cost + exact.cost + 3 * count
        affordable = int(PROJECTING * steps * (plain_cost + self._guide.cost) / each)
        # A switching walker has no random number to spare.
        self._glimpses = (
            max(affordable, 1) if 2 * affordable < count > 1 and problem.scheme == "averaged" else 0
        )
        self.cost = self._guide.cost + 40 + (self._guide.cost + each * (self._glimpses or count)) // steps

    def rules(self) -> dict[str, Any]:
        psi, exact = self.psi, self.problem.hamiltonian.exact
        return {
            "guide": self._guide.graph.bind(psi.guide.values),
            "guide_batch": self._guide.size,
            "heights": self._heights.bind(psi.guide.values),
            "wary": self._wary,
            "tail_level": psi.facts.tail_level,
            "tail_power": psi.facts.tail_power,
            "negligible": 1e-9,
            "glimpses": self._glimpses,
            "local_energy": self._energy.bind(psi.values),
            "local_energy_batch": 1,
            "exact": self._exact.bind(exact.values),
            "exact_loops": compiled_loops(exact),
        }


@lru_cache(maxsize=4)  # every pilot asks for them again
def _listings(
    frame: Frame, psi: Expr, guide: Expr, flips: tuple[int, ...]
) -> tuple[Batched, InterpretedGraph, InterpretedGraph]:
    inputs = [*frame.names, *amplitude_names(len(flips))]
    steering = batched(
        lambda some: guide_outputs(Field(frame, guide, {}), some), flips, inputs, interpreted=True
    )
    heights = InterpretedGraph([frame.image(guide, g) for g in flips[: steering.size]], frame.names)
    kinetic = laplacian(
        psi, {name: number(-0.5 / m) for name, m in zip(frame.names, frame.masses, strict=True)}
    )
    amplitude = symbol(inputs[frame.size])
    return steering, heights, InterpretedGraph([amplitude * psi, amplitude * kinetic], inputs)
