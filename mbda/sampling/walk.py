"""A problem with its formulas compiled, in the form that the kernel takes."""

from functools import cached_property

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import cost_of
from mbda.kernel.layout import Rules
from mbda.kernel.loops import compiled_loops
from mbda.model.field import Field
from mbda.model.frame import previous
from mbda.problem import Problem
from mbda.sampling.guidance import AutomaticGuidance, Guidance, TypedGuidance, batched
from mbda.symmetry.group import chi, hadamard
from mbda.trial.automatic import AutomaticTrial
from mbda.trial.walls import vanishes_at_walls

FORESIGHT = 4.0  # in the time scale of the strongest Coulomb pair. Smooth potentials gain nothing from any.


def plain_cost(problem: Problem) -> int:
    """Roughly the `Walk.cost` with no trial function, at any time step."""
    count = problem.sectors.count
    return 20 * (problem.frame.size + count) + count * problem.hamiltonian.exact.cost // 2


class Walk:
    """The walk of one class, or of several together, with or without a trial function."""

    def __init__(
        self, problem: Problem, labels: list[int], psi: Field | None = None, tagged: bool = False
    ) -> None:
        self.problem, self.labels, self.psi, self.tagged = problem, labels, psi, tagged
        self.frame, self.sectors = frame, sectors = problem.frame, problem.sectors
        self.sector_labels = sectors.of_classes(labels)
        self.own_rows = sectors.count if problem.scheme == "averaged" else 1
        self.built = psi if isinstance(psi, AutomaticTrial) else None
        self.guide = self.built.guide if self.built else psi

        potential = problem.action.potential
        self._potential = batched(
            lambda flips: [frame.image(potential.expression, g) for g in flips],
            sectors.image_flips.tolist(),
            [*frame.names, *map(previous, frame.names)],
        )
        self.cost = self._potential.cost + 20 * (frame.size + sectors.count)  # operations per walker-step
        self.cost += sectors.count * (potential.cost - cost_of([potential.expression]))
        self.guidance = Guidance()
        if self.built:
            self.guidance = AutomaticGuidance(problem, labels[0], self.built, self.cost)
        elif psi:
            self.guidance = TypedGuidance(problem, psi)
        self.cost += self.guidance.cost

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
            **self.guidance.rules(),
        )

    @cached_property
    def projects(self) -> bool:
        """Whether the projected estimator can be used."""
        if not self.psi or self.problem.has_bare_wall:
            return False
        return bool(self.built) or vanishes_at_walls(self.psi, self.problem.action, self.problem.scales)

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
