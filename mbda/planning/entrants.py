"""The first guesses at a trial function: one for each low configuration, and one for each separate well."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mbda.action.rough import moved_to
from mbda.arrays import Array
from mbda.problem import Problem
from mbda.trial.bases import Base, bases_of
from mbda.trial.form import Form
from mbda.trial.jastrow import Jastrow
from mbda.trial.ties import Ties
from mbda.trial.wells import separate_wells


class Guess(NamedTuple):
    form: Form
    cloud: Array  # (K, n) Cartesian
    copies: list[Array]  # see `Well`; none for a function with all the symmetries


def first_forms(problem: Problem, label: int, random: np.random.Generator) -> Iterator[Guess]:
    cloud = problem.frame.to_cartesian @ problem.start.cloud(1024, random, 1.0)
    nodes, landscape = problem.nodes_of(label, cloud), problem.landscape
    ties = Ties(variables := nodes.orbitals.variables)

    bases = bases_of(landscape, ties, cloud, smooth_too=True)
    cloud = _drawn_from(bases, ties, cloud, random)
    jastrow = Jastrow.around(ties, bases, cloud)
    for configurations in [()] if nodes.are_known else [(one,) for one in nodes.candidates()]:
        yield Guess(Form(jastrow, nodes, configurations), cloud, [])
    for well in separate_wells(variables, random) if not problem.sectors.has_nodes(label) else ():
        local = Ties(variables, well.site)
        jastrow = Jastrow.around(local, bases_of(landscape, local, well.cloud, smooth_too=False), well.cloud)
        yield Guess(Form(jastrow, nodes, ()), well.cloud, well.copies)


def _drawn_from(bases: Mapping[int, Base], ties: Ties, cloud: Array, random: np.random.Generator) -> Array:
    """`cloud`, with each variable that a lone state holds drawn from that state."""
    variables, count = ties.variables, cloud.shape[1]
    for v, leader in enumerate(ties.leaders):
        if leader in bases and bases[leader].holds:
            coordinate, values = variables.coordinates[v], random.choice(bases[leader].quantiles, (1, count))
            directions = random.normal(size=(len(coordinate.forms), count))
            values = values * (
                directions / np.linalg.norm(directions, axis=0) if bases[leader].folded else ties.signs[v]
            )
            cloud = moved_to(coordinate, cloud, values, variables.frame.cartesian_masses)
    return cloud
