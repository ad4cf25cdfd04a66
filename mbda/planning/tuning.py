"""Tuning the parameters of a typed trial function before the run.

The quantity minimised is the variance of the projected estimator on a small pilot population. The pilot
samples the true state, so the tuning cannot drift to an excited state, as variance minimisation on the
trial function's own samples can.
"""

from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.dmc.cloud import scatter
from mbda.dmc.guidance import TypedGuidance
from mbda.dmc.population import Population
from mbda.dmc.simulation import Simulation
from mbda.dmc.walk import Walk
from mbda.parallel.control import Control, Progress
from mbda.problem import Problem
from mbda.wavefunction.protocol import WaveFunction
from mbda.wavefunction.typed import find_fault

ROUNDS = 4
PILOT_WALKERS = 2048
MOST_SNAPSHOTS, FEWEST_SNAPSHOTS = 16, 3
SETTLING_TIMES, LONGEST_SETTLING = 3, 600  # relaxation times; legs


class Samples(NamedTuple):
    positions: Array
    amplitudes: Array  # on the images
    relaxation_legs: float


def optimise(
    problem: Problem, label: int, psi: WaveFunction, seed: int, control: Control
) -> dict[str, float]:
    values = dict(problem.settings.trial.parameters)
    walk = Walk(problem, [label], psi)
    population = Population(walk, PILOT_WALKERS, (seed - 1) % 2**63, control.threads)
    scatter(population)
    simulation = Simulation(population, None)
    snapshots = int(np.clip(1e5 / walk.cost, FEWEST_SNAPSHOTS, MOST_SNAPSHOTS))

    def advance(legs: int) -> None:
        for _ in range(legs):
            simulation.step(control.stop)
            control.raise_if_stopped()

    for turn in range(ROUNDS):
        control.tell(Progress("tuning the trial function", turn / ROUNDS))
        advance(8)
        while simulation.legs < min(
            simulation.legs_in(SETTLING_TIMES * simulation.relaxation_time), LONGEST_SETTLING
        ):
            advance(8)
        positions, amplitudes = [], []
        for _ in range(snapshots):
            advance(min(simulation.legs_in(simulation.relaxation_time / 4), 30))
            for slab in population.slabs():
                positions.append(slab["position"].copy())
                amplitudes.append(
                    walk.group.unfold(slab["amplitude"], slab["label"][0]) / population.importance
                )
        samples = Samples(
            np.hstack(positions), np.hstack(amplitudes), simulation.relaxation_time / simulation.leg_time
        )
        values = _least_variance(walk, psi, values, samples, control)
        population.rules = Walk(problem, [label], psi.with_values(values)).rules()
    return values


def _least_variance(
    walk: Walk, psi: WaveFunction, start: dict[str, float], samples: Samples, control: Control
) -> dict[str, float]:
    from scipy.optimize import least_squares

    guidance = walk.guidance
    assert isinstance(guidance, TypedGuidance)
    first = np.array(list(start.values()))
    sizes = np.where(first != 0, np.maximum(np.abs(first), 0.01), 0.1)

    def stepped(step: Array) -> dict[str, float]:
        return dict(zip(start, (first + step * sizes).tolist(), strict=True))

    def overlaps(step: Array) -> tuple[Array, Array]:
        control.raise_if_stopped()
        return guidance.overlaps(psi.with_values(stepped(step)), samples.positions, samples.amplitudes)

    # The part of the residual that follows the parameters' own shapes is smooth, so it persists for a
    # relaxation time rather than a leg, and counts that much more. Without this, a weakly bound system
    # would be tuned towards its dissociation threshold, where the variance per leg is least.
    overlap = overlaps(0 * first)[0]
    shapes = np.array(
        [overlap, *((overlaps(step)[0] - overlap) / 1e-5 for step in 1e-5 * np.eye(len(first)))]
    )
    _, strengths, directions = np.linalg.svd(np.nan_to_num(shapes), full_matrices=False)
    slow = directions[strengths > 1e-7 * strengths[0]] * samples.relaxation_legs**0.5

    def residuals(step: Array) -> Array:
        overlap, energy = overlaps(step)
        with np.errstate(all="ignore"):
            result = (energy - energy.sum() / overlap.sum() * overlap) / abs(overlap.mean())
            result = np.append(result, slow @ result)
        return result if np.isfinite(result).all() else np.full(len(result), 1e30)

    scale = float(np.linalg.norm(residuals(0 * first))) + 1e-300
    fit = least_squares(lambda step: residuals(step) / scale, 0 * first, max_nfev=12, ftol=1e-3)

    # Back off if the best fit to these samples has a pole or a growing tail where there were none.
    for fraction in (1, 0.5, 0.25):
        values = {name: float(f"{value:.8g}") for name, value in stepped(fraction * fit.x).items()}
        if not find_fault(psi.with_values(values), walk.problem.survey.scales):
            return values
    return start
