"""What ranks exchange at each branching, and the scaling that this predicts.

mpiexec -n 2 python -m benchmarks.ranks
"""

import math
import time
from collections import Counter
from timeit import repeat

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

from benchmarks.publish import publish, shipped
from mbda.config.reader import read_settings
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.kernel.layout import CHUNK
from mbda.parallel.ranks import current_ranks
from mbda.problem import Problem

WALKERS_PER_RANK, LEGS_IN_A_SPELL = 100_000, 25
SETTLING, SPELLS = 8, 80
COLUMNS = ("All spells", "The steadiest quarter")
LATENCY, BANDWIDTH = 2e-6, 1e10  # assumed of a cluster's network: seconds, and bytes a second


class Metered:
    """Ranks whose exchanges are timed apart from the wait for the slowest rank."""

    def __init__(self, ranks):
        self.ranks, self.rank, self.size, self.meter = ranks, ranks.rank, ranks.size, Counter()

    def __getattr__(self, name):
        def exchange(*arguments):
            began = time.perf_counter()
            self.ranks.largest([0])
            ready = time.perf_counter()
            result = getattr(self.ranks, name)(*arguments)
            self.meter.update({"waiting": ready - began, name: time.perf_counter() - ready})
            if name == "fetch":
                own, owned, wanted, _ = arguments
                foreign = np.maximum(owned[:-1] - wanted[:, 0], 0) + np.maximum(wanted[:, 1] - owned[1:], 0)
                self.meter["bytes"] += foreign.mean() * own[0].nbytes
            return result

        return exchange


def per_leg(spells, ranks):
    each = {
        name: value / (len(spells) * ranks * LEGS_IN_A_SPELL)
        for name, value in sum(spells, Counter()).items()
    }
    return each | {"sums": each["total"] + each["join"], "ranks": ranks}


def lateness(count):
    """By how many standard deviations the slowest of so many is expected to be late."""
    return quad(lambda x: count * x * norm.pdf(x) * norm.cdf(x) ** (count - 1), -8, 8)[0]


def traffic(each, count):
    return 8 * WALKERS_PER_RANK / CHUNK * count + each["bytes"] * math.sqrt(count / each["ranks"])


def efficiency(each, count):
    prefix_sum = min(repeat(np.ones(WALKERS_PER_RANK // CHUNK * count).cumsum, number=1))
    network = 4 * LATENCY * math.log2(count) + traffic(each, count) / BANDWIDTH
    waiting = each["waiting"] * lateness(count) / lateness(each["ranks"])
    work = each["leg"] - each["sums"] - each["fetch"] - each["waiting"]
    return work / (work + each["sums"] + each["fetch"] + network + prefix_sum + waiting)


def main():
    problem, ranks = Problem(read_settings(shipped("ortho_helium"))), Metered(current_ranks())
    population = Population(
        Walk(problem, problem.candidate_classes), WALKERS_PER_RANK * ranks.size, 1, 1, ranks
    )
    scatter(population)
    spells = []
    for _ in range(SETTLING + SPELLS):
        ranks.meter.clear()
        began = time.perf_counter()
        for _ in range(LEGS_IN_A_SPELL):
            population.advance()
        spells.append(ranks.meter + Counter(leg=time.perf_counter() - began))
    every_rank = ranks.ranks.everyone(spells[SETTLING:])
    if ranks.rank:
        return
    spells = [sum(spell, Counter()) for spell in zip(*every_rank, strict=True)]
    spells.sort(key=lambda spell: spell["waiting"] / spell["leg"])
    both = [per_leg(some, ranks.size) for some in (spells, spells[: SPELLS // 4])]
    times = {"The whole leg": "leg", "Sharing sums": "sums", "Fetching parents": "fetch"}
    times["Waiting for the other rank"] = "waiting"
    rows = [(label, *(f"{1e3 * each[key]:.2f} ms" for each in both)) for label, key in times.items()]
    rows.append(("Walkers received from the other rank", *(f"{each['bytes'] / 1e3:.0f} kB" for each in both)))
    publish("ranks", ("Per leg and rank", *COLUMNS), rows)
    rows = [
        (count, f"{traffic(both[0], count) / 1e3:.0f}", *(f"{efficiency(each, count):.0%}" for each in both))
        for count in (16, 128, 512)
    ]
    publish("prediction", ("Ranks", "kB received per leg", *COLUMNS), rows)


if __name__ == "__main__":
    main()
