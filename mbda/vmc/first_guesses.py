"""The first guesses at a trial function: one for each low filling of the orbitals, and each separate well."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.errors import InputError
from mbda.formula.graph import apply
from mbda.model.field import Field
from mbda.problem import Problem
from mbda.survey.fillings import Configuration
from mbda.survey.occupations import Filling, Occupations
from mbda.survey.rough import moved_to
from mbda.vmc.challengers import Challenger, Gaussians
from mbda.wavefunction.jastrow import Jastrow
from mbda.wavefunction.orbitals import Orbitals
from mbda.wavefunction.parts import symmetric_parts
from mbda.wavefunction.shared import SharedParameters
from mbda.wavefunction.site_orbitals import SiteOrbitals
from mbda.wavefunction.slater_jastrow import SlaterJastrow, SlaterPart
from mbda.wavefunction.two_body import TwoBodyFactor, two_body_factors
from mbda.wavefunction.variables import Variables
from mbda.wavefunction.well_orbitals import WellOrbitals, of_one_body, walled
from mbda.wavefunction.wells import separate_wells

NEARLY_AS_LOW, MOST_CONFIGURATIONS = 0.6, 8  # in quanta of the softest motion; in one class
MOST_FILLINGS = 6  # of one-body levels, over all classes
GRID_ERROR = 1e-5  # quanta, in a sum of levels
DEGENERATE = 1e-7  # quanta, between two fillings of which one will do
POINTS = 1024
LARGEST_NEEDLESS_DETERMINANT = 7  # where the nodes are known without it. Its cost doubles with each row.


class Guess(NamedTuple):
    """A form to optimise, its first values, and the points from which its sampling starts."""

    name: str
    form: SlaterJastrow
    values: Mapping[str, float]
    cloud: Array  # (K, n) Cartesian
    copies: list[Array]  # see `Well`; none for a function with all the symmetries
    quanta: float = 0.0  # a rough count of its orbitals' energy


def first_guesses(
    problem: Problem, labels: Sequence[int], random: np.random.Generator
) -> tuple[list[Guess], list[Challenger]]:
    """Return the guesses for some classes, and the next filling if the one-body levels alone rule it out."""
    guesses, beaten, occupations = list[Guess](), list[Challenger](), problem.survey.occupations
    largest = max(map(len, problem.frame.many_fermions), default=0)
    if largest > LARGEST_NEEDLESS_DETERMINANT and problem.group.knows_nodes(labels[0]):
        beaten = lowest_by_levels(problem)[1]
    elif occupations:
        fillings, beaten = _lowest_fillings(problem, occupations, labels)
        guesses = [_from_levels(problem, occupations, slater, own, random) for slater, own in fillings]
        in_wells = occupations.has_several_wells and problem.group.has_nodes(labels[0])
        if guesses and (in_wells or not occupations.interacts):  # which polynomial orbitals cannot improve on
            return guesses, beaten
    for label in labels:
        cloud = problem.frame.to_cartesian @ problem.survey.start.cloud(POINTS, random, 1.0)
        guesses += from_polynomials(problem, label, _variables(problem, label), cloud, random)
    return guesses, beaten


def from_gaussians(
    problem: Problem, gaussians: Gaussians, name: str, random: np.random.Generator
) -> list[Guess]:
    """Return guesses at the state that some Gaussians are near to."""
    label, cloud = gaussians.label, gaussians.cloud(POINTS, random)
    if problem.survey.free_axes:  # along which no orbital may have a site
        found = from_polynomials(problem, label, _variables(problem, label), cloud, random)
        return [own._replace(name=f"{own.name}, from {name}") for own in found if not own.copies]
    orbitals = SiteOrbitals(variables := _variables(problem, label))
    configuration = orbitals.configuration(gaussians.centres, gaussians.widths)
    psi, shared = Field(problem.frame, *orbitals.product(configuration, 0, {})), SharedParameters(variables)
    factors = two_body_factors(problem.survey.landscape, shared, cloud, False, unheld=shared.members())
    jastrow, guesses = Jastrow(shared, factors, {}, holds=False).rescaled(cloud), []
    for slater in symmetric_parts(
        problem.group, [label], orbitals, psi, problem.frame.from_cartesian @ cloud
    ):
        form = SlaterJastrow(jastrow, slater, (configuration,))
        guesses.append(Guess(_named(problem, label, name + _signs(slater)), form, {}, cloud, []))
    return guesses


def lowest_by_levels(problem: Problem) -> tuple[list[int], list[Challenger]]:
    """Return the classes that the one-body levels leave in the running, and what they say of the energy."""
    occupations, labels = problem.survey.occupations, problem.candidate_classes
    if not occupations or occupations.interacts:
        return labels, []
    if problem.frame.dimensions == 1 and len(labels) == 1 and not problem.settings.state.parity:
        return labels, [_sum_of_levels(occupations, occupations.fillings[0])]
    if not (fillings := _lowest_fillings(problem, occupations, labels)[0]):
        return labels, []
    labels = list(dict.fromkeys(slater.label for slater, _ in fillings))
    return labels, [_sum_of_levels(occupations, fillings[0][1])]


def _sum_of_levels(occupations: Occupations, filling: Filling) -> Challenger:
    name = f"the one-body energy {occupations.describe(filling.levels)}"
    return Challenger(name, filling.energy, filling.doubt + GRID_ERROR * occupations.quantum)


def first_signs(problem: Problem, label: int) -> Field:
    """Return the sign of the first guess at a class's Slater part, as a function of position."""
    occupations, random = problem.survey.occupations, np.random.default_rng(23)
    if occupations and (fillings := _lowest_fillings(problem, occupations, [label])[0]):
        slater, lowest = fillings[0][0], fillings[0][1].levels
        factor, values = slater.product(lowest, 0, {})
    else:
        cloud = problem.frame.to_cartesian @ problem.survey.start.cloud(256, random, 1.0)
        orbitals = Orbitals(_variables(problem, label), cloud)
        slater = SlaterPart(problem.group, label, orbitals, problem.survey.probes)
        if slater.are_known:
            return Field(problem.frame, apply("sign", slater.on_walls()), {})
        if (configuration := next(_configurations(slater, orbitals), None)) is None:
            state = problem.group.describe(label)
            raise InputError(f"state.parity: no low filling of orbitals is {state}. Ask for another.")
        factor, values = slater.product(configuration[1], 0, {})
    factor = slater.in_class(factor, values) or factor
    return Field(problem.frame, apply("sign", factor), {**slater.orbitals.splines, **values})


