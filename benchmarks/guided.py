"""Where a guided step's time goes: python -m benchmarks.guided"""

import time

import numpy as np

from benchmarks.publish import publish, shipped
from mbda.api import controlled
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.parallel.ranks import Ranks
from mbda.planning.planner import make_plan
from tests.helpers import problem_of

TIME_STEPS = {"ortho_helium": 0.01, "positronium_molecule": 0.1, "lithium": 0.005, "dot_6": 0.03}
PARTS = ("guide", "mixed", "potential")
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


def row(name):
    """A part's share is the time that is added by running its bytecode twice over."""
    population = population_of(name)
    variants = {"once": population.rules}
    for part in PARTS:
        program = getattr(population.rules, part).program
        if program.scratch_rows:
            twice = program._replace(constants=np.append(program.constants[:-1], program.constants))
            variants[part] = population.rules.changed(part, program=twice)

    def seconds(rules):
        population.rules, began = rules, time.perf_counter()
        population.advance()
        return (time.perf_counter() - began) / (WALKERS * rules.step.per_leg)

    turns = np.array([list(map(seconds, variants.values())) for _ in range(TURNS)])
    ratios = dict(zip(variants, np.median(turns / turns[:, :1], axis=0), strict=True))
    shares = (f"{ratios[part] - 1:.0%}" if part in ratios else "" for part in PARTS)
    return name, population.walk.group.count, f"{1e9 * np.median(turns[:, 0]):.0f}", *shares


if __name__ == "__main__":
    header = ("System", "Images", "ns for a step", "Guide", "Local energy", "Interpreted potential")
    publish("guided", header, list(map(row, TIME_STEPS)))
