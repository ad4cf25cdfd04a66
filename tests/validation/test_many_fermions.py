"""The image-vectorised step on large groups, against exact energies and bounds. See docs/validation.md."""

import math

import pytest

from benchmarks.publish import publish_row
from mbda.dmc import matrix_walk
from mbda.report.numbers import with_error
from tests import exact
from tests.helpers import BORON, assert_agrees, assert_energy, assert_levels, fermions, on_springs, timed
from tests.validation.test_fermions import PLANE, plane

pytestmark = pytest.mark.validation


def digits(result):
    return with_error(result.energy, result.error) + "".join(f" (`{kind}`)" for kind in result.warning_kinds)


def free(*counts):
    levels = exact.on_grid(plane, [1, 1], 7, 52, max(counts))[0]
    system = {"dimensions": 2, "particles": list(map(fermions, counts)), "external": PLANE}
    return system, sum(levels[:count].sum() for count in counts)


def with_bosons():
    """Two bosons share the lowest orbital, as two unlike particles would."""
    system, energy = on_springs((3, 3, 1, 1), 2)
    return system | {"particles": [fermions(3), fermions(3), {"count": 2, "exchange": "symmetric"}]}, energy


SOLVABLE = {
    "7 free": lambda: free(7),
    "4 + 4 free": lambda: free(4, 4),
    "6 + 6 free": lambda: free(6, 6),
    "6 + 6 on springs": lambda: on_springs((6, 6), 2),
    "3 + 3 + 3 on springs, with no trap": lambda: on_springs((3, 3, 3), 2, trap=0),
    "3 + 3 and 2 bosons on springs": with_bosons,
    "4 + 4 on springs, 3D": lambda: on_springs((4, 4), 3),
}


def solved(label, system, energy, **run):
    result = timed({"system": system, "run": {"seed": 1, **run}})
    variational = with_error(*result.variational_energy.values())
    cells = f"{result.images:,}", result.walkers, variational, digits(result), f"{energy:.6f}"
    publish_row("large groups", (label, *cells, f"{result.seconds:.0f}"))
    return result


@pytest.mark.parametrize("label", SOLVABLE)
def test_solvable_systems(label):
    system, energy = SOLVABLE[label]()
    assert_energy(solved(label, system, energy, target_error=1e-3), energy, 1e-3, known_to=1e-6)


@pytest.mark.usefixtures("crude")
@pytest.mark.parametrize(
    ("label", "walkers", "least"),
    [
        ("as usual", 16, None),
        ("two walkers", 2, None),
        ("no rounding", 16, 0.0),
        ("rounding to 0.3", 16, 0.3),
    ],
)
def test_neither_rounding_nor_a_small_population_biases_the_energy(label, walkers, least, monkeypatch):
    """With functions so poor, the walk has some twenty errors to remove."""
    if least is not None:
        monkeypatch.setattr(matrix_walk, "LEAST_SHARE", least)
    system, energy = on_springs((6,), 2)
    result = solved(f"6 on springs, spoilt, {label}", system, energy, target_error=0.01, walkers=walkers)
    assert_energy(result, energy, 0.01)
    assert result.variational_energy["mean"] > energy + 0.15


def test_levels_spin_and_a_derivative_among_twelve():
    """The first excitation is the slowest of the centre of mass, which the springs do not feel."""
    system, energy = on_springs((6, 6), 2)
    above, below = (on_springs((6, 6), 2, stiffness=0.2 + step)[1] for step in (1e-4, -1e-4))
    config = {
        "system": system | {"particles": {"count": 12, "spin": 0.5}, "pair": "k * r^2 / 2"},
        "parameters": {"k": 0.2},
        "state": {"spin": 0, "levels": 2},
        "derivatives": {"slope": "parameters.k"},
        "run": {"target_error": 1e-2, "observable_errors": {"slope": 0.1}, "seed": 1},
    }
    result = timed(config)
    assert_levels(result, [energy, energy + (1.25 - math.hypot(0.25, 0.3)) ** 0.5], 1e-2)
    slope = result.derivatives["slope"]
    assert_agrees(slope["mean"], slope["error"], (above - below) / 2e-4, 0.1)
    assert result.images == 720**2


# The fermions, the dimensions and the frequency; the target; and the fixed-node energy, where one is known.
DOTS = {
    "3 + 3, w = 1": ((3, 3), 2, 1, 3e-4, 20.15932),
    "3 + 3, w = 0.28": ((3, 3), 2, 0.28, 3e-4, 7.60019),
    "4 + 4, w = 1": ((4, 4), 2, 1, 1e-3, None),
    "6 + 6, w = 1": ((6, 6), 2, 1, 1e-3, 65.7001),
    "6 + 6, w = 0.28": ((6, 6), 2, 0.28, 1e-3, 25.63577),
    "4 + 4 in 3D, w = 1": ((4, 4), 3, 1, 1e-3, None),
}


@pytest.mark.parametrize("label", DOTS)
def test_a_dot_at_two_populations_and_two_steps(label):
    counts, dimensions, w, target, fixed_node = DOTS[label]
    particles = [fermions(count, charge=-1) for count in counts]
    system = {"dimensions": dimensions, "particles": particles, "external": f"{w**2 / 2} * r^2"}
    first = timed({"system": system, "run": {"target_error": target, "seed": 1}})
    print(label, digits(first), f"{first.seconds:.0f} s", flush=True)
    # The repeats are of the species that the first run found, and to twice the error.
    key = "angular_momentum" if dimensions == 3 else "angular_momentum_z"
    others = [
        timed(
            {
                "system": system,
                "state": {key: abs(first.levels[0][key])},
                "run": run | {"target_error": 2 * target},
            }
        )
        for run in (
            {"walkers": first.walkers // 4, "time_step": first.time_step, "seed": 2},
            {"walkers": first.walkers, "time_step": first.time_step / 2, "seed": 3},
        )
    ]
    setup = f"{first.walkers}, {first.time_step:g}", f"{first.mean_sign:.3f}"
    seconds = f"{first.seconds - first.sampling_seconds:.0f} + {first.sampling_seconds:.0f}"
    publish_row("dots", (label, *map(digits, (first, *others)), fixed_node or "", *setup, seconds))
    assert first.warnings == [] and first.error <= target and first.energy < (fixed_node or math.inf)
    for other in others:
        assert other.warnings == []
        assert_agrees(other.energy, math.hypot(other.error, first.error), first.energy, 3 * target)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_boron_is_right_or_flagged_as_an_upper_bound(seed):
    result = timed(BORON | {"run": {"target_error": 1e-3, "seed": seed, "max_seconds": 600}})
    bias, length = result.restarts["bias"], result.restarts["length"]
    publish_row(
        "boron energy",
        (seed, result.mirrors, digits(result), f"{bias:.1g}", f"{length:.2g}", f"{result.seconds:.0f}"),
    )
    assert set(result.warning_kinds) <= {"upper_bound"}
    too_high = result.energy + 24.65387
    assert -4 * result.error < too_high < 4 * result.error + bias * bool(result.warnings)
    if result.warnings or result.error > 1e-3:
        pytest.xfail("the weights of rare walkers keep boron from its target")
