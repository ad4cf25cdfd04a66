"""The policy, on made-up measurements whose right plan is known."""

import math
from dataclasses import replace

import pytest

from mbda.config.settings import Run
from mbda.planning.measurement import Measurement, Request
from mbda.planning.policy import decide
from mbda.planning.situation import LEAST_WORK, Contender, Situation
from mbda.planning.time_step import GOAL

BUILT = Contender(is_built=True, is_guided=True, energy=1.0, error=1e-3, variance=1e-2)


def situation(contenders=(BUILT,), target=1e-4, run=None, **more):
    known = Situation(
        replace(Run(*9 * [None]), target_error=target, **run or {}),
        contenders,
        {},
        "none",
        0.05,
        0.05,
        (512, 20_000, 2**20),
        100,
    )
    return known._replace(**more)


def pilot(request, energy=1.0, variance=1e-2, cost=1e3, bias=lambda step: 0.0, **more):
    """What an honest pilot would find for that work, with no noise in its means."""
    step = request.setup.step
    error = math.sqrt(variance * cost / step / request.work)
    difference = (bias(4 * step) - bias(step), error)
    differences = {"projected": difference, "growth": (0.0, 1.0)} if request.setup.paired else {}
    found = Measurement(energy, error, variance, cost / step, 1.0, 0.3, request.work, differences=differences)
    return found._replace(**more)


def planned(known, measure, hurried=False):
    measured = {}
    while isinstance(answer := decide(known, measured, hurried), Request):
        measured[answer.setup] = measure(answer)
    assert decide(known, dict(measured), hurried) == answer
    return answer, {setup: found.work for setup, found in measured.items() if found}


@pytest.mark.parametrize(("order", "size"), [(2, 1), (2, 300), (1.5, 3), (1, 0.2)])
@pytest.mark.parametrize("lowest_order", [1, None])
def test_the_step_keeps_the_bias_within_its_goal_and_is_not_needlessly_short(order, size, lowest_order):
    def bias(step):
        return size * step**order

    chosen, _ = planned(
        situation(chooses_step=True), lambda r: pilot(r, bias=bias, order=lowest_order or order)
    )
    assert (
        GOAL * 1e-4 / 10
        < bias(chosen.step.length)
        <= chosen.step.bias.bound("projected", chosen.step.length)
        <= GOAL * 1e-4
    )


def test_noise_alone_costs_neither_a_far_shorter_step_nor_a_long_pilot():
    chosen, work = planned(situation(chooses_step=True, target=1e-6), lambda r: pilot(r, order=1.0))
    run = 1e-2 / 1e-12 * 1e3 / chosen.step.length
    assert chosen.step.length >= 0.015 and sum(work.values()) < 0.2 * run


def test_a_loose_target_is_planned_for_as_it_stands_with_the_fewest_walkers():
    chosen, work = planned(
        situation(chooses_step=True, target=1e-2), lambda r: pilot(r, bias=lambda h: h**2 / 10)
    )
    assert (chosen.step.length, chosen.step.walkers, len(work)) == (0.15, 512, 1)


def test_the_configs_own_step_and_walkers_are_only_checked():
    known = situation(chooses_step=True, run={"time_step": 0.08, "walkers": 700}, walkers=(512, 700, 2**20))
    chosen, _ = planned(known, lambda r: pilot(r, bias=lambda h: h**2))
    assert (chosen.step.length, chosen.step.walkers) == (0.08, 700) and chosen.step.bias.bound(
        "projected", 0.08
    ) >= 0.08**2


@pytest.mark.parametrize(("gap", "is_decided"), [(0.1, True), (2e-3, True), (0.0, False)])
def test_the_lowest_state_wins_and_a_tie_leaves_a_doubt(gap, is_decided):
    chosen, work = planned(situation([BUILT] * 3), lambda r: pilot(r, [1 + gap, 1.0, 1.5][r.setup.contender]))
    winner, other = (1, 0) if gap else (0, 1)
    assert chosen.contender == winner and chosen.doubts[2] == 0
    assert (chosen.doubts[other] < 2e-5) == is_decided
    assert work[next(setup for setup in work if setup.contender == 2)] == min(work.values())


def test_a_state_that_is_still_falling_is_not_ruled_out_and_a_hurry_does_not_hide_that():
    def measure(request):
        return pilot(request, 1.01, unsettled=0.1) if request.setup.contender else pilot(request)

    chosen, _ = planned(situation([BUILT] * 2), measure, hurried=True)
    assert chosen.contender == 0 and chosen.doubts[1] > 0.09


def test_a_pilot_that_fails_leaves_its_state_in_doubt():
    chosen, _ = planned(situation([BUILT] * 2), lambda r: None if r.setup.contender == 0 else pilot(r))
    assert chosen.contender == 1 and chosen.doubts == {0: math.inf}


@pytest.mark.parametrize(("rate", "mirrors"), [(0.01, "none"), (4.0, "exchange")])
def test_more_images_are_taken_only_where_the_sign_needs_them(rate, mirrors):
    def measure(request):
        count = {"none": 1, "exchange": 36}[request.setup.mirrors]
        return pilot(request, 0.99, cost=1e3 * count, decay_rate=rate / count)

    assert planned(situation(images={"none": 1, "exchange": 36}), measure)[0].images.mirrors == mirrors


def test_a_function_that_seems_exact_still_gets_projections_long_enough_to_change_it():
    def measure(request):
        count = {"none": 1, "exchange": 36}[request.setup.mirrors]
        return pilot(request, cost=1e3 * count, decay_rate=20 / count)

    known = situation([BUILT._replace(variance=1e-5)], images={"none": 1, "exchange": 36})
    assert planned(known, measure)[0].images.mirrors == "exchange"


@pytest.mark.parametrize(("energy", "objects"), [(1.0, False), (0.8, True)])
def test_unguided_walkers_that_reach_a_lower_energy_overrule_the_trial_function(energy, objects):
    known = situation([BUILT, Contender()], images={"none": 1}, unguided=1)
    chosen, _ = planned(known, lambda r: pilot(r, energy, 1.0, 1e2) if r.setup.contender else pilot(r))
    assert ("lower energy" in chosen.objection) == objects


def test_a_first_unguided_pilot_that_is_low_by_chance_does_not_cost_the_trial_function():
    def measure(request):
        is_first = request.setup.contender and request.work < 4 * LEAST_WORK
        return pilot(request, 0.5, 1.0, 1e2) if is_first else pilot(request)

    chosen, _ = planned(situation([BUILT, Contender()], images={"none": 1}, unguided=1), measure)
    assert not chosen.objection and 1 in chosen.found
