"""The analysis of levels, on matrices from a small Hamiltonian with noise added."""

import numpy as np
import pytest

from mbda.analysis.levels import Sums, estimated_levels

TIMES = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3])
LEVELS = np.array([0, 1, 1.3, 2, 4, 5, 6, 9])


def noisy_sums(levels, random, noise, times=TIMES, fault=0.03):
    """Four functions with a little of every state in them. Noise decays no faster than the lowest state."""
    functions = np.linalg.qr(np.eye(8, 4) + fault * np.random.default_rng(0).normal(size=(8, 4)))[0]
    energies = levels @ functions**2
    residuals, sums = functions * (levels[:, None] - energies), Sums.zeros(64, len(times), 4, 3)
    sizes = np.linalg.norm(residuals, axis=0)
    for age, time in enumerate(times):
        weighed = functions.T * np.exp(-time * levels)
        sums.overlaps[:, age] = weighed @ functions + noise * random.normal(size=(64, 4, 4))
        sums.residuals[:, age] = weighed @ residuals + noise * sizes * random.normal(size=(64, 4, 4))
        squares = np.exp(-time * levels) @ residuals**2 + noise * sizes**2 * random.normal(size=(64, 4))
        sums.squares[:, age] = squares[:, :3]
        diagonals = [np.einsum("bii->bi", part[:, age])[:, :3] for part in sums[:2]]
        sums.pairs[:, age] = np.stack(diagonals, axis=1)[:, None]
        sums.pairs[:, age, 1, 1] += 0.007 * diagonals[0]
    return sums, times, energies


@pytest.mark.parametrize("levels", [LEVELS, np.array([0, 1, 1, 2, 4, 5, 6, 9])], ids=["apart", "degenerate"])
def test_errors_and_bias_bounds_cover_the_deviations(levels):
    random = np.random.default_rng(1)
    found = [estimated_levels(*noisy_sums(levels, random, 0.01)) for _ in range(100)]
    energies, errors = np.array(
        [[(own.energy, np.hypot(own.error, own.bias)) for own in run] for run in found]
    ).T
    scores = (energies - levels[:3, None]) / errors
    unprojected = (noisy_sums(levels, random, 0)[2] - levels[:4]).max()
    assert np.median(errors) < unprojected / 10 and errors.max() < unprojected / 2
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.15 and np.abs(scores).max() < 4


def test_a_projection_that_is_too_short_says_by_how_much():
    for own, exact in zip(
        estimated_levels(*noisy_sums(LEVELS, np.random.default_rng(2), 1e-4, TIMES[:3])), LEVELS, strict=False
    ):
        assert 10 * own.error < own.energy - exact < own.bias < own.curve[0, 1] - exact


def test_a_slow_state_is_not_lost_beneath_a_fast_one():
    """Like an atom's valence shell and core. By the last time the variance is as small as its noise."""
    times, gaps, shares = np.array([0, 0.05, 0.1, 0.15]), np.array([0, 1, 50]), np.array([0.998, 2e-3, 2e-5])
    energy, random, covered = shares @ gaps / shares.sum(), np.random.default_rng(5), []
    moments = [np.exp(-np.outer(times, gaps)) @ (shares * (gaps - energy) ** n) for n in range(3)]
    for _ in range(100):
        sums = Sums.zeros(64, len(times), 2, 1)
        sums.overlaps[:, :, 0, 0], sums.residuals[:, :, 0, 0], sums.squares[..., 0] = (
            own + noise * random.normal(size=(64, len(times)))
            for own, noise in zip(moments, (1e-3, 1e-3, 0.015), strict=True)
        )
        found = (estimated_levels(sums, times, energy + np.array([0, 0.4]), own)[0] for own in (False, True))
        covered.append([own.energy < 2 * own.bias for own in found])
    large, small = np.mean(covered, axis=0)
    assert small > 0.9 and large < 0.5


def test_a_high_level_stops_sooner_than_a_low_one_and_does_not_spoil_it():
    times = np.append(TIMES, [4, 6, 8])
    low, _, high = estimated_levels(*noisy_sums(LEVELS, np.random.default_rng(3), 0.01, times))
    assert low.lasts and not high.lasts and len(high.curve) < len(low.curve)
    assert abs(low.energy) < 4 * low.error < 1e-3


def test_the_coarse_walks_shift_is_found_without_the_common_noise():
    for own in estimated_levels(*noisy_sums(LEVELS, np.random.default_rng(4), 0.01)):
        assert own.step_shift == pytest.approx(0.007) and own.step_noise < 1e-12
