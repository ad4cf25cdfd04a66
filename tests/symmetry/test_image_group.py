"""What holds for every group of images, whichever kind it is."""

import re

import numpy as np
import pytest

from benchmarks.publish import ROOT
from tests.helpers import electrons, fermions, problem_of

TILTED = "r^2/2 + x*y/3 + x^3*exp(-r^2)"
GROUPS = [(electrons(charge=0), "exchange"), (electrons(charge=0), "full")]
GROUPS += [([fermions(3)], mirrors) for mirrors in ("none", "exchange", "full")]


@pytest.fixture(params=GROUPS, ids=str)
def problem(request):
    particles, mirrors = request.param
    system = {"dimensions": 2, "particles": particles, "external": TILTED}
    return problem_of({"system": system, "method": {"mirrors": mirrors}})


def test_folding_amplitudes_undoes_unfolding_them(problem):
    group, labels = problem.group, np.full(5, problem.candidate_classes[0])
    amplitudes = np.random.default_rng(1).normal(size=(group.count, 5))
    np.testing.assert_allclose(group.fold(group.unfold(amplitudes, labels), labels), amplitudes)


def test_a_point_is_an_image_of_its_place_in_the_domain_up_to_a_symmetry(problem):
    group, potential = problem.group, problem.hamiltonian.exact
    points = problem.survey.scales.cloud(20, np.random.default_rng(2))
    folded = group.folded(points, problem.symmetry.side)
    np.testing.assert_array_equal(group.folded(folded, problem.symmetry.side), folded)
    assert np.abs(potential(group.images_of(folded)) - potential(points)).min(axis=0).max() < 1e-12
    np.testing.assert_array_equal(group.on_image(group.count - 1, folded), group.images_of(folded)[:, -1])


def test_nothing_outside_the_package_asks_which_kind_a_group_is():
    sources = [path for path in (ROOT / "mbda").rglob("*.py") if path.parent.name != "symmetry"]
    kinds = re.compile(r"\.permuted\b|symmetry\.(permutations|reflections)")
    assert [path.name for path in sources if kinds.search(path.read_text())] == [
        "frame.py"
    ]  # which defines it
