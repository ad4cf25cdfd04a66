"""Three and more like particles, in states with nodes."""

import math
import shutil
from itertools import permutations

import numpy as np
import pytest

import mbda
from benchmarks.publish import CONFIGS
from mbda.analysis.transient import blend_left
from mbda.parallel.control import Control, Stop
from mbda.vmc.building import Builder
from mbda.vmc.neighbour import Neighbour
from mbda.vmc.optimiser import Optimiser
from tests import exact
from tests.helpers import (
    assert_agrees,
    assert_energy,
    assert_same_bits,
    command_json,
    fermions,
    problem_of,
    ranks,
    simulate,
    until,
)

FIXTURES = CONFIGS.with_name("tests") / "fixtures"
LOPSIDED = "x^2/2 + 0.8*y^2 + 0.3*x*y + 0.03*(x + y/2)^4 + 0.2*x"
TRAP = {"dimensions": 2, "particles": fermions(3), "external": "x^2/2 + 1.44*y^2/2"}  # levels 1.1, 2.1, 2.3


def lopsided(x, y):
    return x**2 / 2 + 0.8 * y**2 + 0.3 * x * y + 0.03 * (x + y / 2) ** 4 + 0.2 * x


def bosons(count):
    return {"count": count, "exchange": "symmetric"}


@pytest.fixture(scope="module")
def three_levels():
    return exact.on_grid(lopsided, [1, 1], 5.5, 36, states=3)


@pytest.mark.slow
def test_free_fermions_have_the_sum_of_the_levels_and_of_the_densities(three_levels):
    levels, grid, states = three_levels
    result = simulate(
        TRAP | {"external": LOPSIDED},
        {"walkers": 2048, "duration": 40, "projection_time": 2},
        trial={"psi": "auto"},
        observables={"x": "x1", "square": "y1^2 + y2^2 + y3^2"},
        output={"histograms": {"name": "x", "axes": "x2", "range": [-4, 4], "bins": 8, "squared": True}},
    )
    assert_energy(result, sum(levels), 5e-5)
    assert result.images == 6 and not result.sign_free and result.restarts["count"] > 3
    density = (states**2).sum(axis=0)
    for name, value in {"x": density.sum(axis=1) @ grid / 3, "square": density.sum(axis=0) @ grid**2}.items():
        assert_agrees(result.observables[name]["mean"], result.observables[name]["error"], value, 0.04)
    below = np.interp(np.arange(-4, 5), grid + 5.5 / 36, density.sum(axis=1).cumsum() / 3)
    assert np.abs(result.histograms["x"].psi_squared - np.diff(below)).sum() < 0.1
    assert not result.histograms["x"].psi.any()


@pytest.mark.validation
def test_with_no_images_short_projections_bound_their_own_bias(three_levels):
    config = {"system": TRAP | {"external": LOPSIDED}, "method": {"mirrors": "none"}}
    result = mbda.run(config | {"run": {"target_error": 1e-3, "seed": 1}}, threads=1)
    assert_energy(result, sum(three_levels[0]), 1e-4)
    assert (
        result.sign_decay_rate > 1
        and result.restarts["length"] < 2
        and result.restarts["bias"] < result.error
    )


@pytest.mark.parametrize(("left_out", "kind"), [(0.05, "upper_bound"), (4, "sign")])
@pytest.mark.slow
def test_projections_that_are_too_short_or_too_long_are_flagged(left_out, kind):
    trial = {"psi": "x2 * y3 * exp(-0.3 * (r1^2 + r2^2 + r3^2))"}
    run = {"walkers": 4096, "duration": 10, "equilibration": left_out, "time_step": 0.02, "steps_per_leg": 1}
    result = simulate(TRAP, run, trial=trial, method={"mirrors": "none"})
    assert kind in result.warning_kinds and (kind == "sign" or result.energy > 5.5 + 4 * result.error)


def test_a_small_population_cannot_hide_the_decay():
    """Unbroken, a handful of walkers keeps its sign for ever, at nearly the energy of bosons."""
    trial = {"psi": "x2 * y3 * exp(-0.4 * (r1^2 + r2^2 + r3^2))"}
    run = {"walkers": 4, "duration": 30, "time_step": 0.05}
    result = simulate(TRAP, run, trial=trial, method={"mirrors": "none"})
    assert result.restarts["count"] > 3 and "population" in result.warning_kinds


def test_an_aligned_trap_is_sign_free_and_needs_no_trial_function():
    result = simulate(TRAP, until(8e-3, walkers=4096))
    assert_energy(result, 5.5, 8e-3)
    assert result.sign_free and result.mean_sign > 0.999 and result.parity == {"x": "odd", "y": "odd"}


