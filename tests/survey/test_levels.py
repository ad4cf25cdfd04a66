"""The one-body problem over all wells, against solvers that owe nothing to it."""

import numpy as np
import pytest

from mbda.vmc.challengers import random_gaussians
from tests import random_wells
from tests.helpers import electrons, fermions, problem_of

TWO_TRAPS = "min((x - 6)^2 / 2, 2*(x + 6)^2 + 0.2)"  # with levels 0.5, 1.5, 2.5 and 1.2, 3.2


@pytest.mark.parametrize("number", [0, 3, 5, 8, 10, 11, 29, 47])
def test_the_lowest_filling_has_the_sum_of_the_levels(number):
    drawn = random_wells.draw(0, number)
    occupations = problem_of(drawn.config).survey.occupations
    assert not occupations.interacts
    assert occupations.fillings[0].energy == pytest.approx(
        drawn.energy, abs=1e-5 * random_wells.unit_of(drawn)
    )


def test_each_well_gets_its_own_levels():
    system = {"dimensions": 1, "particles": [fermions(3)], "external": TWO_TRAPS}
    (spectrum,) = problem_of({"system": system}).survey.occupations.spectra
    wide, narrow = ([level.energy for level in well[:2]] for well in spectrum.local)
    np.testing.assert_allclose([*wide, *narrow], [0.5, 1.5, 1.2, 3.2], atol=1e-4)
    places = spectrum.draw(spectrum.levels[:3], True, 50, np.random.default_rng(1))[:, 0]
    assert ((places > 0).sum(axis=0) == 2).all()


@pytest.mark.parametrize(("strength", "sharing"), [(-3, "2 + 0 by well"), (6, "1 + 1 by well")])
def test_an_interaction_moves_a_particle_to_another_well(strength, sharing):
    system = {"dimensions": 1, "particles": electrons("symmetric", charge=0), "external": TWO_TRAPS}
    occupations = problem_of({"system": system | {"pair": f"{strength}*exp(-r^2/4)"}}).survey.occupations
    by_well = (occupations.describe(filling.levels) for filling in occupations.fillings)
    assert occupations.interacts and next(text for text in by_well if "well" in text) == sharing


def test_a_parabola_needs_no_grid():
    assert (
        problem_of({"system": {"particles": [fermions(3)], "external": "x^2 + x*y + r^2"}}).survey.occupations
        is None
    )


@pytest.mark.parametrize(
    ("system", "lowest"),
    [
        ({"dimensions": 2, "particles": electrons(charge=0), "external": "r^2/2"}, 3),
        ({"dimensions": 1, "particles": [fermions(3)], "external": "x^2/2"}, 4.5),
        ({"particles": [{"mass": 2}, {"mass": 2}], "pair": "r^2/2"}, 1.5),
    ],
)
def test_random_gaussians_bound_the_lowest_energy_and_come_near_it(system, lowest):
    problem = problem_of({"system": system})
    found = random_gaussians(problem, problem.candidate_classes[0], 1)[0].challenger
    assert lowest - 4 * found.error < found.energy < 1.4 * lowest and found.error < 0.1 * lowest