def _variables(problem: Problem, label: int) -> Variables:
    group, survey = problem.group, problem.survey
    demanded = [demand.flips for demand in problem.symmetry.demands if demand.sign < 0]
    return Variables(survey.start, group, group.odd_reflections(label, demanded), survey.probes)


def _named(problem: Problem, label: int, what: str) -> str:
    return f"{what} ({problem.group.describe(label)})" if len(problem.candidate_classes) > 1 else what


def _signs(slater: SlaterPart) -> str:
    signs = ", ".join("even" if sign > 0 else "odd" for _, sign in slater.reversals)
    return f", {signs} in its mirrors" if signs and not slater.are_known else ""


def from_polynomials(
    problem: Problem,
    label: int,
    variables: Variables,
    cloud: Array,
    random: np.random.Generator,
    smooth_too: bool = True,
) -> Iterator[Guess]:
    """Yield the guesses in which the Jastrow factor holds the particles.

    Rough terms get two-body factors, and those that are `smooth_too` if asked.
    """
    landscape, orbitals, shared = (
        problem.survey.landscape,
        Orbitals(variables, cloud),
        SharedParameters(variables),
    )
    slater = SlaterPart(problem.group, label, orbitals, problem.survey.probes)
    factors = two_body_factors(landscape, shared, cloud, smooth_too)
    cloud = _drawn_from(factors, shared, cloud, random)
    jastrow = Jastrow(shared, factors, {}).rescaled(cloud)
    if slater.are_known:
        name = _named(problem, label, "a Jastrow function")
        yield Guess(name, SlaterJastrow(jastrow, slater, ()), jastrow.first_values({}), cloud, [])
    for number, (quanta, own) in enumerate(() if slater.are_known else _configurations(slater, orbitals), 1):
        name, values = (
            _named(problem, label, f"configuration {number}"),
            jastrow.first_values(orbitals.tails(own)),
        )
        yield Guess(name, SlaterJastrow(jastrow, slater, (own,)), values, cloud, [], quanta)
    for number, well in enumerate(
        () if problem.group.has_nodes(label) else separate_wells(variables, random), 1
    ):
        local = SharedParameters(variables, well.site)
        factors = two_body_factors(landscape, local, well.cloud, smooth_too=False)
        jastrow = Jastrow(local, factors, {}).rescaled(well.cloud)
        form = SlaterJastrow(jastrow, slater, ())
        yield Guess(
            f"a function held at minimum {number}", form, jastrow.first_values({}), well.cloud, well.copies
        )


