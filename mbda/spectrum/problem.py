"""All that follows without sampling from a config that asks for levels, spins, angular momenta or a field."""

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.operators import property_key
from mbda.config.settings import Method, Particles, Settings, State
from mbda.errors import InputError
from mbda.model.few_body import is_few_body
from mbda.model.frame import LAST_BIT
from mbda.model.one_body import has_interaction
from mbda.model.remarks import remarks
from mbda.parallel.machine import memory_bytes
from mbda.problem import Problem
from mbda.properties.catalogue import catalogue_of
from mbda.properties.perturbation import Setting
from mbda.spectrum.choice import may_project, must_project
from mbda.spectrum.species import Conserved, Species, permuted_sets, reversal
from mbda.symmetry.choice import of_exchange_alone
from mbda.symmetry.limits import FEW_FERMIONS, MANY_FERMIONS, MAX_ELEMENTS, MAX_IN_A_DETERMINANT
from mbda.symmetry.matrix import ImageMatrix
from mbda.symmetry.matrix_size import MOST_WALKERS, USUAL_WALKERS, projection_bytes
from mbda.symmetry.state import check_demands
from mbda.vmc.building import obstacle

FEWEST_IN_A_MATRIX = 12  # images
MEMORY_SHARE = 0.8
MOST_BY_ELIMINATION = 14  # like fermions, whose guide is still written out
MOST_IMAGES = 600  # each of which carries an amplitude for every function


