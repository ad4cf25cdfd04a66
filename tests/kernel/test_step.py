import numpy as np
import pytest

from benchmarks.publish import shipped
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.kernel.accumulators import AMPLITUDE, NEGATIVE_RATES
from tests.helpers import problem_of
from tests.kernel import plain

WALKERS, SEED = 700, 2**40 + 5


def population_of(name, walkers=WALKERS, **overrides):
    problem = problem_of(shipped(name), run__steps_per_leg=8, **overrides)
    population = Population(
        Walk(problem, problem.candidate_classes, problem.trial_for(problem.candidate_classes[0])),
        walkers,
        SEED,
        1,
    )
    scatter(population)
    return population


def state(population):
    (slab,) = population.slabs()
    return slab["position"].copy(), slab["label"][0].copy(), slab["amplitude"].copy()


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("double_well", {}),
        ("double_well", {"method__mirrors": "none", "system__particles": {"mass": 3}}),
        ("ortho_helium", {"method__action": "semiclassical"}),
        ("ortho_helium_32", {}),
        ("ortho_helium_32", {"method__scheme": "averaged"}),
        ("h2_triplet", {"trial": {}, "method__scheme": "switching"}),
        ("h2_triplet", {"method__scheme": "switching"}),
        ("h2_triplet", {}),
        ("lithium", {}),
        ("hard_spheres", {"system__particles[0]__count": 6, "system__pair": "50*exp(-(r/0.1)^2)"}),
        (
            "hard_spheres",
            {"system__particles[0]__count": 6, "system__pair": "r", "method__action": "semiclassical"},
        ),
    ],
)
def test_the_kernel_makes_the_same_leg_as_plain_numpy(name, overrides):
    population = population_of(name, **overrides)
    position, label, amplitude, negative = plain.leg(population.walk, SEED, *state(population))
    accumulators = population.advance()
    found = state(population)

    # The kernel's normals are single precision, and a drift near a node magnifies the difference.
    tolerance = 1e-2 if population.walk.psi else 1e-4
    np.testing.assert_allclose(found[0], position, atol=tolerance / 10)
    np.testing.assert_array_equal(found[1], label)
    deviation = np.abs(found[2] - amplitude).max(axis=0) / np.abs(amplitude).max(axis=0)
    assert np.median(deviation) < 2e-6
    np.testing.assert_allclose(found[2], amplitude, rtol=tolerance, atol=tolerance / 10)
    assert accumulators[AMPLITUDE] == pytest.approx(found[2].sum() / WALKERS)
    assert accumulators[NEGATIVE_RATES] * WALKERS == pytest.approx(negative, rel=0.05)
    assert (negative == 0) == population.walk.problem.symmetry.sign_free


@pytest.mark.parametrize("unevenness", [1, 30])
def test_branching_gives_each_walker_its_share_of_children(unevenness):
    population = population_of(
        "double_well", method__mirrors="none", system__potential="1e-30 * x^2", run__time_step=1e-6
    )
    importance = np.random.default_rng(1).random(WALKERS) ** unevenness
    importance[100:600] = 0
    parts = {"position": np.arange(WALKERS), "importance": importance, "amplitude": -importance}
    population.fill(lambda slab: parts)
    population.advance()
    position, _, amplitude = state(population)
    children = np.bincount(np.rint(position[0]).astype(int), minlength=WALKERS)
    assert np.abs(children - WALKERS * importance / importance.sum()).max() < 1
    np.testing.assert_allclose(amplitude, -1)


def test_an_abandoned_leg_leaves_the_walkers_as_they_were():
    population = population_of("double_well")
    before = state(population)
    assert population.advance(lambda: True) is None
    np.testing.assert_equal(state(population), before)
    assert population.legs == 0
