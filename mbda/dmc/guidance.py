"""A trial function as programs for the kernel: compiled if it was typed, and interpreted if it was built."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.program import NO_PROGRAM, CompiledGraph, evaluate_program
from mbda.formula.calculus import laplacian
from mbda.formula.graph import Expr, number, symbol
from mbda.kernel.loops import compiled_loops
from mbda.kernel.rules import Guide, Mixed
from mbda.model.field import Field
from mbda.model.frame import Frame
from mbda.problem import Problem
from mbda.symmetry.image_group import ImageGroup
from mbda.symmetry.programs import Heights, amplitude_names, batched, overlap_on_images
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.overlap import EnergyOutputs
from mbda.wavefunction.protocol import WaveFunction

MIXED_COST = 0.7  # the work of a leg's mixed estimator, over that of its steps
MOST_SAMPLED_IMAGES = 12


class Guidance:
    """The guidance of a walk with no trial function, which subclasses add to."""

    cost = 0  # for each step

    def guide(self) -> Guide:
        """Return the kernel's rules for the drift and the importance."""
        return Guide()

    def mixed(self) -> Mixed:
        """Return the kernel's rules for the mixed estimator."""
        return Mixed()

    def heights(self, positions: Array) -> Array:
        """Return, at (K, n) positions, the (S or 1, n) values through which amplitudes are read."""
        return np.ones((1, positions.shape[1]))

    def trial_values(self, positions: Array) -> Array:
        """Return those of the whole trial function, where the guide is only a part of it."""
        return self.heights(positions)


class Reading(Guidance):
    """The guidance of a walk whose amplitudes are read through a function, which may do no more than that."""

    def __init__(self, group: ImageGroup, function: Field, batch: int | None = None) -> None:
        self._heights = Heights(group, function, batch or group.count)

    def guide(self) -> Guide:
        return Guide(heights=self._heights.program)

    def heights(self, positions: Array) -> Array:
        return self._heights(positions)


class ImportanceSampling(Reading):
    """The guidance of a walk that drifts and branches by a guide."""

    def __init__(self, problem: Problem, guide: WaveFunction, interpreted: bool) -> None:
        self.problem, self._values, self._sampled_images = problem, guide.values, 0
        self._guide = overlap_on_images(problem.group, guide.expression, interpreted)
        super().__init__(problem.group, guide.field, self._guide.size)

    def guide(self) -> Guide:
        heights = self._heights.program if self._sampled_images else NO_PROGRAM
        return Guide(self._guide.graph.bind(self._values), self._guide.size, heights)

    def mixed(self) -> Mixed:
        loops = compiled_loops(self.problem.hamiltonian.exact)
        return Mixed(sampled_images=self._sampled_images, loops=loops)

    def _affordable_images(self, plain_cost: int, each: int) -> int:
        """Return how many images the mixed estimator draws, at a cost of `each`, or 0 to take them all."""
        problem = self.problem
        affordable = int(MIXED_COST * problem.steps_per_leg * (plain_cost + self._guide.cost) / each)
        # A switching walker has no random number to spare.
        drawn = (
            2 * min(affordable, MOST_SAMPLED_IMAGES) < problem.group.count > 1
            and problem.scheme == "averaged"
        )
        return min(max(affordable, 1), MOST_SAMPLED_IMAGES) if drawn else 0


class TypedGuidance(ImportanceSampling):
    """Importance sampling by a typed trial function, which is compiled."""

    def __init__(self, problem: Problem, psi: WaveFunction, plain_cost: int) -> None:
        super().__init__(problem, psi, interpreted=False)
        self.psi, self._outputs = psi, EnergyOutputs(problem.action)
        flips, exact = problem.group.image_flips.tolist(), problem.hamiltonian.exact
        inputs = [*problem.frame.names, *amplitude_names(len(flips))]
        # The kernel adds looped terms and a surface to H psi image by image.
        together = flips[: 1 if exact.loops or problem.hamiltonian.surface else None]
        self._energy = batched(lambda some: self._outputs(psi, some), together, inputs, interpreted=False)
        each = self._energy.cost + exact.cost
        self._sampled_images = (
            self._affordable_images(plain_cost, each) if len(flips) < problem.group.count else 0
        )
        self.cost = 2 * self._guide.cost

    def mixed(self) -> Mixed:
        program = self._energy.graph.bind({**self._outputs.values, **self.psi.values})
        return super().mixed()._replace(program=program, batch=self._energy.size)


class AutomaticGuidance(ImportanceSampling):
    """Importance sampling by an automatic trial function's cheaper guide, which is interpreted."""

    def __init__(self, problem: Problem, label: int, psi: AutomaticTrial, plain_cost: int) -> None:
        super().__init__(problem, psi.guide, interpreted=True)
        self.psi, self._limits_drift = (
            psi,
            psi.statistics.has_orbitals or not problem.group.knows_nodes(label),
        )
        frame, exact, count = problem.frame, problem.hamiltonian.exact, problem.group.count
        self._energy = _kinetic_energy(frame, psi.expression)
        self._exact = CompiledGraph([exact.without_surface.expression], frame.names)
        each = self._energy.cost + exact.cost + 3 * count
        self._sampled_images = self._affordable_images(plain_cost, each)
        measuring = self._guide.cost + each * (self._sampled_images or count)
        self.cost = self._guide.cost + 40 + measuring // problem.steps_per_leg

    def guide(self) -> Guide:
        statistics, guide = self.psi.statistics, super().guide()
        return guide._replace(
            limits_drift=self._limits_drift,
            tail_level=statistics.tail_level,
            tail_power=statistics.tail_power,
            negligible=1e-9,
        )

    def mixed(self) -> Mixed:
        potential = self._exact.bind(self.problem.hamiltonian.exact.values)
        return super().mixed()._replace(program=self._energy.bind(self.psi.values), potential=potential)

    def trial_values(self, positions: Array) -> Array:
        points = self.problem.group.images_of(positions).reshape(len(positions), -1)
        inputs, program = np.vstack([points, np.ones(points.shape[1])]), self._energy.bind(self.psi.values)
        return evaluate_program(program, inputs, 2)[0].reshape(-1, positions.shape[1])


class Covered(NamedTuple):
    """The functions whose amplitudes the walkers of one positive guide carry."""

    functions: int
    share_nodes: bool  # where the guide all but vanishes


class CoveringGuidance(ImportanceSampling):
    """Importance sampling by a guide that covers several levels, which are measured outside the kernel."""

    def __init__(self, problem: Problem, guide: WaveFunction, covered: Covered) -> None:
        super().__init__(problem, guide, interpreted=True)
        self._covered, vectors = covered, covered.functions
        self.cost = self._guide.cost + vectors * (problem.group.cost - 20 * problem.frame.size) // 4

    def guide(self) -> Guide:
        return super().guide()._replace(limits_drift=self._covered.share_nodes, negligible=1e-9)

    def mixed(self) -> Mixed:
        return Mixed()


@lru_cache(maxsize=4)  # every pilot asks for it again
def _kinetic_energy(frame: Frame, psi: Expr) -> InterpretedGraph:
    """Return a graph from a position and an amplitude to the overlaps with psi and with T psi."""
    (name,) = amplitude_names(1)
    kinetic = laplacian(psi, {q: number(weight) for q, weight in frame.kinetic_weights.items()})
    return InterpretedGraph([symbol(name) * psi, symbol(name) * kinetic], [*frame.names, name])
