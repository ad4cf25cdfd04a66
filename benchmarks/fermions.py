"""Dots by spin, and the decay of their signs: python -m benchmarks.fermions [SECTION...]

After `spins`, words such as 4+2 pick rows.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import mbda
from benchmarks.publish import publish, publish_row, run_sections, save_figure, shipped
from mbda.api import controlled
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.transient import TransientSimulation
from mbda.dmc.walk import Walk
from mbda.parallel.ranks import Ranks
from mbda.report.figures import draw_transient, panels
from mbda.report.numbers import with_error
from mbda.vmc.building import Builder
from tests.helpers import fermions, problem_of


def dot(*counts):
    config = shipped("dot_6")
    config["system"]["particles"] = [fermions(count, charge=-1) for count in counts if count]
    return config


def shown(result):
    kinds = ", ".join(f"`{kind}`" for kind in dict.fromkeys(result.warning_kinds))
    return with_error(result.energy, result.error) + f" ({kinds})" * bool(kinds)


def repeated(config, threads, **run):
    """A run, and the same with ten times the walkers."""
    first = mbda.run(config | {"run": run | {"seed": 1}}, threads=threads)
    run |= {"walkers": 10 * first.walkers, "time_step": first.time_step, "seed": 2}
    chosen = {"method": {"mirrors": first.mirrors}, "state": {"parity": first.parity}}
    return first, mbda.run(config | chosen | {"run": run}, threads=threads)


def spin_row(up, down):
    first, second = repeated(dot(up, down), 1, walkers=128, target_error=1e-3)
    return f"{up} + {down}", ", ".join(first.parity.values()), first.images, shown(first), shown(second)


def spins():
    counts = [(count - down, down) for count in range(3, 7) for down in range(count // 2, -1, -1)]
    counts = [own for own in counts if "+".join(map(str, own)) in sys.argv] or counts
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for row in pool.map(spin_row, *zip(*counts, strict=True)):
            publish_row("spins", row)


def decay(problem, images, label, trial):
    """The rate over four relaxation times."""
    walk = Walk(problem.on_images(images), [label], trial.widened_for(images))
    population = Population(walk, 2048 if images.count < 100 else 256, 1, 1, None, trial.statistics.energy)
    scatter(population)
    projections = TransientSimulation(population, None)
    while projections.legs < 64 or projections.legs * projections.leg_time < 4 * projections.relaxation_time:
        projections.step()
    return projections.pool().sign_decay_rate()


def growth():
    rows = []
    for counts in [(3,), (4,), (5,), (6,), (3, 3), (4, 4)]:
        parity = dict.fromkeys("xy", "odd" if counts == (3,) else "even")
        problem = problem_of(dot(*counts), state__parity=parity, run__time_step=0.02, run__target_error=1)
        with controlled(None, Ranks(), False, "Ha") as control:
            builder = Builder(problem, problem.candidate_classes, 1, control)
            builder.enrich()
            _, label, trial = builder.contenders()[0]
        plain, rate = (decay(problem, images, label, trial) for images in problem.symmetry.groups[:2])
        cells = problem.group.count, f"{plain:.1f}", f"{rate:.3f}"
        rows.append((" + ".join(map(str, counts)), *cells))
    publish(
        "growth",
        ("Electrons", "Images", "Decay rate, no images", "With them"),
        rows,
    )


def projection():
    run = {"walkers": 1024, "time_step": 0.03, "duration": 350, "projection_time": 1, "seed": 1}
    result = mbda.run(dot(3, 3) | {"state": {"parity": {"x": "even", "y": "even"}}, "run": run})
    figure, (axes,) = panels(1, result.title)
    draw_transient(axes, result._record, "Ha")
    save_figure(figure, "projection")


if __name__ == "__main__":
    run_sections(spins, growth, projection)