class SpectrumProblem:
    """A config's `plain` problem, in which the particles are distinguishable, and what it has `conserved`.

    Its walks have no symmetry, or that of exchange alone. The functions that they carry have all the rest.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.key = (
            settings,
            settings.spectrum_key or property_key(settings) or "system.particles",
        )
        self.count = settings.state.levels or 1
        self._check_settings()
        self.plain = plain = Problem(_distinguishable(settings))
        check_demands(settings, plain.hamiltonian.exact, plain.survey.probes)
        self.conserved = Conserved(settings, plain)
        self.notes = list(remarks(plain.hamiltonian, settings))
        if reason := obstacle(plain):
            raise self.without_function(reason)
        self._check_state()
        self.with_exchange, self._is_few_body = cache(self._with_exchange), cache(self._few_body)
        self.rate = plain.survey.scales.typical_gap
        self.catalogue = catalogue_of(settings, self._setting())
        self._check_images()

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

    @property
    def has_many_fermions(self) -> bool:
        """Whether the functions are a few determinants with backflow, rather than a large linear basis."""
        groups = self.settings.system.particles
        fermions = sum(own.count for own in groups if own.spin or own.exchange == "antisymmetric")
        has_bosons = any(own.exchange == "symmetric" and own.count > 1 for own in groups)
        return fermions >= MANY_FERMIONS and self.settings.system.dimensions > 1 and not has_bosons

    @property
    def centring(self) -> Array:
        """The (K,) share of each coordinate in a free centre of mass, or 0."""
        masses = self.plain.frame.cartesian_masses.reshape(-1, self.plain.frame.dimensions)
        return (
            masses / masses.sum(axis=0) * np.isin(range(masses.shape[1]), self.plain.survey.free_axes)
        ).ravel()

    @property
    def gains_by_a_matrix(self) -> bool:
        is_served = self.matrix_for(self.conserved.first_species()[0])
        return bool(is_served) and has_interaction(self.plain.hamiltonian)

    def images_of(self, species: Species) -> ImageMatrix:
        """Return the images that impose a species' exchanges, and any reversals that are asked for."""
        sets = permuted_sets(group for kind in self.conserved.groups(species.spins) for group in kind)
        signs = () if self.catalogue.perturbations else species.signs  # which a perturbation may mix
        return ImageMatrix.of(
            sets, self.plain.frame.dimensions, self.settings.method.mirrors == "full", signs
        )

    def matrix_for(self, species: Species) -> ImageMatrix | None:
        """Return those, if they are many and the image-vectorised step can take them."""
        matrix, mirrors = self.images_of(species), self.settings.method.mirrors
        is_large = (
            max(map(len, matrix.groups)) > 2 and matrix.count >= FEWEST_IN_A_MATRIX and mirrors != "none"
        )
        is_served = is_large and self._fits(matrix) and self._is_few_body(matrix.groups)
        return matrix if is_served and matrix.rows.dimensions > 1 else None

    @property
    def matrix_walkers(self) -> int:
        """The fewest that a projection with a matrix of images will have."""
        return min(self.settings.run.walkers or USUAL_WALKERS, MOST_WALKERS)

    def _fits(self, matrix: ImageMatrix) -> bool:
        return projection_bytes(matrix, self.matrix_walkers) <= MEMORY_SHARE * memory_bytes()

    def _check_images(self) -> None:
        """Refuse to go without images where the config asks for them, or where the sign would not last."""
        species, mirrors = self.conserved.first_species()[0], self.settings.method.mirrors
        matrix = self.images_of(species)
        fermions = sum(len(own) for own in matrix.groups if len(own) > 1)
        is_small = mirrors != "full" and (
            matrix.count <= MOST_IMAGES or (mirrors == "auto" and fermions <= FEW_FERMIONS)
        )
        if mirrors == "none" or is_small or self.matrix_for(species):
            return
        if not self._fits(matrix):
            needed, limit = projection_bytes(matrix, self.matrix_walkers), MEMORY_SHARE * memory_bytes()
            keys = "run.walkers or " * (projection_bytes(matrix, 1) <= limit) + "method.mirrors"
            raise InputError(
                f"system.particles: these have {matrix.count:.3g} images, for which a projection needs "
                f"{needed / 1e9:.3g} GB of memory. The limit here is {limit / 1e9:.3g} GB. Use fewer like "
                f"fermions, or lower {keys}."
            )
        raise InputError(
            f"method.mirrors: with {self.key}, these {matrix.count:,} images need three or more like "
            'fermions, two or three dimensions, and one- and two-body terms alone. Use "none", under which '
            "the sign decays faster."
        )

    def _few_body(self, sets: tuple[range, ...]) -> bool:
        hamiltonian = self.plain.hamiltonian
        return not hamiltonian.surface and is_few_body(
            hamiltonian.exact, sets, self.plain.survey.probes[:, :256]
        )

    def images_for(self, spins: tuple[float, ...]) -> int | None:
        """Return how many images impose the exchange of fermions, or None if there is no such walk."""
        frame, groups = self.plain.frame, [group for own in self.conserved.groups(spins) for group in own]
        orders = [math.factorial(len(g.particles)) for g in groups if g.sign < 0 or len(g.particles) == 2]
        images = math.prod(orders) ** (frame.dimensions - 1)
        has_fermions = any(g.sign < 0 and len(g.particles) > 1 for g in groups)
        if not has_fermions or frame.size > LAST_BIT + 1 or self.settings.method.mirrors == "none":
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
        frame, cloud = self.plain.frame, self.plain.survey.start.cloud(1024, np.random.default_rng(55), 1.0)
        return Setting(
            self.plain,
            [frame.swap(i, i + 1) for kind in self.conserved.kinds() for i in kind[:-1]],
            [reversal(frame.dimensions, axes) for axes in self.conserved.reversals],
            cloud,
            self.plain.hamiltonian.exact.without_surface(cloud),
            self.rate,
        )

    def _check_settings(self) -> None:
        settings, method = self.settings, self.settings.method
        unsuited = {
            "method.scheme": method.scheme == "switching",
            "method.classes": method.classes == "all",
            "method.action": method.action != "auto",
            "trial.psi": settings.trial.psi != "auto",
            "method.averages": method.averages == "forward",
        }
        if key := next((key for key, is_set in unsuited.items() if is_set), None):
            raise InputError(
                f"{key}: cannot be used with {self.key}, which takes several automatic functions through "
                "a walk of its own. Remove one of the two."
            )
        for index, group in enumerate(settings.system.particles):
            limit = MOST_BY_ELIMINATION if self.has_many_fermions else MAX_IN_A_DETERMINANT
            if (group.spin or group.exchange == "antisymmetric") and group.count > limit:
                raise InputError(
                    f"system.particles[{index}].count: with {self.key}, the limit is {limit} like fermions. "
                    "Use fewer."
                )

    def _check_state(self) -> None:
        if not self.conserved.first_species():
            raise InputError(
                "state.parity: no state of these particles has this parity together with that angular "
                "momentum. Remove it, and the levels of every parity are compared."
            )


def spectrum_problem_for(settings: Settings) -> SpectrumProblem | None:
    """Return the problem for projections of several functions, if the config needs or gains by those."""
    if must_project(settings):
        return SpectrumProblem(settings)
    if may_project(settings):
        with suppress(InputError):  # which says that it cannot be done. A single state's walk then serves.
            problem = SpectrumProblem(settings)
            # The functions of free fermions are so good that they need no images.
            return problem if settings.forward_walking or problem.gains_by_a_matrix else None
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
