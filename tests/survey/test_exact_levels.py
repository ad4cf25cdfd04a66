import numpy as np
import pytest

from tests.exact_levels import ground, levels, line, normal_modes, round_levels, stepped_levels


def test_levels_in_wells():
    def islands(x, y):
        return -6 * np.exp(-((x - 4) ** 2 + y**2) / 2) - 5.6 * np.exp(-((x + 4) ** 2 + y**2) / 3)

    def three(x):
        return -8 * np.exp(-((x - 7) ** 2)) - 7 * np.exp(-(x**2) / 2) - 7.5 * np.exp(-((x + 7) ** 2) / 1.5)

    x = line(12, 0.3)
    assert levels(islands, [x, line(8, 0.3)], 3).sum() == pytest.approx(-9.911690, abs=1e-6)
    assert ground(lambda a, b: three(a) + three(b), [x, x], -1) == pytest.approx(-12.233453, abs=1e-6)
    # A square well of half-width 1, with k = kappa = pi/4.
    square = stepped_levels(lambda x: -(np.pi**2) / 16 * (abs(x) < 1), [-20, -1, 1, 20], 0.01, 1, 1)
    assert square == pytest.approx([-(np.pi**2) / 32], abs=1e-7)


def test_degenerate_levels_are_all_counted():
    x, plane, space = line(7, 0.4), [1, 2, 2, 3, 3, 3], [1.5, 2.5, 2.5, 2.5, 3.5, 3.5]
    assert levels(lambda a, b: (a**2 + b**2) / 2, [x, x], 6) == pytest.approx(plane)
    assert round_levels(lambda r: r**2 / 2, [], 7, 0.4, 1, 2, 6) == pytest.approx(plane)
    assert round_levels(lambda r: r**2 / 2, [], 7, 0.4, 1, 3, 6) == pytest.approx(space)
    assert round_levels(lambda a, r: (a**2 + r**2) / 2, [x], 7, 0.4, 1, 2, 6) == pytest.approx(space)


def test_normal_modes():
    groups = [{"count": 2, "mass": 1, "exchange": "antisymmetric"}, {"count": 1, "mass": 0.2}]
    assert normal_modes(groups, 1 - np.eye(2), np.zeros((2, 2))) == pytest.approx(11**0.5 + 2)
    # Three trapped fermions on a line: (1 + (n^2 - 1) sqrt(1 + n k))/2.
    assert normal_modes([groups[0] | {"count": 3}], np.ones((1, 1)), np.ones((1, 1))) == pytest.approx(8.5)
