"""A population and its history, continuous and transient."""

import numpy as np
import pytest

from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.simulation import Phase
from mbda.dmc.transient import simulation_of
from mbda.dmc.walk import Walk
from tests.helpers import OSCILLATOR, assert_agrees, fermions, problem_of

TRIO = {
    "system": {"dimensions": 2, "particles": [fermions(3)], "external": "r^2/2"},
    "trial": {"psi": "((x2 - x1)*(y3 - y1) - (x3 - x1)*(y2 - y1)) * exp(-0.45*(r1^2 + r2^2 + r3^2))"},
    "method": {"mirrors": "none"},
}


def started(config, forward_walking=False):
    problem = problem_of(config, run__time_step=0.02)
    (label,) = problem.candidate_classes
    population = Population(Walk(problem, [label], problem.trial_for(label), forward_walking), 1024, 1, 1)
    scatter(population)
    return simulation_of(population)


def advance(simulation, legs):
    while simulation.legs < legs:
        simulation.step(legs=legs - simulation.legs)
    return simulation


def test_a_state_with_no_nodes_takes_one_unbroken_walk():
    simulation = advance(started({"system": OSCILLATOR, "trial": {}}), 300)
    assert simulation.phase is Phase.CONTINUOUS and simulation.transient_estimate() is None
    assert 0 < simulation.first_kept < 150 and simulation.kept_legs == 300 - simulation.first_kept
    assert_agrees(*simulation.analysis().best[:2], 0.5, 3e-3)
    assert simulation.relaxation_time == pytest.approx(1, rel=0.7)


def test_a_transient_run_goes_through_its_phases_once():
    simulation, phases = started(TRIO), []
    while len(simulation.starts) < 20:
        phases.append(simulation.phase)
        simulation.step()
    assert sorted(phases, key=lambda phase: phase.value) == phases and set(phases) == set(Phase)
    estimate = simulation.transient_estimate()
    assert estimate.projections == 20 and 0 < estimate.left_out < estimate.length
    assert_agrees(*simulation.analysis().best[:2], 5, 1e-2)


@pytest.mark.parametrize(("legs", "phase"), [(3, Phase.FIRST_PROJECTION), (120, Phase.POOLING)])
def test_a_checkpoint_restores_the_phase(legs, phase):
    first, second = advance(started(TRIO), legs), started(TRIO)
    checkpoint = {name: value for name, value in first.checkpoint().items() if value is not None}
    second.restore(checkpoint, first.series().columns)
    assert (second.phase, second.age, second.kept_legs) == (phase, first.age, first.kept_legs)


@pytest.mark.parametrize("forward_walking", [False, True])
def test_the_parts_of_a_walker_fill_its_rows_and_the_kernel_weighs_every_amplitude(forward_walking):
    population = started(TRIO | {"method": {"mirrors": "exchange"}}, forward_walking).population
    layout = population.walk.layout
    rows = sorted(row for part in layout.ranges.values() for row in range(part.start, part.stop))
    assert rows == [0, 1, *range(3, layout.rows)]  # the third is the kernel's own
    copies = list(layout.amplitudes)[1:]
    population.fill(lambda slab: dict.fromkeys(copies, slab["amplitude"]) | {"importance": np.ones(1024)})
    population.advance()
    (slab,) = population.slabs()
    assert len(copies) == forward_walking and slab["amplitude"].shape == (6, 1024)
    assert all(np.array_equal(slab[name], slab["amplitude"]) for name in copies)
