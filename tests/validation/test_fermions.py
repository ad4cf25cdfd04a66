"""Three and more like fermions. Each case is repeated with ten times the walkers. See docs/validation.md."""

import math

import pytest

import mbda
from benchmarks.fermions import dot
from benchmarks.publish import publish_row, shipped
from mbda.report.numbers import with_error
from tests import exact
from tests.helpers import assert_agrees, assert_energy, fermions, timed

pytestmark = pytest.mark.validation

PLANE = "x^2/2 + 0.8*y^2 + 0.3*x*y + 0.1*x^3/(1 + 0.1*x^2) + 0.03*(x + y/2)^4"
LINE = "x^2/2 + 0.05*x^3 + 0.02*x^4"


def plane(x, y):
    return x**2 / 2 + 0.8 * y**2 + 0.3 * x * y + 0.1 * x**3 / (1 + 0.1 * x**2) + 0.03 * (x + y / 2) ** 4


def free(count, dimensions):
    """In three dimensions the trap is that of the plane, with levels 1.4 apart above it."""
    if dimensions == 1:
        levels = exact.on_grid(lambda x: x**2 / 2 + 0.05 * x**3 + 0.02 * x**4, [1], 8, 200, count)[0]
    else:
        levels = exact.on_grid(plane, [1, 1], 7, 52, count)[0]
    if dimensions == 3:
        levels = sorted(level + 1.4 * (n + 0.5) for level in levels for n in range(count))[:count]
    external = {1: LINE, 2: PLANE, 3: f"{PLANE} + 0.98*z^2"}[dimensions]
    return {"dimensions": dimensions, "particles": fermions(count), "external": external}, sum(levels)


def on_springs():
    """Four fill the levels 0, x, y and 2x of the relative motion, whose frequencies the springs raise."""
    system = {"dimensions": 2, "particles": fermions(4), "external": "x^2/2 + 1.69*y^2/2", "pair": "r^2/10"}
    return system, (1 + 1.3) / 2 + math.sqrt(1.8) * (1.5 + 3) + math.sqrt(2.49) * (1.5 + 1)


EXACT = {
    f"{n} free, {d}D": lambda n=n, d=d: free(n, d)
    for n, d in [(3, 2), (4, 2), (5, 2), (6, 2), (3, 3), (6, 3), (10, 1)]
}
EXACT["4 on springs, 2D"] = on_springs


def like(result, **run):
    """Another run with the same step and images."""
    keys = {"time_step": result.time_step, "walkers": result.walkers} | run
    return {"method.mirrors": result.mirrors} | {f"run.{key}": value for key, value in keys.items()}


def twice(label, config, known="", share=None):
    """The second run may last for a `share` of the first's imaginary time."""
    first = timed(config)
    second = timed(
        config, **like(first, walkers=10 * first.walkers, seed=2, duration=share and share * first.duration)
    )
    energies = (with_error(result.energy, result.error) for result in (first, second))
    rate = "sign-free" if first.sign_free else f"{first.sign_decay_rate:.2g}"
    publish_row(
        "many fermions", (label, first.images, rate, first.walkers, *energies, known, f"{first.seconds:.0f}")
    )
    assert first.warnings == second.warnings == []
    assert abs(first.energy - second.energy) < 4 * math.hypot(first.error, second.error) + 1e-9
    return first, second


@pytest.mark.parametrize("label", EXACT)
def test_solvable_systems(label):
    system, energy = EXACT[label]()
    for result in twice(label, {"system": system, "run": {"target_error": 1e-3, "seed": 1}}, f"{energy:.6f}"):
        assert_agrees(result.energy, result.error, energy, 1e-3, known_to=1e-6)


@pytest.mark.parametrize("seed", [14, 21])
def test_close_states_of_an_open_shell_are_told_apart(seed):
    """The mean of the ten seeds in the table of spectra stands in for the exact energy."""
    config = dot(4, 2) | {"state": {"parity": {"x": "odd", "y": "even"}}}
    assert_energy(
        mbda.run(config | {"run": {"target_error": 2e-3, "seed": seed}}), 20.6756, 2e-3, known_to=6e-4
    )


def test_the_quartet_of_lithium():
    known = exact.ENERGIES["lithium_4P"]
    for result in twice("lithium_4P", shipped("lithium_4P"), known, share=0.45):
        assert_agrees(result.energy, result.error, known, 3e-4, known_to=7e-5)


def test_the_lowest_even_quartet_of_lithium_is_not_warned_of():
    config = shipped("lithium_4P") | {"state": {"parity": dict.fromkeys("xyz", "even")}}
    assert_energy(mbda.run(config | {"run": {"target_error": 1e-3, "seed": 1}}), -5.212748, 1e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_a_short_range_attraction(count):
    """It lowers the energy of the free fermions, but not as far as that of bosons."""
    particles = [fermions(count, name="up"), {"name": "down"}]
    pair = {"between": ["up", "down"], "potential": "-5*exp(-(r/0.5)^2)"}
    config = {"system": {"particles": particles, "external": "r^2/2", "pair": pair}, "run": {"seed": 1}}
    first, _ = twice(f"{count} + 1, attracting, 3D", config)
    assert first.error < 5e-3 and 1.5 * (count + 1) < first.energy < 2.5 * count + 0.5
