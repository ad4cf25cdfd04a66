"""All that can be worked out about a config before any sampling. `mbda check` shows it."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mbda.action.stepping import Action
from mbda.analysis.equilibration import FEWEST_LEGS
from mbda.arrays import Array
from mbda.config.settings import Settings
from mbda.errors import InputError
from mbda.formula.operations import NOMINAL_SPEED
from mbda.kernel.walker import WalkerLayout
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.placement import Placement
from mbda.model.remarks import remarks
from mbda.model.setup import check_hamiltonian, placed_hamiltonian
from mbda.survey.holes import without_holes
from mbda.survey.scales import find_free_axes, pauli_factor
from mbda.survey.survey import Survey
from mbda.symmetry import limits, state
from mbda.symmetry.choice import Symmetry, choose_symmetry
from mbda.symmetry.image_group import ImageGroup
from mbda.wavefunction.algebra import symmetrised
from mbda.wavefunction.narrowing import classes_allowed_by, trial_in_state
from mbda.wavefunction.protocol import WaveFunction
from mbda.wavefunction.walls import STIFF

DEFAULT_WALKERS, FEWEST_WALKERS = 20_000, 512  # that a run chooses for itself
FEWEST_GUIDED = 128  # under an automatic trial function, if the population's size then matters little
DEFAULT_WORK = 20 * NOMINAL_SPEED  # of a run that is given no limit
COSTLY_STEP = 0.02 * NOMINAL_SPEED  # of all the walkers on a costly surface, unless the target needs more
MAX_SAMPLED_SECTORS = 4096
MAX_CLASSES_COMPARED = 64
LONGEST_LEG = 64
LEGS_IN_A_SHORT_RUN = FEWEST_LEGS + 4  # with a margin for rounding the steps of a leg up


class Problem:
    """A config's Hamiltonian, the `survey` of its potential, its `symmetry`, and the `action` of a step.

    With `plain`, nothing is moved and no term has a pair action, which is how runs of format 1 were made. A
    `placement` takes the place of the one that the nuclei suggest.
    """

    def __init__(
        self,
        settings: Settings,
        propagating: bool = False,
        plain: bool = False,
        placement: Placement | None = None,
    ) -> None:
        self.settings, self.propagating, self.plain = settings, propagating, plain
        self.wants_automatic = settings.trial.psi == "auto"  # whatever a plan then puts in its place
        if propagating and (key := settings.spectrum_key):
            raise InputError(
                f"{key}: cannot be used with [propagate]. Remove it, and give `exchange` for a spin."
            )
        limits.check_counts(settings)
        self.hamiltonian, free_axes = _hamiltonian_of(settings, propagating, plain, placement)
        self.frame, self.notes = self.hamiltonian.frame, list(remarks(self.hamiltonian, settings))
        demands = state.demands_of(settings, self.frame)
        self.survey = survey = Survey(
            self.hamiltonian,
            free_axes,
            odd=[demand.flips for demand in demands if demand.sign < 0],
            start=settings.run.start,
            pair_actions=settings.method.action == "auto" and not plain,
            propagate=settings.propagate if propagating else None,
        )
        self.action = self._action_at(settings.run.time_step or survey.scales.natural_step)

        state.check_demands(settings, self.hamiltonian.exact, survey.probes)
        self.psi: WaveFunction | None = None  # a typed trial function
        if not propagating:
            if settings.trial.typed:
                self.psi, parities, notes = trial_in_state(settings, survey.scales, demands, survey.probes)
                demands, self.notes = demands + parities, self.notes + notes
            state.check_reachable(settings, demands, self.frame, free_axes)
        self.symmetry = choose_symmetry(settings, demands, survey, self.action, propagating)
        self.together = propagating or settings.method.classes == "all"  # all classes in one population
        self.candidate_classes = self._all_classes() if self.together else self._candidate_classes()

    @property
    def group(self) -> ImageGroup:
        return self.symmetry.group

    @property
    def time_step(self) -> float:
        """The config's time step, or a first guess until `at_step` gives a measured one."""
        return self.action.time_step

    @property
    def walkers(self) -> int:
        """The config's walkers, or the most that a plan would choose unless its target is distant."""
        return self.settings.run.walkers or self.most_walkers

    @property
    def most_walkers(self) -> int:
        affordable = min(self.group.amplitude_budget / self.group.count, 2 * DEFAULT_WALKERS)
        affordable = min(
            affordable, COSTLY_STEP / self.hamiltonian.exact.price if self.is_costly else math.inf
        )
        return min(DEFAULT_WALKERS, FEWEST_WALKERS * max(1, int(affordable) // FEWEST_WALKERS))

    @property
    def is_costly(self) -> bool:
        """Whether a batched surface takes so long that its calls are all that counts."""
        return self.hamiltonian.exact.price > self.hamiltonian.exact.cost

    @property
    def plain_cost(self) -> int:
        """Roughly the operations of a walker's step with no trial function, at any time step."""
        return self.group.cost + self.group.count * (self.hamiltonian.exact.cost // 2 + self.surface_cost)

    @property
    def surface_cost(self) -> int:
        """The operations that one geometry of a batched surface takes, once a plan has timed it."""
        seconds = self.settings.run.surface_seconds if self.hamiltonian.surface else None
        return int((seconds or 0) * NOMINAL_SPEED)

    @property
    def guided(self) -> bool:
        """Whether there is a typed trial function, or one is to be built."""
        return bool(self.psi) or (self.settings.trial.psi == "auto" and not self.propagating)

    @property
    def has_bare_wall(self) -> bool:
        """Whether the potential has a hard wall that no pair action deals with."""
        return self.survey.search.at(self.time_step).height * self.time_step > STIFF

    @property
    def line_average(self) -> bool:
        return self.action.name == "semiclassical"

    @property
    def scheme(self) -> str:
        switches = self.symmetry.sign_free and self.group.can_switch and not self.guided
        automatic = "switching" if switches else "averaged"
        return automatic if self.settings.method.scheme == "auto" else self.settings.method.scheme

    @property
    def steps_per_leg(self) -> int:
        """The steps in a leg: enough to make branching cheap, and few enough to keep the weights even."""
        zero_point, coulomb = self.survey.scales.frequencies / 2, self.hamiltonian.coulomb_energy
        rate = math.hypot(*zero_point, coulomb) if coulomb else zero_point.sum()
        rate *= max(pauli_factor(self.frame)) ** (0.5 if self.guided else 1)
        if self.group.admits_other_parity:
            rate *= 4
        # A trial function is measured once a leg, and its weights are less even near nodes.
        # But a cheap surface is called once more in a leg than it has steps.
        length = 1 if not self.guided else 1.5 if self.hamiltonian.surface and not self.is_costly else 0.6
        steps = min(length / (rate * self.time_step), LONGEST_LEG)
        steps = min(steps, 1 / (self.action.unevenness + 1e-9))
        steps = min(steps, (self.settings.run.duration or math.inf) / (LEGS_IN_A_SHORT_RUN * self.time_step))
        # Random numbers come four steps at a time.
        return self.settings.run.steps_per_leg or max(1, 4 * round(steps / 4) if steps > 6 else int(steps))

    def layout(self, forward_walking: bool) -> WalkerLayout:
        return WalkerLayout(self.frame.size, self.group.count, self.scheme == "averaged", forward_walking)

    def at_step(self, time_step: float) -> "Problem":
        """Return the same problem with the action of another time step."""
        other = copy.copy(self)
        other.action = self.action if time_step == self.time_step else self._action_at(time_step)
        return other

    def with_keys(self, changes: Mapping[str, Any]) -> "Problem":
        """Return the same problem with new values for keys that keep its geometry, or pick another group."""
        other = self.at_step(changes.get("run.time_step", self.time_step))
        other.settings = self.settings.updated(changes)
        other.symmetry = self.symmetry.with_mirrors(changes.get("method.mirrors"))
        return other

    def on_images(self, group: ImageGroup) -> "Problem":
        """Return the same problem with another of its symmetry's groups."""
        return self.with_symmetry(self.symmetry.with_mirrors(group.mirrors))

    def on_side(self, side: Array) -> "Problem":
        """Return the same problem with its domain on another side of the walls."""
        return self.with_symmetry(replace(self.symmetry, side=side))

    def trial_for(self, label: int) -> WaveFunction | None:
        """Return the part of the typed trial function that lies in a class, at the config's parameters."""
        if self.psi is None:
            return None
        part = symmetrised(self.psi, self.group.characters(label), self.survey.probes)
        return part.with_values(dict(self.settings.trial.parameters)) if part else None

    def with_symmetry(self, symmetry: Symmetry) -> "Problem":
        other = copy.copy(self)
        other.symmetry = symmetry
        return other

    def _action_at(self, time_step: float) -> Action:
        rough = () if self.plain else self.survey.landscape.rough
        return Action(self.hamiltonian, self.settings.method.action, time_step, rough)

    def _all_classes(self) -> list[int]:
        labels, images = self.symmetry.open_classes, self.group.count
        if self.guided:
            raise InputError(
                'method.classes: a trial function guides one class. Use "lowest", or trial.psi = "none".'
            )
        if (count := len(labels) * images) > min(MAX_SAMPLED_SECTORS, self.walkers * images):
            raise InputError(
                f"method.classes: {count} sectors at once exceed the walkers or the limit of "
                f"{MAX_SAMPLED_SECTORS}. Set state.parity, or use fewer mirrors."
            )
        return labels

    def _candidate_classes(self) -> list[int]:
        group, labels, probes = self.group, self.symmetry.open_classes, self.survey.probes
        if self.psi:
            labels = classes_allowed_by(self.psi, labels, group.symmetries, probes)
            if len(labels) < len(self.symmetry.open_classes):
                self.notes.append(
                    "The trial function's symmetry narrows the choice of class. Another may be lower."
                )
        if not any(map(group.knows_nodes, labels)):
            limits.check_determinants(self.settings)
        labels = state.candidate_classes(group, labels, self.hamiltonian.exact, probes)
        if len(labels) > MAX_CLASSES_COMPARED:
            raise InputError(
                f"state.parity: {len(labels)} classes are open; the limit is {MAX_CLASSES_COMPARED}. Set it."
            )
        return labels


def _hamiltonian_of(
    settings: Settings, propagating: bool, plain: bool, placement: Placement | None
) -> tuple[Hamiltonian, tuple[int, ...]]:
    """Return the Hamiltonian in the frame that suits the state, and the axes along which it is free."""
    hamiltonian = (
        Hamiltonian(settings, placement)
        if propagating or plain or placement
        else placed_hamiltonian(settings)
    )
    check_hamiltonian(hamiltonian, settings, propagating)
    placement = hamiltonian.frame.placement
    if not (propagating or plain):
        hamiltonian = without_holes(hamiltonian, lambda basin: Hamiltonian(settings, placement, basin=basin))
    free_axes = () if propagating else find_free_axes(hamiltonian)
    if state.has_internal_parity(settings, hamiltonian.frame, free_axes):
        hamiltonian = Hamiltonian(settings, placement, free_axes, basin=hamiltonian.basin)
    return hamiltonian, free_axes
