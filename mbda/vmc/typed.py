"""Optimising the parameters of a typed trial function before the run, as those of an automatic one are."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mbda.arrays import Array
from mbda.parallel.blocks import in_blocks
from mbda.parallel.control import Control, Progress
from mbda.problem import Problem
from mbda.vmc.building import optimiser_context
from mbda.vmc.ensemble import BLOCK, Ensemble
from mbda.vmc.failures import VanishingTrial
from mbda.vmc.optimiser import Optimiser
from mbda.wavefunction.protocol import WaveFunction
from mbda.wavefunction.typed import find_fault
from mbda.wavefunction.walls import vanishes_at_walls

SAMPLES, MOST_DESCENTS = 16 * BLOCK, 4
KEPT_AS_TYPED = "trial.parameters were kept as typed: {}."


def optimised(
    problem: Problem, psi: WaveFunction, seed: int, control: Control
) -> tuple[dict[str, float], list[str]]:
    """Return the optimised values of the parameters, and a note if they could not be improved."""
    typed, survey = dict(problem.settings.trial.parameters), problem.survey
    if not typed:
        return typed, []

    def is_sound(function: WaveFunction) -> bool:
        return vanishes_at_walls(function, problem.action, survey.scales) and not problem.has_bare_wall

    if not is_sound(psi):
        return typed, [
            KEPT_AS_TYPED.format("a function that is not zero on a hard wall has no energy to lower")
        ]
    try:
        best = _lowest(problem, psi, seed, control)
    except VanishingTrial:
        return typed, [KEPT_AS_TYPED.format("trial.psi vanished or overflowed as they changed")]

    # Back off if the best fit to the samples has a pole or a growing tail, or has left a wall.
    for fraction in (1, 0.5, 0.25):
        values = {name: float(f"{old + fraction * (best[name] - old):.8g}") for name, old in typed.items()}
        if not find_fault(function := psi.with_values(values), survey.scales) and is_sound(function):
            return values, []
    return typed, [KEPT_AS_TYPED.format("those of a lower energy would bias the mixed estimator")]


def drawn_from(problem: Problem, psi: WaveFunction, seed: int, control: Control) -> Array:
    """Return (K, n) Cartesian points that follow the square of `psi`."""
    with _sampling(problem, psi, 2 * BLOCK, seed, control) as optimiser:
        return optimiser.drawn(BLOCK)


def _lowest(problem: Problem, psi: WaveFunction, seed: int, control: Control) -> dict[str, float]:
    control.tell(Progress("optimising the trial function"))
    with _sampling(problem, psi, SAMPLES, seed, control) as optimiser:
        for _ in range(MOST_DESCENTS):
            if optimiser.descend(SAMPLES) or control.is_late():
                break
    return optimiser.values


@contextmanager
def _sampling(
    problem: Problem, psi: WaveFunction, count: int, seed: int, control: Control
) -> Iterator[Optimiser[WaveFunction]]:
    context = optimiser_context(problem, lambda work: control.raise_if_stopped())
    random = np.random.default_rng([seed, 26])
    cloud = problem.frame.to_cartesian @ problem.survey.start.cloud(2 * BLOCK, random, 1.0)
    with in_blocks(control.threads) as context.mapper, np.errstate(all="ignore"):
        ensemble = Ensemble(problem.frame, cloud, int(random.integers(2**63)), context.each)
        optimiser = Optimiser(psi, {}, ensemble, context)
        optimiser.equilibrate(count)
        yield optimiser