@pytest.mark.validation
def test_classes_that_a_rotation_makes_degenerate_are_not_compared():
    """The fourth fermion may be in x^2 - y^2 or in xy."""
    system = {"dimensions": 2, "particles": [fermions(4)], "external": "r^2/2 + r^4/50"}
    result = simulate(system, {"walkers": 512, "duration": 15, "time_step": 0.05}, trial={"psi": "auto"})
    levels = [exact.radial(lambda r: r**2 / 2 + r**4 / 50, 1, 2, 8, momentum) for momentum in (0, 1, 1, 2)]
    assert_energy(result, sum(levels), 2e-4, known_to=1e-5)


def test_a_typed_function_is_made_antisymmetric():
    trial = {"psi": "x2 * y3 * exp(-0.45 * (r1^2 + r2^2 + r3^2))"}
    result = simulate(TRAP, {"walkers": 1024, "duration": 50}, trial=trial)
    assert_energy(result, 5.5, 8e-3)
    assert result.estimator == "projected" and "symmetrised" in result.notes[0]


@pytest.mark.parametrize("psi", ["none", "auto"])
def test_fermions_on_a_line_need_no_images(psi):
    count, largest_error = (4, 1.5e-2) if psi == "none" else (10, 1e-3)
    system = {"dimensions": 1, "particles": fermions(count), "external": "x^2/2 + 0.05*x^3 + 0.02*x^4"}
    result = simulate(system, {"walkers": 2048, "duration": 20 if psi == "auto" else 60}, trial={"psi": psi})
    levels = exact.on_grid(lambda x: x**2 / 2 + 0.05 * x**3 + 0.02 * x**4, [1], 8, 100, states=count)[0]
    assert_energy(result, sum(levels), largest_error)
    assert result.images == 1 and result.sign_free


def test_fermions_and_bosons_on_springs():
    """The centre of mass keeps the trap's frequency, and all else has sqrt(1 + 2 k N)."""
    system = {"dimensions": 1, "particles": [fermions(3), bosons(3)], "external": "x^2/2", "pair": "r^2/4"}
    result = simulate(system, {"walkers": 512, "duration": 20}, trial={"psi": "auto"})
    assert result.warnings == []
    assert_agrees(result.energy, result.error, 0.5 + 2 * (2.5 + 3), 1e-4, known_to=1e-9)


@pytest.mark.parametrize("psi", ["none", "auto"])
def test_bosons_in_an_odd_state_do_not_fall_into_a_lower_one_of_mixed_symmetry(psi):
    """That would be one quantum of the relative motion, which repulsion has softened to 0.9."""
    system = {"dimensions": 1, "particles": bosons(3), "external": "x^2/2", "pair": "-0.19/6 * r^2"}
    run = {"walkers": 8192 if psi == "none" else 512, "duration": 100}
    result = simulate(system, run, trial={"psi": psi}, state={"parity": {"x": "odd"}})
    assert result.warnings == []
    assert_agrees(result.energy, result.error, 1.5 + 0.9, 1e-2, known_to=1e-9)


@pytest.mark.parametrize("start", [[[-0.5], [1.0], [0.2]], [[-0.5, 0.3], [1.0, 0.2], [0.2, 0.0]]])
def test_the_free_propagator_is_the_determinant(start):
    start, edges = np.array(start), np.linspace(-3, 3, 7)
    axes = {"name": "x", "axes": ["x1", "x2", "x3"], "range": [[-3, 3]] * 3, "bins": 6}
    config = {
        "system": {"dimensions": start.shape[1], "particles": fermions(3)},
        "propagate": {"start": start.tolist(), "time": 0.3},
        "run": {"walkers": 600_000, "time_step": 0.1, "seed": 1},
        "output": {"histograms": axes},
    }
    found = mbda.propagate(config, threads=1).histograms["x"].psi
    shares = np.diff(exact.special.ndtr((edges - start[:, :1]) / 0.3**0.5))
    signs = {order: np.linalg.det(np.eye(3)[list(order)]) for order in permutations(range(3))}
    expected = sum(sign * np.einsum("i,j,k", *shares[list(order)]) for order, sign in signs.items()) / 6
    assert np.abs(found - expected).sum() < 0.04 * np.abs(expected).sum()


