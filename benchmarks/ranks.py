"""What ranks exchange at each branching, and the scaling that this predicts.

mpiexec -n 2 python -m benchmarks.ranks
"""

import math
import time
from collections import Counter

import numpy as np

from benchmarks.publish import publish, shipped
from mbda.config.reader import read_settings
from mbda.engine.cloud import scatter
from mbda.engine.population import Population
from mbda.engine.problem import Problem
from mbda.engine.study import Study
from mbda.engine.team import current_team
from mbda.kernel.layout import CHUNK

WALKERS_PER_RANK, LEGS = 100_000, 200
LATENCY, BANDWIDTH = 2e-6, 1e10  # assumed of a cluster's network: seconds, and bytes a second


class Metered:
    """A team whose exchanges are timed apart from the wait for the slowest rank."""

    def __init__(self, team):
        self.team, self.rank, self.size, self.meter = team, team.rank, team.size, Counter()

    def __getattr__(self, name):
        def exchange(*arguments):
            began = time.perf_counter()
            self.team.largest([0])
            ready = time.perf_counter()
            result = getattr(self.team, name)(*arguments)
            self.meter.update({"waiting": ready - began, name: time.perf_counter() - ready})
            if name == "fetch":
                own, owned, wanted = arguments
                foreign = np.maximum(owned[:-1] - wanted[:, 0], 0) + np.maximum(wanted[:, 1] - owned[1:], 0)
                self.meter["bytes"] += foreign.mean() * own[0].nbytes
            return result

        return exchange


def main():
    study, team = Study(read_settings(shipped("ortho_helium"))), Metered(current_team())
    population = Population(Problem(study, study.contenders), WALKERS_PER_RANK * team.size, 1, 1, team)
    scatter(population)
    for _ in range(2):  # the first pass equilibrates
        team.meter.clear()
        began = time.perf_counter()
        for _ in range(LEGS):
            population.advance()
        leg = (time.perf_counter() - began) / LEGS
    if team.rank:
        return
    each = {name: value / LEGS for name, value in team.meter.items()}
    sums = each["total"] + each["join"]
    rows = [
        ("The whole leg", f"{1e3 * leg:.1f} ms"),
        ("Sharing sums", f"{1e3 * sums:.2f} ms"),
        ("Fetching parents, mostly a local copy", f"{1e3 * each['fetch']:.2f} ms"),
        ("Waiting for the other rank", f"{1e3 * each['waiting']:.2f} ms"),
        ("Walkers received from the other rank", f"{each['bytes'] / 1e3:.0f} kB"),
    ]
    publish("ranks", ("Per leg and rank", "Measured"), rows)

    chunk_totals = np.ones(WALKERS_PER_RANK // CHUNK * 512)
    began = time.perf_counter()
    chunk_totals.cumsum()
    prefix_sum = (time.perf_counter() - began) / 512
    work, rows = leg - sums - each["fetch"] - each["waiting"], []
    for ranks in (16, 128, 512):
        traffic = 8 * WALKERS_PER_RANK / CHUNK * ranks + each["bytes"] * math.sqrt(ranks / team.size)
        network = 4 * LATENCY * math.log2(ranks) + traffic / BANDWIDTH
        waiting = each["waiting"] * math.sqrt(2 * math.log(ranks)) * math.sqrt(math.pi)
        efficiency = work / (work + sums + each["fetch"] + network + prefix_sum * ranks + waiting)
        rows.append((ranks, f"{traffic / 1e3:.0f}", f"{efficiency:.0%}"))
    publish("prediction", ("Ranks", "kB received per leg", "Predicted efficiency"), rows)


if __name__ == "__main__":
    main()
