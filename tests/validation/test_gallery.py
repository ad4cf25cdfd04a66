"""The gallery's configs against their references. Each run also redraws its part of docs/gallery.md."""

import pytest

from benchmarks import gallery
from tests.exact import MEV, WAVENUMBER
from tests.helpers import assert_energy, assert_levels

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("name", gallery.EXHIBITS)
def test_exhibit(name):
    result, known, known_to = gallery.exhibit(name)
    assert_energy(result, known, result.config["run"]["target_error"], known_to)


def test_the_isotopologues_of_water():
    for result, known in gallery.isotopologues():
        assert_energy(result, known, 0.2 * WAVENUMBER, known_to=0.005 * WAVENUMBER)


def test_the_singlet_and_the_triplet_cross():
    points = gallery.crossing()
    for result, known in points:
        assert_levels(result, known, 1e-3 * MEV, known_to=1e-6 * MEV)
    assert [points[i][0].levels[0]["spin"] for i in (0, 3)] == [0, 1]
