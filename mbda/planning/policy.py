"""From measurements to a plan. `decide` is pure: it either asks for one more measurement, or has its answer.

It settles the state, then the group of images, then the time step and the population, each for the least work
to the error that is wanted.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mbda.analysis.energy import ALARM
from mbda.planning.images import Images, choose_images
from mbda.planning.measurement import Measurement, Request, Setup
from mbda.planning.situation import (
    COSTLY_PILOT,
    LEAST_WORK,
    SMALL_WORK,
    Evidence,
    Situation,
    Wanted,
    forecast,
)
from mbda.planning.time_step import Step, choose_step
from mbda.problem import FEWEST_WALKERS

DECISIVE = 4.0  # errors, between the energies of two states
COMPARING = 3.0  # runs' worth of work, which tells two states apart to about the run's own error
UNGUIDED_WALKERS = 4096  # in comparing states with no trial function, whose population bias is large
CONFIRMING = 16  # times a first pilot's work, before it overrules a function. Its few blocks can mislead.
UNGUIDED_BIAS = 1e-4  # over the step: the time-step error that unguided walkers may have
WORTHLESS = 2.0  # times the unguided work for an error, at which a trial function is dropped


class Choices(NamedTuple):
    contender: int
    doubts: Mapping[int, float]  # for each other contender, how far below the winner it may lie
    found: Mapping[int, Measurement]  # the energies on which that rests
    images: Images
    objection: str = ""  # to the winner's trial function, with which the rest is then void
    step: Step | None = None


def decide(
    situation: Situation, measured: Mapping[Setup, Measurement | None], hurried: bool = False
) -> Request | Choices:
    """Return the next measurement to make, or the choices if none is needed. In a hurry, few are."""
    evidence = Evidence(measured, hurried)
    try:
        choices = _lowest_state(situation.as_if_open(), evidence)
        if situation.contenders[choices.contender].is_built and situation.images:
            images = choose_images(situation.as_if_open(), evidence, choices.contender)
            choices = _judged(situation, evidence, choices._replace(images=images))
        if situation.chooses_step and not choices.objection:
            step = choose_step(situation, evidence, choices.contender, choices.images.mirrors)
            choices = choices._replace(step=step)
    except Wanted as wanted:
        return wanted.args[0]
    return choices


def _lowest_state(situation: Situation, evidence: Evidence) -> Choices:
    """Walk each contender until it is beaten, or is so close that the choice cannot matter."""
    purpose, images = "comparing states", Images(situation.mirrors)
    sizes = UNGUIDED_WALKERS, FEWEST_WALKERS, situation.pilot_walkers(situation.mirrors)
    setups = {
        i: Setup(i, situation.mirrors, situation.first_step, sizes[own.is_guided + own.is_built])
        for i, own in enumerate(situation.contenders)
        if i != situation.unguided
    }
    if len(setups) == 1:
        return Choices(0, {}, {}, images)
    found = {i: own for i, setup in setups.items() if (own := evidence.get(setup, purpose))}
    winner = min(found, key=lambda i: (found[i].faded, found[i].energy), default=0)
    doubts = dict.fromkeys(setups.keys() - found.keys() - {winner}, math.inf)
    for i in found.keys() - {winner}:
        lead, other = found[winner], found[i]
        run = forecast(situation, situation.contenders[winner], lead)
        edge, noise = lead.energy - other.energy + other.unsettled, math.hypot(lead.error, other.error)
        # Two errors' worth for a tie, and none once the other is decisively higher.
        doubts[i] = max(edge, 0.0) + max(min(edge, 0.0) + DECISIVE * noise, 0.0) / 2
        is_affordable = sum(own.work for own in found.values()) < COMPARING * max(run.work, SMALL_WORK)
        is_stuck = other.is_cut_short and edge > DECISIVE * noise
        if doubts[i] > run.error and is_affordable and not is_stuck:
            vaguer = winner if lead.error > other.error + other.unsettled or other.faded else i
            if found[vaguer].error > noise / DECISIVE or vaguer == i:
                evidence.refine(setups[vaguer], found[vaguer], purpose)
    return Choices(winner, doubts, found, images)


def _judged(situation: Situation, evidence: Evidence, choices: Choices) -> Choices:
    """Add any objection to the winner's trial function, from its own pilot or that of unguided walkers."""
    if not (ours := choices.images.found):
        return choices._replace(objection="" if evidence.hurried else "a pilot run with one failed")
    if ours.leaks and situation.may_escape:
        return choices._replace(objection="walkers leak away from the one that was built")
    if situation.unguided is None or evidence.hurried:
        return choices
    walkers = 2 * COSTLY_PILOT if situation.is_costly else FEWEST_WALKERS
    setup = Setup(situation.unguided, choices.images.mirrors, situation.first_step, walkers)
    if not (theirs := evidence.get(setup, "trying unguided walkers", patience=2 * LEAST_WORK)):
        return choices
    choices = choices._replace(found={**choices.found, situation.unguided: theirs})
    is_lower = (
        ours.energy - theirs.energy
        > ALARM * math.hypot(ours.error, theirs.error) + UNGUIDED_BIAS / setup.step
    )
    is_cheaper = ours.variance * ours.price > WORTHLESS * theirs.variance * theirs.price
    if is_lower and theirs.work < CONFIRMING * LEAST_WORK:
        evidence.refine(setup, theirs, "trying unguided walkers")
    if is_lower:
        return choices._replace(objection="walkers without one reach a lower energy")
    if is_cheaper:
        return choices._replace(objection="the one that was built does not pay for itself")
    return choices
