"""The pure rule by which projections follow what they show."""

import numpy as np

from mbda.analysis.levels import LevelEstimate
from mbda.spectrum.schedule import AGES, SELDOM, Schedule, is_held_up, revised

FIRST = Schedule(0.02, 8, exchanges=False)
QUIET = LevelEstimate(1.0, np.array([1e-4]), 0.0, 0.0, 1e-6, 1, np.zeros(len(AGES)), True, np.zeros((0, 3)))


def after(level, order=2.0, images=None, growth=1.0):
    return revised(FIRST, [QUIET, level], [1e-4, 1e-4], order, images, growth)


def test_with_no_bias_in_sight_the_sums_are_kept_and_pairs_are_few():
    assert after(QUIET) == FIRST._replace(pairing=SELDOM)


def test_a_step_is_shortened_only_for_a_bias_beyond_its_noise_and_if_it_is_free():
    coarse = QUIET._replace(step_shift=1.2e-3)
    shorter = after(coarse)
    assert shorter.time_step == 0.01 and shorter.leg_time == FIRST.leg_time and not shorter.walks_like(FIRST)
    assert after(coarse, order=None).walks_like(FIRST)
    assert after(coarse._replace(step_noise=1e-3)) == FIRST._replace(pairing=1)


def test_projections_grow_while_a_level_falls_and_its_overlap_lasts():
    falling = QUIET._replace(unsettled=np.full(len(AGES), 1e-3))
    assert after(falling).last == FIRST.last + 2 and after(falling).walks_like(FIRST)
    assert after(falling._replace(lasts=False)).last == FIRST.last


def test_exchange_images_come_in_once_the_noise_has_grown_by_more_than_their_cost():
    assert not after(QUIET, images=12, growth=10).exchanges
    assert after(QUIET, images=12, growth=30).exchanges
    assert not after(QUIET, images=None, growth=1e6).exchanges


def test_a_step_whose_bound_hovers_at_its_limit_is_not_waited_for():
    hovering = QUIET._replace(fluctuation=np.array([5e-5]), step_shift=7e-4, step_noise=2e-4)
    assert after(hovering).walks_like(FIRST) and is_held_up(hovering, 2.0, 1e-4)
    assert not is_held_up(hovering._replace(step_shift=0.0), 2.0, 1e-4)
    assert not is_held_up(hovering._replace(fluctuation=np.array([3e-4])), 2.0, 1e-4)


def test_readings_between_ages_count_for_the_earlier():
    readings = FIRST._replace(first=4, last=6, forward=4).readings(2)
    assert readings == {6: (1, 0.5), 7: (1, 0.5), 8: (2, 0.5), 10: (2, 0.5), 12: (3, 1.0)}
    assert list(FIRST._replace(last=4).readings(1)) == [1, 2, 4, 6]


def test_a_property_with_a_pole_gets_more_starts_while_those_are_pooled():
    pole = QUIET._replace(fluctuation=np.array([1e-3]), step_gain=2.0, first_age=0)
    assert after(pole).starts > 1 and after(pole).walks_like(FIRST)
    assert after(pole._replace(first_age=1)).starts == after(pole._replace(step_gain=4.0)).starts == 1
