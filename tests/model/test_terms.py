"""The potential as a sum of terms: as the config gives them, and as they are found in a formula."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbda.codegen import program
from mbda.config.reader import read_settings
from mbda.dmc.walk import Walk
from mbda.errors import InputError
from mbda.formula.graph import ZERO, ordered
from mbda.model.hamiltonian import Hamiltonian
from tests.helpers import OSCILLATOR, assert_energy, electrons, problem_of, simulate


def hamiltonian_of(system, **sections):
    return Hamiltonian(read_settings({"system": system, **sections}))


def at(field, positions):
    return field(field.frame.from_cartesian @ positions.reshape(-1, 1))[0]


@pytest.mark.parametrize("count", [2, 14])
def test_potential_external_pair_and_charges_add_up(count):
    system = {
        "dimensions": 2,
        "particles": [{"name": "e", "count": count, "charge": -1}, {"name": "h", "mass": 3, "charge": 2}],
        "nuclei": {"charge": 1, "position": [0.5, 0]},
        "potential": "x1*y2",
        "external": ["k*r^2", {"on": "e", "potential": "x*y + cube(x)"}],
        "pair": [
            {"between": ["h", "e"], "potential": "exp(-r) + 1"},
            {"between": ["e", "e"], "potential": "r"},
        ],
    }
    functions = {"cube": {"of": ["k"], "formula": "k*twice(k^2)/2"}, "twice": {"of": "s", "formula": "s*4*k"}}
    positions = np.random.default_rng(1).normal(size=(count + 1, 2))
    e, h, distance = positions[:-1], positions[-1], np.linalg.norm
    expected = (
        positions[0, 0] * positions[1, 1]
        + (positions**2).sum() / 2
        + sum(x * y + x**3 for x, y in e)
        + sum(np.exp(-distance(a - h)) + 1 - 2 / distance(a - h) - 1 / distance(a - [0.5, 0]) for a in e)
        + sum(distance(a - b) + 1 / distance(a - b) for a, b in itertools.combinations(e, 2))
        + 2 / distance(h - [0.5, 0])
    )
    exact = hamiltonian_of(system, parameters={"k": 0.5}, functions=functions).exact
    assert at(exact, positions) == pytest.approx(expected, rel=1e-12)
    assert bool(exact.loops) == (count > 12)


@pytest.mark.parametrize(
    ("potential", "sizes", "mixed"),
    [
        ("3*(exp(-r12) + r1^2 + r2^2)/2", [3, 3, 3], False),
        ("1/sqrt((x1 - x2)^2 + (y2 - y1)^2 + (z1 - z2)^2) + r21^4", [3], False),
        ("exp(-((x1 - 1)^2 + y1^2)/4) + exp(-(x1^2 - 2*x1 + 1 + y1^2))", [2], False),
        ("step(x1 + 2*y1 - 1) + abs(3 - 2*y1 - x1)", [1], False),
        ("exp(-(r1^2 + r2^2))", [6], False),
        ("exp(-(x1^2 + 2*y1^2)) + z1^2", [1], True),
        ("x1*y1 + r1*r2", [], True),
    ],
)
def test_terms_are_found_in_a_formula(potential, sizes, mixed):
    hamiltonian = hamiltonian_of({"particles": {"count": 2}, "potential": potential})
    assert sorted(len(coordinate.forms) for coordinate in hamiltonian.terms) == sizes
    assert (hamiltonian.mixed != ZERO) == mixed


def combine(parts):
    binary = st.tuples(parts, st.sampled_from("++-*"), parts).map(lambda t: "({} {} {})".format(*t))
    unary = st.sampled_from(["({})^2", "exp(-({})^2)", "sqrt(({})^2 + 1)", "step({})", "abs({})", "3*{}"])
    return binary | st.tuples(unary, parts).map(lambda t: t[0].format(t[1]))


@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["x1", "x2", "y1", "r1", "r12", "0.7", "k"]), combine, max_leaves=8))
def test_splitting_keeps_the_value(formula):
    system = {"dimensions": 2, "particles": [{"mass": 2}, {}], "potential": formula}
    typed, split = (hamiltonian_of(system | more, parameters={"k": -1.3}) for more in ({}, {"pair": "0"}))
    points = np.random.default_rng(1).normal(size=(4, 5))
    np.testing.assert_allclose(split.exact(points), typed.exact(points), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("fence", ["step(x - 5)", "(1 - step(5 - abs(x)))", "(1 - step(5 - x)*step(5 - y))"])
def test_a_huge_step_leaves_no_rounding_beside_it(fence):
    hamiltonian = hamiltonian_of({"dimensions": 2, "external": f"x^2/2 + 1e25*{fence}"})
    assert at(hamiltonian.exact, np.array([0.3, 0])) == pytest.approx(0.045, rel=1e-14)


@pytest.mark.validation
def test_nothing_more_is_compiled_for_more_particles():
    def compiled_for(count):
        system = {"particles": {"count": count, "charge": 1}, "external": "r^2", "pair": "exp(-r^2/9)"}
        Walk(problem := problem_of({"system": system}), [0]).rules()
        assert len(ordered([problem.action.potential.expression])) == 1
        return program._compile.cache_info().currsize

    assert compiled_for(13) == compiled_for(22)


def test_a_hundred_particles_have_their_every_pair():
    system = {"particles": {"count": 100}, "pair": "r^2"}
    positions = np.random.default_rng(1).normal(size=(100, 3))
    assert at(hamiltonian_of(system).exact, positions) == pytest.approx(100**2 * positions.var(axis=0).sum())


@pytest.mark.slow
def test_loops_serve_a_trial_function_and_mirrors():
    pair, others = electrons(charge=0), {"count": 5}
    system = {"dimensions": 1, "particles": [*pair, others], "external": "x^2/2", "pair": "r^2/14"}
    psi = "(x1 - x2) * exp(-0.66*(" + " + ".join(f"x{i}^2" for i in range(1, 8)) + "))"
    result = simulate(system, {"walkers": 2048, "duration": 40}, trial={"psi": psi})
    assert result.estimator == "projected"
    assert_energy(result, 0.5 + 4 * 2**0.5, 3e-3)


def test_a_users_name_wins_over_a_built_in_one():
    assert (
        at(hamiltonian_of(OSCILLATOR | {"potential": "wall*x"}, parameters={"wall": 2}).exact, np.ones(1))
        == 2
    )
    own = {"keldysh": {"of": "s", "formula": "3*s"}}
    assert at(hamiltonian_of(OSCILLATOR | {"potential": "keldysh(x)"}, functions=own).exact, np.ones(1)) == 3


TWO = {"particles": [{"name": "e"}, {"name": "hole"}]}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"system": TWO | {"pair": "r12"}}, "system.pair, position 1: unknown name"),
        ({"system": TWO | {"pair": [{"between": ["e", "hol"], "potential": "r"}]}}, "Did you mean 'hole'"),
        ({"system": TWO | {"pair": [{"between": "e", "potential": "r"}]}}, r"pair\[0\].between: needs two"),
        ({"system": TWO | {"pair": [{"between": ["e", "e"], "potential": "r"}]}}, "no such pair"),
        ({"system": TWO | {"external": [{"on": "e"}]}}, r"external\[0\].potential: is missing"),
        ({"system": TWO | {"external": [{"between": "e"}]}}, "unknown key"),
        ({"system": {"external": [{"on": "e", "potential": "r"}]}}, "Name them"),
        ({"system": {"pair": "r"}}, "only one particle"),
        ({"system": TWO | {"pair": "r"}, "parameters": {"r": 1}}, "Rename parameters.r"),
        ({"system": TWO, "functions": {"f": "s^2"}}, "functions.f: must be a table"),
        ({"system": TWO, "functions": {"f": {"formula": "s"}}}, "functions.f.of: is missing"),
        ({"system": TWO, "functions": {"f": {"of": "s", "formula": "x1"}}}, "f.formula, position 1"),
        ({"system": TWO, "functions": {"x1": {"of": "s", "formula": "s"}}}, "already has a meaning"),
        ({"system": TWO, "functions": {"f": {"of": "s", "formula": "f(s)"}}}, "cannot use itself"),
        (
            {"system": TWO | {"pair": "f(r, r)"}, "functions": {"f": {"of": "s", "formula": "s"}}},
            "takes 1 argument,",
        ),
        ({"system": TWO, "run": {"start": [[0, 0, 0]]}}, "run.start: needs one entry per particle"),
        (
            {
                "system": TWO,
                "functions": {"f0": {"of": "s", "formula": "sin(s)"}}
                | {f"f{n + 1}": {"of": "s", "formula": f"f{n}(f{n}(s))"} for n in range(40)},
            },
            "limit of 50000",
        ),
    ],
)
def test_mistakes_name_their_key(config, message):
    with pytest.raises(InputError, match=message):
        read_settings(config)
