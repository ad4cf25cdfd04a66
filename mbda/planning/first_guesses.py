"""The first guesses at a trial function: one for each low configuration, and one for each separate well."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.problem import Problem
from mbda.survey.rough import moved_to
from mbda.wavefunction.jastrow import Jastrow
from mbda.wavefunction.shared import SharedParameters
from mbda.wavefunction.slater_jastrow import SlaterJastrow, SlaterPart
from mbda.wavefunction.two_body import TwoBodyFactor, two_body_factors
from mbda.wavefunction.wells import separate_wells


class Guess(NamedTuple):
    """A form to optimise, and the points from which its sampling starts."""

    form: SlaterJastrow
    cloud: Array  # (K, n) Cartesian
    copies: list[Array]  # see `Well`; none for a function with all the symmetries


def first_forms(problem: Problem, label: int, random: np.random.Generator) -> Iterator[Guess]:
    """Yield the first guesses for the class `label`."""
    cloud = problem.frame.to_cartesian @ problem.survey.start.cloud(1024, random, 1.0)
    slater = SlaterPart.of(problem.survey, problem.symmetry, label, cloud)
    landscape = problem.survey.landscape
    shared = SharedParameters(variables := slater.orbitals.variables)

    factors = two_body_factors(landscape, shared, cloud, smooth_too=True)
    cloud = _drawn_from(factors, shared, cloud, random)
    jastrow = Jastrow.around(shared, factors, cloud)
    for configurations in [()] if slater.are_known else [(one,) for one in slater.candidates()]:
        yield Guess(SlaterJastrow(jastrow, slater, configurations), cloud, [])
    for well in separate_wells(variables, random) if not problem.group.has_nodes(label) else ():
        local = SharedParameters(variables, well.site)
        jastrow = Jastrow.around(
            local, two_body_factors(landscape, local, well.cloud, smooth_too=False), well.cloud
        )
        yield Guess(SlaterJastrow(jastrow, slater, ()), well.cloud, well.copies)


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
