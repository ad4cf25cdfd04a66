import numpy as np
import pytest
from scipy.linalg import hadamard as hadamard_matrix

import mbda
from benchmarks.publish import shipped
from mbda.jobs.description import description
from mbda.symmetry.flips import chi, hadamard
from tests.helpers import electrons, problem_of


@pytest.mark.parametrize(
    ("name", "walls", "classes", "sectors", "sign_free"),
    [
        ("double_well", 1, 1, 2, True),
        ("mexican_hat", 2, 2, 2, True),
        ("anisotropic_fermions", 3, 2, 4, True),
        ("hookes_atom", 3, 8, 1, True),
        ("ortho_helium", 6, 16, 4, True),
        ("h2_triplet", 6, 16, 4, False),
        ("lithium", 9, 16, 32, False),
        ("mos2_trion", 0, 1, 1, True),
    ],
)
def test_structure_is_derived_from_the_potential(name, walls, classes, sectors, sign_free):
    problem = problem_of(shipped(name))
    found = problem.group
    assert (len(found.walls), len(found.classes()), found.count, problem.symmetry.sign_free) == (
        walls,
        classes,
        sectors,
        sign_free,
    )
    np.testing.assert_array_equal(chi(found.shifts[:, None], found.image_flips), hadamard_matrix(sectors))


def test_sectors_have_the_names_of_the_paper():
    def names(name):
        problem = problem_of(shipped(name))
        return {
            problem.group.name(label) for label in problem.group.of_classes(problem.symmetry.open_classes)
        }

    assert names("ortho_helium") == {"fbb/fbb", "bfb/bfb", "bbf/bbf", "fff/fff"}
    assert names("anisotropic_fermions") == {"fbb", "bfb", "bbf", "fff"}
    assert names("mexican_hat") == {"ss", "as", "sa", "aa"}
    assert len(names("ortho_helium_32")) == 32


@pytest.mark.parametrize(("tilt", "domain"), [(0.25, "x <= 0"), (-0.25, "x >= 0"), (1e-6, "x <= 0")])
def test_the_domain_is_the_side_with_positive_rates(tilt, domain):
    assert description(problem_of(shipped("double_well"), parameters__b=tilt))["domain"] == domain


def test_helium_needs_the_second_set_of_mirrors_to_be_sign_free():
    assert not problem_of(shipped("ortho_helium_32"), method__mirrors="exchange").symmetry.sign_free


def test_classes_that_must_be_higher_or_equal_are_not_compared():
    assert len(problem_of(shipped("hookes_atom"), method__mirrors="full").candidate_classes) == 1
    assert len(problem_of(shipped("ortho_helium_32"), method__classes="lowest").candidate_classes) == 4
    trap = {"dimensions": 2, "particles": electrons(), "potential": "x1^2 + x2^2 + 2*(y1^2 + y2^2)"}
    assert len(problem_of({"system": trap}).candidate_classes) == 2


def test_the_transform_is_hadamards():
    values = np.random.default_rng(1).normal(size=(8, 3))
    np.testing.assert_allclose(hadamard(values), hadamard_matrix(8) @ values, atol=1e-14)


@pytest.mark.parametrize("distance", [1.4, 2, 3])
def test_a_domain_that_cannot_be_sign_free_is_chosen_where_the_walkers_are(distance):
    """Between the nuclei the other side is better, but there the mean sign is a quarter."""
    config = shipped("h2_triplet") | {"trial": {}, "parameters": {"R": distance}}
    run = {"walkers": 2048, "time_step": 0.04, "equilibration": 5, "duration": 10, "seed": 1}
    assert mbda.run(config | {"run": run}, threads=1).mean_sign > 0.8