@pytest.mark.validation
def test_threads_ranks_and_resuming_change_no_walker():
    config, stored = FIXTURES / "fermion_trio.toml", FIXTURES / "format_2_trio.h5"
    for name in ("whole.h5", "parts.h5", "ranks.h5"):
        shutil.copy(stored, name)
    whole = mbda.run(config, output="whole.h5", overrides={"run.duration": 40}, resume=True, threads=1)
    for duration in (23, 40):
        mbda.run(config, output="parts.h5", overrides={"run.duration": duration}, resume=True, threads=2)
    assert_same_bits("whole.h5", "parts.h5")
    on_ranks = command_json(
        "run", config, "-o", "ranks.h5", "--resume", "--set", "run.duration=40", launcher=ranks(2)
    )
    assert on_ranks["energy"] == pytest.approx(whole.energy, rel=1e-12)
    assert_same_bits("whole.h5", "ranks.h5", groups=("walkers",))


@pytest.mark.validation
def test_a_potential_given_as_a_function():
    def trap(q):
        return (q[:, 0] ** 2).sum() / 2 + 0.72 * (q[:, 1] ** 2).sum()

    system = {"dimensions": 2, "particles": fermions(3), "potential": trap}
    assert_energy(simulate(system, {"walkers": 2048, "duration": 25, "time_step": 0.05}), 5.5, 2e-2)


def test_check_shows_what_each_group_would_cost():
    groups = command_json("check", CONFIGS / "lithium_4P.toml")["groups"]
    assert [group["images"] for group in groups] == [1, 36, 2304]
    assert groups[0]["seconds_per_step"] < groups[1]["seconds_per_step"] < groups[2]["seconds_per_step"]
    assert groups[2]["memory_bytes"] == 16 * (3 + 9 + 2304) * groups[2]["walkers"]


def built_for(problem):
    builder = Builder(problem, problem.candidate_classes, 1, Control(1, Stop()))
    builder.enrich()
    return builder.contenders()[0].trial


def test_degenerate_fillings_are_mixed_with_the_right_sign():
    """By Hund's rule 2 + 2 electrons make a triplet, as 3 + 1 do. Their class has a singlet just above."""
    found = []
    for counts in ((2, 2), (3, 1)):
        system = {"dimensions": 2, "particles": [fermions(n, charge=-1) for n in counts], "external": "r^2/2"}
        problem = problem_of({"system": system}, state__parity={"x": "odd", "y": "odd"}, run__target_error=1)
        found.append(built_for(problem).statistics)
    assert_agrees(found[0].energy, math.hypot(found[0].error, found[1].error), found[1].energy, 0.01)


@pytest.mark.parametrize("skew", [0.05, 0.3])
def test_the_gap_to_the_nearest_state_is_measured(skew):
    """The second fermion takes the softer of two diagonal modes. The stiffer is of the same class."""
    system = {"dimensions": 2, "particles": fermions(2), "external": f"r^2/2 + {skew}*x*y + 0.1*x"}
    trial = built_for(problem_of({"system": system}, run__target_error=1))
    assert trial.statistics.gap == pytest.approx(math.sqrt(1 + skew) - math.sqrt(1 - skew), rel=0.1)
    assert trial.statistics.coupling < 0.02 * trial.statistics.gap


@pytest.mark.parametrize("gap", [-0.3, 0, 0.05, 2])
@pytest.mark.parametrize("coupling", [0, 0.01, 0.5])
@pytest.mark.parametrize("age", [0, 3])
def test_what_a_projection_leaves_of_a_blend(gap, coupling, age):
    levels, states = np.linalg.eigh([[0, coupling], [coupling, gap]])
    shares = states[0] ** 2 * np.exp(-age * levels)
    assert blend_left(gap, coupling, age) == pytest.approx(shares @ levels / shares.sum() - levels[0])


@pytest.mark.slow
def test_a_close_state_is_flagged_and_shifts_nothing(monkeypatch):
    system = {"dimensions": 2, "particles": fermions(3), "external": LOPSIDED}
    run = {"walkers": 256, "time_step": 0.02, "duration": 60, "seed": 1}
    config = {"system": system, "method": {"mirrors": "exchange"}, "run": run}
    plain = mbda.run(config)
    monkeypatch.setattr(Optimiser, "neighbour", lambda *_: Neighbour(gap=0.0, coupling=0.01))
    blended = mbda.run(config)
    assert blended.energy == plain.energy and "upper_bound" not in plain.warning_kinds
    assert "upper_bound" in blended.warning_kinds and "Another state" in "".join(blended.warnings)
    assert blended.restarts["bias"] == pytest.approx(0.01, rel=0.1)
