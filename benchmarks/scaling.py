"""What more threads buy, and what is left to one: python -m benchmarks.scaling [SECTION...]"""

import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np

import mbda
from benchmarks.publish import SCRATCH, publish, run_sections, shipped
from mbda.jobs.driver import Driver
from mbda.parallel import blocks
from mbda.parallel.tasks import Tasks
from mbda.parallel.threads import Threads
from mbda.report.numbers import with_error

TURNS, SECONDS_A_TURN = 12, 1.5
SERIAL_SECONDS = 120  # which 128 cores would get through in one


def two_processes():
    return ProcessPoolExecutor(2, mp_context=get_context("spawn"))


def run_for(seconds, name, psi, output, more=None, **options):
    overrides = {"trial.psi": psi, "run.max_seconds": seconds, "run.target_error": None} | (more or {})
    return mbda.run(shipped(name), output=output, overrides=overrides, **options)


def rate_of_a_turn(name, psi, job, threads):
    """Of a run that is resumed, so that the next turn follows with no pilots in between."""
    output, keys = SCRATCH / f"turns_{job}.h5", ("walker_steps", "sampling_seconds")
    before = mbda.load(output).summary if output.exists() else dict.fromkeys(keys, 0)
    after = run_for(SECONDS_A_TURN, name, psi, output, threads=threads, resume=True).summary
    return np.divide(*(after[key] - before[key] for key in keys))


def percent(ratios):
    return with_error(100 * ratios.mean(), 100 * ratios.std(ddof=1) / len(ratios) ** 0.5) + "%"


def threads():
    """Two jobs at once show what the two cores can do together, which is seldom twice what one can."""
    rows, cases = [], [("double_well", "none"), ("mexican_hat", "none"), ("ortho_helium", "none")]
    for case in [*cases, ("ortho_helium", "auto")]:
        for stale in SCRATCH.glob("turns_*.h5"):
            stale.unlink()
        with two_processes() as pool:
            turns = []
            for _ in range(1 + TURNS):
                jobs = [pool.submit(rate_of_a_turn, *case, job, 1) for job in (0, 1)]
                apart = sum(job.result() for job in jobs)
                turns.append([apart, *(rate_of_a_turn(*case, count, count) for count in (2, 16))])
        apart, two, many = np.array(turns[1:]).T
        rates = (f"{rates.mean() / 1e6:.3g}" for rates in (apart, two))
        rows.append((case[0], f'`"{case[1]}"`', *rates, percent(two / apart), percent(many / two)))
    publish(
        "threads", ("System", "`psi`", "Two jobs", "Two threads", "Threads / jobs", "16 threads / 2"), rows
    )


def serial_row(name, psi):
    """Of a whole run's CPU time: what the leading thread does alone, and what side threads do."""
    spent, walk, run = Counter(), Threads.run, Driver.run

    def timed(function, key, clock=time.thread_time):
        def call(*arguments):
            began = clock()
            result = function(*arguments)
            spent[key] += clock() - began
            return result

        return call

    @contextmanager
    def shared_out(threads, is_quiet):
        yield lambda work, items: map(timed(work, "shared"), items)

    def sampling(driver):
        with (
            patch.object(Threads, "run", timed(walk, "shared")),
            patch.object(blocks, "on_threads", shared_out),
            patch.object(Tasks, "run_all", timed(Tasks.run_all, "shared")),
        ):
            return timed(timed(run, "leader"), "all", time.process_time)(driver)

    with patch.object(Driver, "run", sampling):
        output = SCRATCH / f"serial_{name}_{psi}.h5"
        run_for(SERIAL_SECONDS, name, psi, output, {"run.walkers": 100_000}, threads=1, force=True)
    shares = (spent["leader"] - spent["shared"]) / spent["all"], 1 - spent["leader"] / spent["all"]
    return name, f'`"{psi}"`', *(f"{share:.2%}" for share in shares)


def serial_share():
    names = ("double_well", "ortho_helium", "ortho_helium", "h2_triplet")
    with two_processes() as pool:
        rows = list(pool.map(serial_row, names, ("none", "none", "auto", "auto")))
    publish("serial", ("System", "`psi`", "Serial", "On the side"), rows)


if __name__ == "__main__":
    run_sections(threads, serial_share)
