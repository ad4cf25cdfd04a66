"""The gallery's configs against their references. Each run also redraws its part of docs/gallery.md."""

import pytest

from benchmarks import gallery
from tests.exact import WAVENUMBER
from tests.helpers import assert_energy

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("name", gallery.EXHIBITS)
def test_exhibit(name):
    result, known, known_to = gallery.exhibit(name)
    assert_energy(result, known, result.config["run"]["target_error"], known_to)


def test_the_isotopologues_of_water():
    for result, known in gallery.isotopologues():
        assert_energy(result, known, 0.2 * WAVENUMBER, known_to=0.005 * WAVENUMBER)
