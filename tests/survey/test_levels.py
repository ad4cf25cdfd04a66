"""The one-body problem over all wells, against solvers that owe nothing to it."""

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal

from mbda.survey.radial_levels import solid_harmonic
from mbda.vmc.challengers import random_gaussians
from tests import random_wells
from tests.helpers import electrons, fermions, problem_of

TWO_TRAPS = "min((x - 6)^2 / 2, 2*(x + 6)^2 + 0.2)"  # with levels 0.5, 1.5, 2.5 and 1.2, 3.2


@pytest.mark.parametrize("number", [0, 3, 5, 8, 10, 11, 29, 47])
@pytest.mark.slow
def test_the_lowest_filling_has_the_sum_of_the_levels(number):
    drawn = random_wells.draw(0, number)
    occupations = problem_of(drawn.config).survey.occupations
    assert not occupations.interacts
    assert occupations.fillings[0].energy == pytest.approx(
        drawn.energy, abs=1e-5 * random_wells.unit_of(drawn)
    )


@pytest.mark.parametrize(("depth", "width"), [(1.8346, 0.5), (6.1, 0.02), (60, 2e-4)])
def test_a_narrow_well_beside_a_wide_one_has_its_level(depth, width):
    system = {"dimensions": 1, "external": f"-exp(-(x + 15)^2/18) - {depth}*exp(-(x - 22)^2/{width})"}
    x = np.arange(-12, 12, width**0.5 / 40)
    stiffness = 0.5 / (x[1] - x[0]) ** 2
    diagonal, beside = 2 * stiffness - depth * np.exp(-(x**2) / width), np.full(len(x) - 1, -stiffness)
    (narrow,), _ = eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    (spectrum,) = problem_of({"system": system}).survey.occupations.spectra
    assert min(abs(level.energy - narrow) for level in spectrum.levels) < 1e-4


def test_a_shell_is_solved_about_its_own_centre_and_turned_wells_along_their_own_axes():
    def levels(formula):
        system = {"dimensions": 2, "particles": [fermions(3)], "external": formula}
        (spectrum,) = problem_of({"system": system}).survey.occupations.spectra
        return spectrum.potential.is_moved, [level.energy for level in spectrum.levels[:4]]

    for formula, u, v in (
        ("-3*exp(-((u^2 + v^2 - 16)/8)^2)", "(x - 3)", "(y + 1)"),
        ("(u^2 - 4)^2/4 + 0.1*u + v^2", "(0.6*x + 0.8*y)", "(0.8*x - 0.6*y)"),
    ):
        plain, moved = (levels(formula.replace("u", a).replace("v", b)) for a, b in ("xy", (u, v)))
        assert moved[0] and not plain[0] and moved[1] == pytest.approx(plain[1], abs=1e-5)


@pytest.mark.parametrize(("dimensions", "momentum"), [(2, 3), (3, 1), (3, 4)])
def test_solid_harmonics_have_no_laplacian(dimensions, momentum):
    points, nudges = (
        np.random.default_rng(1).normal(size=(dimensions, 9)),
        1e-3 * np.eye(dimensions)[..., None],
    )
    for m in range(-momentum, momentum + 1) if dimensions == 3 else (-momentum, momentum):
        here, *around = (solid_harmonic(momentum, m, list(points + h)) for h in (0, *nudges, *-nudges))
        assert np.abs(np.mean(around, axis=0) - here).max() < 1e-10 < np.abs(here).min()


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
