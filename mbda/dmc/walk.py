"""A problem with its formulas compiled, in the form that the kernel takes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mbda.arrays import Array
from mbda.dmc.guidance import AutomaticGuidance, Covered, CoveringGuidance, Guidance, Reading, TypedGuidance
from mbda.formula.graph import cost_of
from mbda.kernel.guide import NODE_FLOOR
from mbda.kernel.loops import compiled_loops
from mbda.kernel.rules import Amplitudes, Potential, Rules, Step
from mbda.problem import Problem
from mbda.symmetry.image_group import SampledImage
from mbda.symmetry.programs import potential_on_images
from mbda.vmc.first_guesses import first_signs
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.protocol import WaveFunction
from mbda.wavefunction.variables import has_pairs
from mbda.wavefunction.walls import vanishes_at_walls


class Walk:
    """The walk of one class, or of several together, with or without a trial function."""

    def __init__(
        self,
        problem: Problem,
        labels: list[int],
        psi: WaveFunction | None = None,
        forward_walking: bool = False,
        covered: Covered | None = None,
    ) -> None:
        """Follow one state, or all the functions that a positive `psi` has `covered`."""
        self.problem, self.labels, self.psi, self.forward_walking = problem, labels, psi, forward_walking
        self.frame, self.group = problem.frame, problem.group
        group, potential = problem.group, problem.action.potential.without_surface
        self.sector_labels = group.of_classes(labels)
        self.layout = problem.layout(forward_walking)
        if covered:
            self.layout = replace(self.layout, functions=covered.functions)
        self.built = psi if isinstance(psi, AutomaticTrial) else None
        self.guide = self.built.guide if self.built else psi
        self.reads = group.needs_reader(labels[0]) and not (problem.propagating or covered)

        potential, self._potential = potential_on_images(group, potential)
        self._field = potential
        self.cost = self._potential.cost + group.cost  # operations per walker-step
        self.cost += group.count * (potential.cost - cost_of([potential.expression]) + problem.surface_cost)
        self.guidance = Guidance()
        if psi and covered:
            self.guidance = CoveringGuidance(problem, psi, covered)
        elif self.built:
            self.guidance = AutomaticGuidance(problem, labels[0], self.built, self.cost)
        elif psi:
            self.guidance = TypedGuidance(problem, psi, self.cost)
        elif self.reads:
            self.guidance = Reading(group, first_signs(problem, labels[0]))
        self.cost += self.guidance.cost

    def rules(self) -> Rules:
        problem, layout, masses = self.problem, self.layout, self.frame.masses
        step = Step(
            time=problem.time_step,
            per_leg=problem.steps_per_leg,
            stride=1,
            line_average=problem.line_average,
            # Smooth potentials gain nothing from looking ahead.
            look_ahead=self.group.look_ahead / (problem.hamiltonian.coulomb_energy or np.inf),
            spread=np.sqrt(problem.time_step / masses),
            stiffness=masses / problem.time_step,
        )
        shifts, program = layout.row_shifts(self.group.shifts), self._potential.graph.bind(self._field.values)
        return Rules(
            step,
            self.group.tables(self.labels[0], problem.symmetry.side),
            Amplitudes(
                layout.averaged, layout.own_rows, shifts, self.sector_labels, self.reads, layout.functions
            ),
            Potential(program, self._potential.size, compiled_loops(self._field)),
            self.guidance.guide(),
            self.guidance.mixed(),
        )

    @cached_property
    def has_mixed_estimator(self) -> bool:
        """Whether the overlap with H psi is complete, which it is not if psi is nonzero on a hard wall."""
        if not self.psi or self.problem.has_bare_wall:
            return False
        scales = self.problem.survey.scales
        return bool(self.built and has_pairs(scales)) or vanishes_at_walls(
            self.psi, self.problem.action, scales
        )

    @property
    def uniforms_to_sample(self) -> int:
        """The random numbers that a walker needs to draw an image, and then an exchange of its particles."""
        return 1 + len(self.frame.particles)

    def sample_image(self, positions: Array, on_images: Array, uniforms: Array) -> SampledImage:
        """Draw one image of each walker by the size of its (S, n) amplitudes, times that of any guide.

        The first row of `uniforms` draws the image, and any others draw an exchange.
        """
        odds, heights = np.abs(on_images), self.guidance.heights(positions) + np.zeros_like(on_images)
        if self.guide:
            odds *= np.sqrt(heights**2 + NODE_FLOOR * (heights**2).mean(axis=0))
        cumulative = np.cumsum(odds + 1e-300, axis=0)
        image = (cumulative[:-1] < uniforms[0] * cumulative[-1]).sum(axis=0)
        chosen = image, np.arange(len(image))
        amplitudes = on_images[chosen] * cumulative[-1] / (odds[chosen] + 1e-300)
        points = self.group.on_image(image, positions)
        sample = SampledImage(image, points, amplitudes, heights[chosen], np.ones(len(image)))
        return self.group.exchanged(sample, uniforms[1:]) if len(uniforms) > 1 else sample
