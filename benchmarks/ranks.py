"""What ranks exchange at each branching, and the scaling that this predicts.

mpiexec -n 2 python -m benchmarks.ranks
"""

import math
import time
from collections import Counter

import numpy as np

from benchmarks.publish import publish, shipped
from mbda.config.reader import read_settings
from mbda.kernel.layout import CHUNK
from mbda.parallel.ranks import current_ranks
from mbda.problem import Problem
from mbda.sampling.cloud import scatter
from mbda.sampling.population import Population
from mbda.sampling.walk import Walk

WALKERS_PER_RANK, LEGS = 100_000, 200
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


def main():
    problem, ranks = Problem(read_settings(shipped("ortho_helium"))), Metered(current_ranks())
    population = Population(Walk(problem, problem.contenders), WALKERS_PER_RANK * ranks.size, 1, 1, ranks)
    scatter(population)
    for _ in range(2):  # the first pass equilibrates
        ranks.meter.clear()
        began = time.perf_counter()
        for _ in range(LEGS):
            population.advance()
        leg = (time.perf_counter() - began) / LEGS
    if ranks.rank:
        return
    each = {name: value / LEGS for name, value in ranks.meter.items()}
    sums = each["total"] + each["join"]
    rows = [
        ("The whole leg", f"{1e3 * leg:.1f} ms"),
        ("Sharing sums", f"{1e3 * sums:.2f} ms"),
        ("Fetching parents", f"{1e3 * each['fetch']:.2f} ms"),
        ("Waiting for the other rank", f"{1e3 * each['waiting']:.2f} ms"),
        ("Walkers received from the other rank", f"{each['bytes'] / 1e3:.0f} kB"),
    ]
    publish("ranks", ("Per leg and rank", "Measured"), rows)

    chunk_totals = np.ones(WALKERS_PER_RANK // CHUNK * 512)
    began = time.perf_counter()
    chunk_totals.cumsum()
    prefix_sum = (time.perf_counter() - began) / 512
    work, rows = leg - sums - each["fetch"] - each["waiting"], []
    for count in (16, 128, 512):
        traffic = 8 * WALKERS_PER_RANK / CHUNK * count + each["bytes"] * math.sqrt(count / ranks.size)
        network = 4 * LATENCY * math.log2(count) + traffic / BANDWIDTH
        waiting = each["waiting"] * math.sqrt(2 * math.log(count)) * math.sqrt(math.pi)
        efficiency = work / (work + sums + each["fetch"] + network + prefix_sum * count + waiting)
        rows.append((count, f"{traffic / 1e3:.0f}", f"{efficiency:.0%}"))
    publish("prediction", ("Ranks", "kB received per leg", "Predicted efficiency"), rows)


if __name__ == "__main__":
    main()
