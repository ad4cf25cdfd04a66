"""All that can be worked out about a config before any sampling. `mbda check` shows it."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mbda.action.landscape import survey_landscape
from mbda.action.rough import landmark_points, rough_terms
from mbda.action.search import Search
from mbda.action.stepping import Action
from mbda.analysis.equilibration import FEWEST_LEGS
from mbda.arrays import Array
from mbda.config.settings import Settings
from mbda.errors import InputError
from mbda.model.field import Field
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.remarks import remarks
from mbda.model.setup import check_hamiltonian, placed_hamiltonian
from mbda.survey.fillings import lowest_parities
from mbda.survey.scales import Scales, find_free_axes, pauli_factor
from mbda.symmetry import choice, state
from mbda.symmetry.group import chi, echelon, generators_of, span, symmetries
from mbda.symmetry.permutations import Permutations
from mbda.wavefunction import typed as trial
from mbda.wavefunction.narrowing import trial_in_state
from mbda.wavefunction.orbitals import Orbitals
from mbda.wavefunction.slater_jastrow import SlaterPart
from mbda.wavefunction.variables import Variables
from mbda.wavefunction.walls import STIFF

DEFAULT_WALKERS, FEWEST_WALKERS = 20_000, 512  # that a run chooses for itself
DEFAULT_AMPLITUDES = 2**21  # in all, where images are permutations
# Work is counted in the operations of Walk.cost and never by the clock, which would spoil reproducibility.
NOMINAL_SPEED = 1e10  # a second
MAX_SAMPLED_SECTORS = 4096
MAX_CLASSES_COMPARED = 64
LONGEST_LEG = 64
LEGS_IN_A_SHORT_RUN = FEWEST_LEGS + 4  # with a margin for rounding the steps of a leg up


class Problem:
    """With `plain`, nothing is moved or scaled, which is how runs stored in format 1 were made."""

    def __init__(self, settings: Settings, propagating: bool = False, plain: bool = False) -> None:
        self.settings, self.propagating, self.plain = settings, propagating, plain
        choice.check_counts(settings)
        self.hamiltonian = Hamiltonian(settings) if propagating or plain else placed_hamiltonian(settings)
        check_hamiltonian(self.hamiltonian, settings, propagating)
        free_axes = () if propagating else find_free_axes(self.hamiltonian)
        if state.has_internal_parity(settings, self.hamiltonian.frame, free_axes):
            self.hamiltonian = Hamiltonian(settings, self.hamiltonian.frame.placement, free_axes)
        self.frame, exact = self.hamiltonian.frame, self.hamiltonian.exact
        self.notes = list(remarks(self.hamiltonian, settings))
        odd = [demand.flips for demand in state.demands_of(settings, self.frame) if demand.sign < 0]
        self.landscape = survey_landscape(self.hamiltonian, free_axes, odd)
        self.scales = self.landscape.scales
        if propagating:
            self._follow_propagation()
        self.probes = np.hstack([self.scales.probes(), landmark_points(self.landscape.families, self.scales)])
        self.action = self._action_at(settings.run.time_step or self.scales.natural_step)

        state.check_demands(settings, exact, self.probes)
        self.demands = state.demands_of(settings, self.frame)
        self.psi: Field | None = None
        if not propagating:
            if settings.trial.typed:
                self.psi, parities, notes = trial_in_state(settings, self.scales, self.demands, self.probes)
                self.demands, self.notes = self.demands + parities, self.notes + notes
            state.check_reachable(settings, self.demands, self.frame, free_axes)
        self.groups: list[Permutations] = []  # to choose from, if the frame is `permuted`
        self.sectors, self.side, self.sign_free = self._find_geometry(bool(free_axes))
        self.open_classes = state.open_classes(self.sectors, self.demands)
        self.together = propagating or settings.method.classes == "all"
        self.candidate_classes = self._candidate_classes()

    @property
    def time_step(self) -> float:
        """The config's, or a first guess until `at_step` gives a measured one."""
        return self.action.time_step

    @property
    def walkers(self) -> int:
        """The config's, or the most that a plan would choose unless its target is distant."""
        return self.settings.run.walkers or self.most_walkers

    @property
    def most_walkers(self) -> int:
        affordable = FEWEST_WALKERS * max(1, DEFAULT_AMPLITUDES // (FEWEST_WALKERS * self.sectors.count))
        return min(DEFAULT_WALKERS, affordable) if self.frame.permuted else DEFAULT_WALKERS

    @property
    def plain_cost(self) -> int:
        """Roughly the operations of a walker's step with no trial function, at any time step."""
        return self.sectors.cost + self.sectors.count * (self.hamiltonian.exact.cost // 2 + self.surface_cost)

    @property
    def surface_cost(self) -> int:
        """Of one geometry, once a plan has timed it."""
        seconds = self.settings.run.surface_seconds if self.hamiltonian.surface else None
        return int((seconds or 0) * NOMINAL_SPEED)

    @property
    def guided(self) -> bool:
        """Whether there is a typed trial function, or one is to be built."""
        return bool(self.psi) or (self.settings.trial.psi == "auto" and not self.propagating)

    @property
    def has_bare_wall(self) -> bool:
        return self.search.at(self.time_step).height * self.time_step > STIFF

    @property
    def line_average(self) -> bool:
        return self.action.name == "semiclassical"

    @cached_property
    def start(self) -> Scales:
        """The cloud in which walkers begin."""
        given = self.settings.run.start
        return self.landscape.around(self.frame.from_users(given)) if given else self.scales

    @cached_property
    def variational_bound(self) -> float:
        return self.scales.variational_energy(self.action.potential)

    @cached_property
    def search(self) -> Search:
        scaled = {term.members[0] for term in self.action.pair_terms}
        unscaled = [term for term in self.landscape.rough if term.members[0] not in scaled]
        cloud = self.start.cloud(256, np.random.default_rng(16), 1.7)
        return Search(self.hamiltonian, unscaled, self.landscape.smoothed.typed, cloud)

    @property
    def scheme(self) -> str:
        automatic = "switching" if self.sign_free and not (self.guided or self.frame.permuted) else "averaged"
        return automatic if self.settings.method.scheme == "auto" else self.settings.method.scheme

    @property
    def steps_per_leg(self) -> int:
        """Long enough to make branching cheap, short enough to keep the weights even."""
        zero_point, coulomb = self.scales.frequencies / 2, self.hamiltonian.coulomb_energy
        rate = math.hypot(*zero_point, coulomb) if coulomb else zero_point.sum()
        rate *= max(pauli_factor(self.frame)) ** (0.5 if self.guided else 1)
        if self.frame.permuted and self.frame.internal_axes:
            rate *= 4  # no mirror keeps out the lower states of the other parity, so the sign goes quickly
        # A trial function is measured once a leg, and its weights are less even near nodes.
        # But a surface is called once more in a leg than it has steps.
        length = 1 if not self.guided else 1.5 if self.hamiltonian.surface else 0.6
        steps = min(length / (rate * self.time_step), LONGEST_LEG)
        steps = min(steps, 1 / (self.action.unevenness + 1e-9))
        steps = min(steps, (self.settings.run.duration or math.inf) / (LEGS_IN_A_SHORT_RUN * self.time_step))
        # Random numbers come four steps at a time.
        return self.settings.run.steps_per_leg or max(1, 4 * round(steps / 4) if steps > 6 else int(steps))

    def at_step(self, time_step: float) -> "Problem":
        other = copy.copy(self)
        vars(other).pop("variational_bound", None)
        other.action = self.action if time_step == self.time_step else self._action_at(time_step)
        return other

    def with_keys(self, changes: Mapping[str, Any]) -> "Problem":
        """The same problem with new values for keys that keep its geometry, or pick one of `groups`."""
        other = self.at_step(changes.get("run.time_step", self.time_step))
        other.settings = self.settings.updated(changes)
        picked = (images for images in self.groups if images.mirrors == changes.get("method.mirrors"))
        return next(map(other.on_images, picked), other)

    def on_images(self, images: Permutations) -> "Problem":
        """The same problem with another of its `groups`."""
        other = copy.copy(self)
        other.sectors, other.sign_free = images, self._is_sign_free(images)
        return other

    def on_side(self, side: Array) -> "Problem":
        """The same problem with its domain on another side of the walls."""
        other = copy.copy(self)
        other.side = side
        return other

    def trial_for(self, label: int) -> Field | None:
        """The part of the trial function that lies in a class, at the config's parameter values."""
        if self.psi is None:
            return None
        part = trial.symmetrised(self.psi, self.sectors.characters(label), self.probes)
        return part.with_values(dict(self.settings.trial.parameters)) if part else None

    def slater_part_of(self, label: int, cloud: Array) -> SlaterPart:
        """What an automatic function's nodes are made from, with lengths that suit a Cartesian `cloud`."""
        sectors, odd = self.sectors, [demand.flips for demand in self.demands if demand.sign < 0]
        if sectors.count == 1 and not self.frame.permuted:
            odd = [1 << k for k in sectors.walls if label >> k & 1]
        return SlaterPart(
            sectors, label, Orbitals(Variables(self.start, sectors, odd, self.probes), cloud), self.probes
        )

    def description(self) -> dict[str, Any]:
        """The entries that every kind of summary has."""
        return {
            "title": self.settings.title,
            "units": self.settings.output.units,
            "walkers": self.walkers,
            "time_step": self.time_step,
            "mirrors": self.sectors.mirrors,
            "images": self.sectors.count,
            "scheme": self.scheme,
            "action": self.settings.method.action,
            "domain": self.sectors.describe_domain(self.side),
            "scaled_terms": sum(len(term.members) for term in self.action.pair_terms),
        }

    def stored_form(self, settings: Settings) -> dict[str, Any]:
        """`settings` as plain tables, with text in the place of a Python function."""
        surface = self.hamiltonian.surface
        texts = {
            "system.potential": self.hamiltonian.potential_text,
            "system.surface": surface and surface.fingerprint,
        }
        return settings.updated(texts).as_config()

    def _find_geometry(self, drifting: bool) -> state.Geometry:
        mirrors = self.settings.method.mirrors
        if not self.frame.permuted:
            # A propagator spans every class, so nothing may be left to the ground state's own symmetry.
            mirrors = "full" if self.propagating and mirrors == "auto" else mirrors
            drifting &= not self.frame.centres  # which the mirrors then leave alone
            cloud = self.scales.cloud(min(self.probes.shape[1], 2048), np.random.default_rng(25), 2.0)
            return state.choose_geometry(mirrors, self.demands, self.action, self.probes, cloud, drifting)
        choice.check_permutable(self.settings)
        demanded = span(echelon(demand.flips for demand in self.demands))
        found = demanded if self.propagating else choice.symmetries_of(self.hamiltonian.exact, self.probes)
        self.groups = choice.groups_for(mirrors, self.frame, found, drifting)
        first = next((images for images in self.groups if images.mirrors == "exchange"), self.groups[0])
        return state.Geometry(first, np.ones(self.frame.size), self._is_sign_free(first))

    def _is_sign_free(self, images: Permutations) -> bool:
        """Proved on a line. Elsewhere it is observed of the lowest class, if V is the same on every image."""
        labels = state.open_classes(images, self.demands)
        if self.frame.dimensions == 1:
            return images.mirrors == "exchange" and any(map(images.knows_nodes, labels))
        if images.mirrors == "none" or self.hamiltonian.coulomb_pairs or self.action.pair_terms:
            return False
        return images.leave_alone(self.hamiltonian.exact, self.probes[:, :256]) and any(
            images.parities(label).items() <= wanted.items()
            for wanted in lowest_parities(self.frame, self.scales.frequencies)
            for label in labels
        )

    def _action_at(self, time_step: float) -> Action:
        rough = () if self.plain else self.landscape.rough
        return Action(self.hamiltonian, self.settings.method.action, time_step, rough)

    def _follow_propagation(self) -> None:
        """The cloud is as wide as diffusion makes it, or as the potential lets it be."""
        propagate = self.settings.propagate
        assert propagate
        self.scales = replace(
            self.scales,
            centres=np.reshape(propagate.start, (-1, 1)),
            widths=np.sqrt(propagate.time / self.frame.cartesian_masses)[:, None],
            frequencies=np.maximum(self.scales.frequencies, 1 / propagate.time),
        )
        rough = rough_terms(self.landscape.families, self.scales, 2 * self.scales.natural_step)
        self.landscape = self.landscape._replace(rough=rough)

    def _candidate_classes(self) -> list[int]:
        sectors, labels = self.sectors, self.open_classes
        if self.together:
            if self.guided:
                raise InputError(
                    'method.classes: a trial function guides one class. Use "lowest", or trial.psi = "none".'
                )
            if (count := len(labels) * sectors.count) > min(
                MAX_SAMPLED_SECTORS, self.walkers * sectors.count
            ):
                raise InputError(
                    f"method.classes: {count} sectors at once exceed the walkers or the limit of "
                    f"{MAX_SAMPLED_SECTORS}. Set state.parity, or use fewer mirrors."
                )
            return labels
        if self.psi:
            squared = self.psi.with_expression(self.psi.expression**2)
            for flips in generators_of(symmetries([squared], sectors.symmetries, self.probes)):
                sign = trial.character(self.psi, flips, self.probes)
                labels = [label for label in labels if chi(label, flips) != -sign]
            if len(labels) < len(self.open_classes):
                self.notes.append("The trial function's symmetry narrows the choice of class.")
        if self.frame.permuted and not any(map(sectors.knows_nodes, labels)):
            choice.check_determinants(self.settings)
        labels = state.candidate_classes(sectors, labels, self.hamiltonian.exact, self.probes)
        if len(labels) > MAX_CLASSES_COMPARED:
            raise InputError(
                f"state.parity: {len(labels)} classes are open; the limit is {MAX_CLASSES_COMPARED}. Set it."
            )
        return labels
