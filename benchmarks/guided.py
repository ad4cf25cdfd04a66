"""Where a guided step's time goes, and what compiling its listings saves: python -m benchmarks.guided"""

import math
import time
from unittest.mock import patch

import numpy as np

from benchmarks.publish import publish, shipped
from mbda.api import controlled
from mbda.codegen import jit
from mbda.codegen.native import NativeBytecode
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.parallel.ranks import Ranks
from mbda.planning.plan import make_plan
from tests.helpers import problem_of

TIME_STEPS = {"ortho_helium": 0.01, "positronium_molecule": 0.1, "lithium": 0.005, "dot_6": 0.03}
PARTS = ("guide", "local_energy", "potential")
WALKERS, TURNS = 2048, 100


def population_of(name):
    run = {"walkers": WALKERS, "time_step": TIME_STEPS[name], "duration": 100, "seed": 1}
    problem = problem_of(shipped(name) | {"trial": {"psi": "auto"}, "run": run})
    with controlled(None, Ranks(), False, "Ha") as control:
        plan = make_plan(problem, control)
    problem = plan.applied_to(problem)
    walk = Walk(problem, plan.classes, plan.trial(problem))
    scatter(population := Population(walk, WALKERS, 1, 1, None, plan.reference_energy))
    return population


def with_bytecode(rules, bytecodes):
    return rules._replace(
        **{key: getattr(rules, key)._replace(constants=own) for key, own in bytecodes.items()}
    )


def row(name):
    """A listing's share is the time that is added by running it twice over."""
    population = population_of(name)
    interpreted = population.rules
    natives = {
        field: NativeBytecode(program.constants)
        for field in ("heights", *PARTS)
        if (program := getattr(interpreted, field)).scratch_rows
    }
    for native in natives.values():
        list(native.build())
    bytecodes = {field: native.bytecode for field, native in natives.items()}
    variants = {"before": interpreted, "after": with_bytecode(interpreted, bytecodes)}
    for field in bytecodes.keys() & PARTS:
        twice = np.append(bytecodes[field][:-1], bytecodes[field])
        variants[field] = with_bytecode(variants["after"], {field: twice})

    def seconds(rules):
        population.rules, began = rules, time.perf_counter()
        population.advance()
        return (time.perf_counter() - began) / (WALKERS * rules.step.per_leg)

    with patch.object(jit.Promotions, "applied_to", lambda _, rules: rules):
        turns = np.array([list(map(seconds, variants.values())) for _ in range(TURNS)])
    ratios = dict(zip(variants, np.median(turns / turns[:, [1]], axis=0), strict=True))
    shares = (f"{ratios[field] - 1:.0%}" if field in ratios else "" for field in PARTS)
    return name, interpreted.images, f"{1e9 * np.median(turns[:, 1]):.0f}", f"{ratios['before']:.2f}", *shares


if __name__ == "__main__":
    jit.SECONDS_PER_WORD = math.inf
    header = ("System", "Images", "ns for a step", "Gain", "Guide", "Local energy", "Listed potential")
    publish("guided", header, list(map(row, TIME_STEPS)))
