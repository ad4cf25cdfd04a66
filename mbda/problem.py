"""All that can be worked out about a config before any sampling. `mbda check` shows it."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mbda.action.stepping import Action
from mbda.analysis.equilibration import FEWEST_LEGS
from mbda.arrays import Array
from mbda.config.settings import AXES, Settings
from mbda.errors import InputError
from mbda.formula.calculus import dependents
from mbda.model.field import Field
from mbda.model.frame import bits_of
from mbda.model.gaussians import fit_scales
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.scales import Scales, find_free_axes
from mbda.model.terrain import explore
from mbda.symmetry import state
from mbda.symmetry.group import chi, generators_of, symmetries
from mbda.symmetry.state import Demand
from mbda.trial import typed as trial

MAX_SAMPLED_SECTORS = 4096
MAX_CONTENDERS = 64
LONGEST_LEG = 64
LEGS_IN_A_SHORT_RUN = FEWEST_LEGS + 4  # with a margin for rounding the steps of a leg up


class Problem:
    def __init__(self, settings: Settings, propagating: bool = False) -> None:
        self.settings, self.propagating = settings, propagating
        self.notes: list[str] = []
        self.hamiltonian = hamiltonian = Hamiltonian(settings)
        self.frame = hamiltonian.frame
        self.terrain = terrain = explore(hamiltonian.typed)
        self.scales = (
            self._propagation_scales(terrain.wells) if propagating else self._bound_scales(terrain.wells)
        )
        self.probes = self.scales.probes()
        self.time_step = settings.run.time_step or self.scales.default_time_step(bool(settings.trial))
        self.action = Action(hamiltonian, settings.method.action, self.time_step)
        self._check_action()

        self.demands = state.demands_of(settings, hamiltonian.exact, self.probes)
        self.psi = self._read_trial() if settings.trial and not propagating else None
        if not propagating:
            self._check_state()
        # A propagator spans every class, so nothing may be left to the ground state's own symmetry.
        mirrors = "full" if propagating and settings.method.mirrors == "auto" else settings.method.mirrors
        rates_from = hamiltonian.exact if self.line_average else self.stepped_potential
        self.sectors, self.side, self.sign_free = state.choose_geometry(
            mirrors, self.demands, rates_from, self.time_step, self.probes, bool(self.scales.free_axes)
        )
        self.open_classes = state.open_classes(self.sectors, self.demands)
        self.together = propagating or settings.method.classes == "all"
        self.contenders = self._contenders()

    @property
    def line_average(self) -> bool:
        return self.settings.method.action == "semiclassical"

    @cached_property
    def stepped_potential(self) -> Field:
        return self.action.stepped()

    @property
    def scheme(self) -> str:
        automatic = "switching" if self.sign_free and not self.psi else "averaged"
        return automatic if self.settings.method.scheme == "auto" else self.settings.method.scheme

    @property
    def steps_per_leg(self) -> int:
        """Long enough to make branching cheap, short enough to keep the weights even."""
        zero_point, coulomb = self.scales.frequencies / 2, self.hamiltonian.coulomb_energy
        rate = math.hypot(*zero_point, coulomb) if coulomb else zero_point.sum()
        # A trial function is measured once a leg, and its weights are less even near nodes.
        steps = min((0.6 if self.psi else 1) / (rate * self.time_step), LONGEST_LEG)
        steps = min(steps, (self.settings.run.duration or math.inf) / (LEGS_IN_A_SHORT_RUN * self.time_step))
        # Random numbers come four steps at a time.
        return self.settings.run.steps_per_leg or max(1, 4 * round(steps / 4) if steps > 6 else int(steps))

    def on_side(self, side: Array) -> "Problem":
        """The same problem with its domain on another side of the walls."""
        moved = copy.copy(self)
        moved.side = side
        return moved

    def trial_for(self, label: int) -> Field | None:
        """The part of the trial function that lies in a class, at the config's parameter values."""
        if self.psi is None or self.settings.trial is None:
            return None
        part = trial.projected(self.psi, self.sectors.characters(label), self.probes)
        return part.with_values(dict(self.settings.trial.parameters)) if part else None

    def description(self) -> dict[str, Any]:
        """The entries that every kind of summary has."""
        return {
            "title": self.settings.title,
            "units": self.settings.output.units,
            "walkers": self.settings.run.walkers,
            "time_step": self.time_step,
            "mirrors": self.sectors.mirrors,
            "scheme": self.scheme,
            "action": self.settings.method.action,
            "domain": self.sectors.describe_domain(self.side),
        }

    def stored_form(self, settings: Settings) -> dict[str, Any]:
        """`settings` as plain tables, with text in the place of a Python function."""
        return settings.updated({"system.potential": self.hamiltonian.potential_text}).as_config()

    def _bound_scales(self, wells: np.ndarray) -> Scales:
        free_axes = find_free_axes(self.hamiltonian.exact)
        if not dependents(self.hamiltonian.exact.expression, self.frame.names):
            raise InputError(
                "system.potential: nothing acts on the particles, so there is no bound state. Give a "
                "potential, or charges to the particles. (`mbda propagate` can follow free particles.)"
            )
        return fit_scales(self.hamiltonian, wells, free_axes)

    def _propagation_scales(self, wells: np.ndarray) -> Scales:
        """The cloud is as wide as diffusion makes it, or as the potential lets it be."""
        propagate = self.settings.propagate
        if propagate is None:
            raise InputError("propagate: is missing. Add [propagate] with start = [...] and time = ....")
        fitted = fit_scales(self.hamiltonian, wells, ())
        widths = np.sqrt(propagate.time / self.frame.cartesian_masses)[:, None]
        frequencies = np.maximum(fitted.frequencies, 1 / propagate.time)
        return replace(
            fitted, centres=np.reshape(propagate.start, (-1, 1)), widths=widths, frequencies=frequencies
        )

    def _check_action(self) -> None:
        hamiltonian, system = self.hamiltonian, self.settings.system
        on_a_line = hamiltonian.contacts if (system.dimensions, system.interaction) == (1, "coulomb") else []
        if on_a_line and self.line_average:
            raise InputError(
                'method.action: the line average of 1/|x| is infinite in one dimension. Use "auto".'
            )

    def _check_state(self) -> None:
        if state.nodeless(self.demands):
            return
        for index, group in enumerate(self.settings.system.particles):
            if group.exchange and group.count > 2:
                raise InputError(
                    f"system.particles[{index}].count: more than two identical bosons are beyond this "
                    "method, except in the nodeless ground state. Remove the odd parity or the "
                    "antisymmetric pair."
                )
        for axis in (AXES[axis] for axis in self.scales.free_axes):
            if axis in self.settings.state.parity:
                raise InputError(
                    f"state.parity.{axis}: the centre of mass moves freely along {axis} and would take up "
                    "this parity at no cost. Remove it, or write the problem in relative coordinates."
                )

    def _read_trial(self) -> Field | None:
        """The trial function with the state's symmetry. Its own parities narrow what the config left open."""
        assert self.settings.trial
        typed = trial.generic(trial.read_trial(self.settings.trial, self.scales), self.settings.trial)
        psi = trial.projected(typed, [(demand.flips, demand.sign) for demand in self.demands], self.probes)
        if psi is None:
            return None
        if psi.expression != typed.expression:
            self.notes.append("The trial function was projected onto the symmetry of the state.")
        parities = []
        for index, axis in enumerate(AXES[: self.frame.dimensions]):
            flips = bits_of(self.frame.along(index))
            is_open = axis not in self.settings.state.parity and index not in self.scales.free_axes
            sign = trial.character(psi, flips, self.probes)
            if is_open and sign and trial.character(self.hamiltonian.exact, flips, self.probes) > 0:
                parities.append((axis, Demand(flips, sign, f"the parity in {axis} of trial.psi")))
        demands = [demand for _, demand in parities]
        if parities and not state.nodeless(self.demands + demands):
            listed = ", ".join(f"{axis} {'even' if demand.sign > 0 else 'odd'}" for axis, demand in parities)
            self.notes.append(f"The trial function's parity narrows the choice of state to {listed}.")
        self.demands += demands
        return psi

    def _contenders(self) -> list[int]:
        sectors, labels = self.sectors, self.open_classes
        if self.together:
            if self.psi:
                raise InputError(
                    'method.classes: a trial function guides one class. Use "lowest", or remove [trial].'
                )
            if (count := len(labels) * sectors.count) > min(
                MAX_SAMPLED_SECTORS, self.settings.run.walkers * sectors.count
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
        labels = state.contenders(sectors, labels, self.hamiltonian.exact, self.probes)
        if len(labels) > MAX_CONTENDERS:
            raise InputError(
                f"state.parity: {len(labels)} classes are open; the limit is {MAX_CONTENDERS}. Set it."
            )
        return labels
