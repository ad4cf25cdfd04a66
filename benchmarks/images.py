"""The image-vectorised step beside the other, and on many cores: python -m benchmarks.images [SECTION...]"""

import pickle
import time

import numpy as np

from benchmarks.fermions import dot
from benchmarks.publish import publish, run_sections
from mbda.config.reader import read_settings
from mbda.dmc.cloud import scatter
from mbda.dmc.matrix_population import MatrixPopulation
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.parallel.blocks import in_blocks
from mbda.parallel.control import Control, Stop
from mbda.parallel.ranks import Ranks
from mbda.problem import Problem
from mbda.spectrum.plan import make_spectrum_plan
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.schedule import AGES, SELDOM
from mbda.spectrum.simulation import SpectrumSimulation
from mbda.symmetry.limits import fits_in_a_list
from mbda.vmc.building import Builder
from tests.helpers import BORON

STEP, STEPS, TURNS = 0.02, 8, 5
CLOSED_SHELLS = [((3, 3), 2), ((6,), 2), ((4, 4), 3), ((6, 6), 2)]
LINK = 1e9  # bytes a second, that a cluster's network is taken to carry


def settings_of(counts, dimensions, **keys):
    run = {"run.time_step": STEP, "run.steps_per_leg": STEPS, "run.seed": 1, "run.target_error": 1e-3}
    return read_settings(dot(*counts), {"system.dimensions": dimensions} | run | keys)


def planned(settings, threads=2):
    problem = SpectrumProblem(settings)
    return SpectrumSimulation(problem, make_spectrum_plan(problem, Control(threads, Stop())))


def by_images(settings):
    """What takes a population of one vector through a leg, the walkers in that, and their images."""
    run = planned(settings).runs[0]
    walkers = 16 if run.projector.images.count > 10_000 else 128
    population = MatrixPopulation(run.projector.walk, walkers, 1, 0)
    population.begin(run.trial.start[:, :walkers], False, np.random.default_rng(1))
    return lambda: (population.branch(), population.advance(STEPS, 0.0)), walkers, run.projector.images.count


def by_walkers(settings):
    """Likewise, with the automatic trial function of a single state."""
    problem = Problem(settings.updated({"run.target_error": 1.0, "method.mirrors": "exchange"}))
    _, label, trial = Builder(problem, problem.candidate_classes, 1, Control(2, Stop())).contenders()[0]
    population = Population(Walk(problem, [label], trial.widened_for(problem.group)), 256, 1, 1)
    scatter(population)
    return population.advance, 256


def microseconds(leg, walkers, *_):
    began = time.perf_counter()
    leg()
    return 1e6 * (time.perf_counter() - began) / (walkers * STEPS)


def steps():
    """The two take turns, and each has its median."""
    rows = []
    for counts, dimensions in [*CLOSED_SHELLS[:2], ((4, 4), 2), *CLOSED_SHELLS[2:]]:
        settings = settings_of(counts, dimensions)
        walks = [
            by_images(settings),
            *([by_walkers(settings)] if fits_in_a_list(settings.system, "exchange") else []),
        ]
        new, *old = np.median(
            [[microseconds(*own) for own in walks] for _ in range(2 * TURNS)][TURNS:], axis=0
        )
        cells = (f"{old[0]:.3g}", f"{old[0] / new:.1f}") if old else ("refused", "")
        label = " + ".join(map(str, counts)) + " in 3D" * (dimensions == 3)
        rows.append(
            (
                label,
                f"{walks[0][2]:,}",
                f"{new:,.{1 * (new < 100)}f}",
                f"{1e3 * new / walks[0][2]:.2g}",
                *cells,
            )
        )
    publish(
        "steps", ("Electrons", "Images", "µs a step", "ns an image", "Walker-vectorised, µs", "Ratio"), rows
    )


def cores():
    """Twelve electrons' projections on one thread and on two, and the parts that no core shares."""
    began, serial = time.perf_counter(), []
    simulation = planned(settings_of((6, 6), 2, **{"run.time_step": 0.05, "run.steps_per_leg": 4}))
    setup, run = time.perf_counter() - began, simulation.runs[0]
    run.schedule = schedule = run.schedule._replace(first=3, last=5, pairing=4)

    def seconds(threads, chains):
        with in_blocks(threads) as each:
            began = time.perf_counter()
            done = run.projected(run.projector, schedule, chains, each, bool)
            return time.perf_counter() - began, done

    seconds(2, range(2))
    turns = [[seconds(threads, range(n, 64, 16))[0] for threads in (1, 2)] for n in range(TURNS)]
    efficiency = np.median([alone / (2 * both) for alone, both in turns])
    each, done = zip(*(seconds(1, [n]) for n in range(0, 64, 4)), strict=True)
    done = [own for part in done for own in part.values()]
    for count in (64, 1024):
        run.widen(count)
        began = time.perf_counter()
        message = pickle.dumps([pickle.loads(pickle.dumps(done[n % len(done)])) for n in range(count)])
        run.add(run.projector, schedule, pickle.loads(message))
        simulation.ending(), simulation.advance(Ranks(), 1, lambda _, chains: [None] * len(chains), bool)
        serial.append(time.perf_counter() - began + len(message) / LINK)
    rows = [
        ("Two threads, over twice one", f"{efficiency:.0%}"),
        ("A projection: the mean, and the longest of 16", f"{np.mean(each):.2f} s, {max(each):.2f} s"),
        ("Gathering and analysing a round of 64, and of 1,024", f"{serial[0]:.2f} s, {serial[1]:.2f} s"),
        ("Predicted for 1,024 cores, while sampling", f"{np.mean(each) / (max(each) + serial[1]):.0%}"),
        ("Building the functions, on the first rank's two threads", f"{setup:.0f} s"),
    ]
    publish("cores", ("The 6 + 6 dot", ""), rows)


def boron():
    """The same functions on each group, in projections of one length."""
    config, rows = BORON | {"state": {"angular_momentum": 1}, "run": {"target_error": 1e-3, "seed": 1}}, []
    plan = planned(read_settings(config)).plan
    for mirrors, chains in {"exchange": 512, "full": 4}.items():
        problem = SpectrumProblem(read_settings(config, {"method.mirrors": mirrors, "run.walkers": 8}))
        (run,) = SpectrumSimulation(problem, plan).runs
        run.widen(chains)
        schedule, began = run.schedule._replace(first=9, last=11, pairing=SELDOM), time.process_time()
        with in_blocks(2) as each:
            done = run.projected(run.projector, schedule, range(chains), each, bool).values()
        seconds = (time.process_time() - began) / (chains * run.walkers)
        signed, sizes = sum(own.signs for own in done)[-3:].T
        times, signs = AGES[9:12] * schedule.leg_time, signed / sizes
        shown = ", ".join(f"{sign:.2f} at {when:.2g}" for sign, when in zip(signs, times, strict=True))
        rate = np.log(1 / signs[-1]) / times[-1]
        rows.append((mirrors, f"{run.projector.images.count:,}", shown, f"{rate:.2g}", f"{seconds:.2g}"))
    publish("boron", ("Mirrors", "Images", "Mean sign at time", "Decay rate", "CPU seconds a walker"), rows)


if __name__ == "__main__":
    run_sections(steps, cores, boron)