def _configurations(slater: SlaterPart, orbitals: Orbitals) -> Iterator[tuple[float, Configuration]]:
    """Yield the lowest configurations that have a part in the class, each after its quanta."""
    lowest, count = np.inf, 0
    for energy, configuration in orbitals.configurations():
        if energy > lowest + NEARLY_AS_LOW or count == MOST_CONFIGURATIONS:
            return
        if slater.in_class(*orbitals.product(configuration, 0, {})) is not None:
            lowest, count = min(lowest, energy), count + 1
            yield energy, configuration


def _lowest_fillings(
    problem: Problem, occupations: Occupations, labels: Sequence[int]
) -> tuple[list[tuple[SlaterPart, Filling]], list[Challenger]]:
    """Return the fillings that may be the lowest in any of the classes, and the first that cannot be."""
    variables = _variables(problem, labels[0])
    relax = occupations.interacts or bool(_stiff(problem, occupations, variables))
    rigid, orbitals = (
        WellOrbitals(variables, occupations.spectra, occupations.anchor, r) for r in (False, relax)
    )
    kept, ceiling = list[tuple[SlaterPart, Filling]](), np.inf
    for filling in occupations.fillings:
        if any(
            abs(filling.energy - own.energy) < DEGENERATE * occupations.quantum > filling.doubt
            for _, own in kept
        ):
            continue
        psi = Field(problem.frame, rigid.product(filling.levels, 0, {})[0], rigid.splines)
        points = problem.frame.from_cartesian @ occupations.cloud(
            filling.levels, 128, np.random.default_rng(35)
        )
        if not (parts := list(symmetric_parts(problem.group, labels, orbitals, psi, points))):
            continue
        # A sharing's doubt is common to its fillings, of which the higher must not crowd out other sharings.
        name, nearly = (
            occupations.describe(filling.levels),
            filling.energy - NEARLY_AS_LOW * occupations.quantum,
        )
        served = {
            part.label
            for part, own in kept
            if occupations.describe(own.levels) == name and own.energy < nearly
        }
        if not (parts := [part for part in parts if part.label not in served]):
            continue
        if filling.energy - filling.doubt > ceiling or len(kept) >= MOST_FILLINGS:
            error = filling.doubt / 2 + GRID_ERROR * occupations.quantum
            return kept, [Challenger(f"the filling {name}", filling.energy, error, is_bound=False)]
        ceiling = min(ceiling, filling.energy)
        if not any(occupations.are_mirrored(filling, own) for _, own in kept):
            kept += [(part, filling) for part in parts]
    return kept, []


def _stiff(problem: Problem, occupations: Occupations, variables: Variables) -> list[int]:
    return walled(problem.survey.landscape, variables, occupations.anchor, occupations.quantum)


def _from_levels(
    problem: Problem,
    occupations: Occupations,
    slater: SlaterPart,
    filling: Filling,
    random: np.random.Generator,
) -> Guess:
    """Return the guess in which one-body levels hold the particles, and U only correlates them."""
    variables, cloud = slater.orbitals.variables, occupations.cloud(filling.levels, POINTS, random)
    shared, stiff = SharedParameters(variables), _stiff(problem, occupations, variables)
    alone = (v for v in shared.members() if len(variables.particles[v]) == 1 or not occupations.interacts)
    omitted = {v for v in alone if v not in stiff}
    # A recoiling anchor correlates the distances from it. So those stay, though the levels hold their terms.
    in_levels = omitted | set(of_one_body(variables, occupations.anchor)).difference(stiff)
    factors = two_body_factors(problem.survey.landscape, shared, cloud, True, stiff, in_levels)
    cloud = _drawn_from(factors, shared, cloud, random)
    jastrow = Jastrow(shared, factors, {}, omitted, holds=False).rescaled(cloud)
    name = _named(
        problem, slater.label, f"the filling {occupations.describe(filling.levels)}{_signs(slater)}"
    )
    return Guess(name, SlaterJastrow(jastrow, slater, (filling.levels,)), {}, cloud, [])


def _drawn_from(
    factors: Mapping[int, TwoBodyFactor], shared: SharedParameters, cloud: Array, random: np.random.Generator
) -> Array:
    """Return a (K, n) `cloud` with each variable that a two-body factor holds drawn from that factor."""
    variables, count = shared.variables, cloud.shape[1]
    for v, leader in enumerate(shared.leaders):
        if leader in factors and factors[leader].holds:
            coordinate = variables.coordinates[v]
            values = random.choice(factors[leader].quantiles, (1, count))
            directions = random.normal(size=(len(coordinate.forms), count))
            values = values * (
                directions / np.linalg.norm(directions, axis=0) if factors[leader].folded else shared.signs[v]
            )
            cloud = moved_to(coordinate, cloud, values, variables.frame.cartesian_masses)
    return cloud
