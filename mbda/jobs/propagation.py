"""The propagator from one point over a fixed imaginary time: the paper's Fig. 1."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.settings import Settings, Trial
from mbda.diagnosis.setup import setup_cautions
from mbda.diagnosis.time_step import structure_cautions
from mbda.dmc.population import Population
from mbda.dmc.slab import Slab
from mbda.dmc.walk import Walk
from mbda.errors import InputError
from mbda.estimators.histograms import histograms_of
from mbda.jobs.description import description, stored_form
from mbda.jobs.driver import VERSIONS
from mbda.jobs.footprint import check_footprint
from mbda.kernel.accumulators import ACCUMULATORS
from mbda.parallel.control import Control, Progress
from mbda.planning.plan import choices_of
from mbda.problem import Problem
from mbda.storage.hdf5 import Record, strict

REPLICAS = 16  # independent populations, whose scatter is the error


def propagate(settings: Settings, control: Control) -> Record:
    """Sample the propagator with independent populations, and return its record."""
    problem = Problem(settings, propagating=True)
    assert settings.propagate
    steps = max(1, math.ceil(settings.propagate.time / problem.time_step - 1e-9))
    problem = problem.with_keys({"run.time_step": settings.propagate.time / steps})
    check_footprint(problem)
    start = problem.frame.from_cartesian @ np.ravel(settings.propagate.start)
    problem = problem.on_side(problem.group.side_for(start, problem.symmetry.side))

    walk, choices = Walk(problem, problem.candidate_classes), choices_of(problem)
    walkers = problem.walkers // REPLICAS
    if walkers < len(walk.sector_labels):
        raise InputError(
            f"run.walkers: propagating needs at least {REPLICAS * len(walk.sector_labels)} walkers."
        )
    histograms = histograms_of(walk)

    integrals, seconds = [], 0.0
    for replica in range(REPLICAS):
        control.tell(Progress("propagating", replica / REPLICAS))
        population = Population(
            walk, walkers, (choices["run.seed"] + (replica << 40)) % 2**63, control.threads
        )
        started = time.monotonic()
        population.fill(lambda slab: _at_start(walk, start, slab, walkers))
        accumulators, scale = _walk(population, steps, control)
        integrals.append(scale * accumulators[ACCUMULATORS:-1])
        for histogram in histograms:
            if replica == 0:
                histogram.begin(population)
            own = histogram.accumulate(population.slabs(), population.seed, population.legs)
            histogram.sums += scale / (walkers * REPLICAS) * own
        seconds += time.monotonic() - started

    names = [problem.group.name(label) for label in walk.sector_labels.tolist()]
    means, errors = np.mean(integrals, axis=0), np.std(integrals, axis=0, ddof=1) / math.sqrt(REPLICAS)
    cautions = [caution for caution in setup_cautions(problem) if caution.kind != "no_bottom"]
    cautions += structure_cautions(problem, walls_too=True)
    summary: dict[str, Any] = description(problem) | {
        "kind": "propagator",
        "status": "finished",
        "time": settings.propagate.time,
        "start": settings.propagate.start,
        "integrals": {name: {"mean": means[i], "error": errors[i]} for i, name in enumerate(names)},
        "walker_steps": walkers * REPLICAS * steps,
        "sampling_seconds": seconds,
        "seed": choices["run.seed"],
        "notes": [],
        "warnings": [caution.text for caution in cautions],
    }
    trees = {histogram.histogram.name: histogram.tree(problem.group.copies) for histogram in histograms}
    resolved = replace(settings.updated(choices), trial=Trial("none"))
    stored = {name: tree for name, tree in trees.items() if tree}
    return Record(
        strict(summary),
        stored_form(problem, resolved),
        stored_form(problem, settings),
        VERSIONS,
        histograms=stored,
    )


def _at_start(walk: Walk, start: Array, slab: Slab, walkers: int) -> dict[str, Array]:
    """Give every sector a unit of amplitude, signed by the reflection that takes `start` to the domain."""
    problem = walk.problem
    choices = np.array(walk.labels) if problem.scheme == "averaged" else walk.sector_labels
    picks = np.arange(slab.start, slab.stop) % len(choices)
    sharing = walkers // len(choices) + (picks < walkers % len(choices))
    position, signs = walk.group.at_point(start, problem.symmetry.side, choices[picks], walk.layout.own_rows)
    return {
        "position": position,
        "label": choices[picks],
        "amplitude": signs * walkers / sharing,
        "importance": np.ones(len(slab)),
    }


def _walk(population: Population, steps: int, control: Control) -> tuple[Array, float]:
    """Walk, and return the last leg's accumulators and the factor that undoes their normalisation."""
    log_scale = -population.reference_energy * population.rules.step.time * steps
    while steps:
        log_scale += math.log(population.importance / population.walkers)
        population.rules = population.rules.changed("step", per_leg=min(steps, population.rules.step.per_leg))
        accumulators = population.advance(control.stop)
        control.raise_if_stopped()
        steps -= population.rules.step.per_leg
    assert accumulators is not None
    if abs(log_scale) > 600:
        raise InputError(
            "propagate.time: the propagator leaves the range of floating point by then. Shorten it."
        )
    return accumulators, math.exp(log_scale)
