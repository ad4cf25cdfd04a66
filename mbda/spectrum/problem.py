"""All that follows without sampling from a config that asks for levels, spins, angular momenta or a field."""

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mbda.config.operators import needs_projections, property_key
from mbda.config.settings import Method, Particles, Settings, State
from mbda.errors import InputError
from mbda.model.frame import LAST_BIT
from mbda.model.remarks import remarks
from mbda.problem import Problem
from mbda.properties.catalogue import catalogue_of
from mbda.properties.perturbation import Setting
from mbda.spectrum.species import Conserved, reversal
from mbda.symmetry.choice import of_exchange_alone
from mbda.symmetry.limits import MAX_ELEMENTS, MAX_IN_A_DETERMINANT
from mbda.symmetry.state import check_demands
from mbda.vmc.building import obstacle

MOST_UNASKED = 8  # particles, beyond which a linear basis does little for plain observables
MOST_IMAGES = 600  # each of which carries an amplitude for every function


class SpectrumProblem:
    """A config's `plain` problem, in which the particles are distinguishable, and what it has `conserved`.

    Its walks have no symmetry, or that of exchange alone. The functions that they carry have all the rest.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.key = settings, settings.spectrum_key or property_key(settings) or "state.levels"
        self.count = settings.state.levels or 1
        self._check_settings()
        self.plain = plain = Problem(_distinguishable(settings))
        check_demands(settings, plain.hamiltonian.exact, plain.survey.probes)
        self.conserved = Conserved(settings, plain)
        self.notes = list(remarks(plain.hamiltonian, settings))
        if reason := obstacle(plain):
            raise self.without_function(reason)
        self._check_state()
        self.with_exchange = cache(self._with_exchange)
        self.rate = 0.1 / plain.survey.scales.natural_step  # a typical gap
        self.catalogue = catalogue_of(settings, self._setting())

    @property
    def targets(self) -> list[float | None]:
        """The error that is asked of each perturbation, if any."""
        return [(self.settings.run.observable_errors or {}).get(name) for name in self.catalogue.names]

    @property
    def descends(self) -> bool:
        """Whether densities or geometries are asked for, which are then walked forward."""
        return bool(self.settings.output.histograms or self.settings.output.samples)

    def with_keys(self, changes: Mapping[str, Any]) -> "SpectrumProblem":
        """Return the same problem with new values for keys of [run]."""
        other = copy.copy(self)
        other.settings = self.settings.updated(changes)
        return other

    def without_function(self, reason: str) -> InputError:
        """Return the refusal for a system that has no automatic trial function."""
        return InputError(
            f"{self.key}: needs an automatic trial function, and there is none: {reason}. Mend the "
            "potential if it is at fault. Otherwise ask for the lowest state alone, with `exchange` and "
            "state.parity, and for plain observables."
        )

    def images_for(self, spins: tuple[float, ...]) -> int | None:
        """Return how many images impose the exchange of fermions, or None if there is no such walk."""
        frame, groups = self.plain.frame, [group for own in self.conserved.groups(spins) for group in own]
        orders = [math.factorial(len(g.particles)) for g in groups if g.sign < 0 or len(g.particles) == 2]
        images = math.prod(orders) ** (frame.dimensions - 1)
        if not any(g.sign < 0 and len(g.particles) > 1 for g in groups) or frame.size > LAST_BIT + 1:
            return None
        return images if images == 1 or (images <= MOST_IMAGES and max(orders) <= MAX_ELEMENTS) else None

    def _with_exchange(self, spins: tuple[float, ...]) -> Problem:
        """Return the problem whose images impose exchange and nothing else. It has one open class."""
        settings, particles = self.plain.settings, list[Particles]()
        for own in self.conserved.groups(spins):
            for members, sign in own:
                exchange = None if len(members) == 1 else "symmetric" if sign > 0 else "antisymmetric"
                particles.append(
                    replace(self.plain.frame.particles[members[0]], count=len(members), exchange=exchange)
                )
        settings = settings.updated({"system.particles": tuple(particles), "method.mirrors": "exchange"})
        problem = Problem(replace(settings, state=State({})), placement=self.plain.frame.placement)
        return problem.with_symmetry(of_exchange_alone(problem.symmetry.demands, problem.survey))

    def _setting(self) -> Setting:
        frame, scales = self.plain.frame, self.plain.survey.start
        return Setting(
            self.plain,
            [frame.swap(i, i + 1) for kind in self.conserved.kinds() for i in kind[:-1]],
            [reversal(frame.dimensions, axes) for axes in self.conserved.reversals],
            scales.cloud(1024, np.random.default_rng(55), 1.0),
            self.rate,
        )

    def _check_settings(self) -> None:
        settings, method = self.settings, self.settings.method
        unsuited = {
            "method.scheme": method.scheme == "switching",
            "method.classes": method.classes == "all",
            "method.action": method.action != "auto",
            "method.mirrors": method.mirrors == "full",
            "trial.psi": settings.trial.psi != "auto",
            "method.averages": method.averages == "forward",
        }
        if key := next((key for key, is_set in unsuited.items() if is_set), None):
            raise InputError(
                f"{key}: cannot be used with {self.key}, which takes several automatic functions through "
                "a walk of its own. Remove one of the two."
            )
        for index, group in enumerate(settings.system.particles):
            if (group.spin or group.exchange == "antisymmetric") and group.count > MAX_IN_A_DETERMINANT:
                raise InputError(
                    f"system.particles[{index}].count: with {self.key}, the limit is "
                    f"{MAX_IN_A_DETERMINANT} like fermions. Use fewer."
                )

    def _check_state(self) -> None:
        if not self.conserved.first_species():
            raise InputError(
                "state.parity: no state of these particles has this parity together with that angular "
                "momentum. Remove it, and the levels of every parity are compared."
            )


def spectrum_problem_for(settings: Settings) -> SpectrumProblem | None:
    """Return the problem for projections of several functions, if the config needs or gains by those."""
    if needs_projections(settings):
        return SpectrumProblem(settings)
    run, summed = settings.run, (own.density or own.pair for own in settings.output.histograms or ())
    is_prescribed = settings.method.mirrors != "auto" or run.projection_time or run.equilibration is not None
    if (settings.observables or any(summed)) and not is_prescribed and settings.system.count <= MOST_UNASKED:
        with suppress(InputError):  # which says that it cannot be done. Forward walking then serves.
            return SpectrumProblem(settings)
    return None


def _distinguishable(settings: Settings) -> Settings:
    """Return settings whose lowest state is positive, and whose walkers' coordinates are Cartesian."""
    particles = tuple(
        replace(
            g,
            exchange="symmetric" if (g.exchange or g.spin) and g.count > 2 else None,
            spin=None,
            g_factor=None,
        )
        for g in settings.system.particles
    )
    # What is stated about an axis keeps it from being turned.
    parity = dict.fromkeys(settings.state.parity, "even")
    state = State(parity, angular_momentum_z=settings.state.angular_momentum_z)
    method = Method(mirrors="none", scheme="averaged", action="auto", classes="lowest")
    return replace(settings.updated({"system.particles": particles}), state=state, method=method)
