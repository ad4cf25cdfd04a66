"""One step with a scaled weight must leave a lone problem's exact state as it is, however long the step."""

import numpy as np
import pytest
from scipy import special

from mbda.jobs.description import description
from tests import exact
from tests.helpers import electrons, long, problem_of


def step(u):
    return np.heaviside(u, 0)


# (formula in s, the same in NumPy, its marks, the reach of the grid)
SHAPES = {
    "hard core": ("s^2/2 + 1e10*step(0.0433 - s)", lambda s: s**2 / 2 + 1e10 * step(0.0433 - s), [0.0433], 7),
    "two walls": (
        "wall(0.2 - s) + wall(s - 2)",
        lambda s: 1e18 * (step(0.2 - s) + step(s - 2)),
        [0.2, 2],
        2.1,
    ),
    "unitary well": (
        "s^2/2 - 536.8*exp(-(s/0.05)^2)",
        lambda s: s**2 / 2 - 536.8 * np.exp(-((s / 0.05) ** 2)),
        [],
        7,
    ),
    "thin shell": (
        "s^2/2 + 3e4*exp(-((s - 0.7)/1e-4)^2)",
        lambda s: s**2 / 2 + 3e4 * np.exp(-(((s - 0.7) / 1e-4) ** 2)),
        [0.7],
        7,
    ),
    "Yukawa": ("-1.5*exp(-0.2*s)/s", lambda s: -1.5 * np.exp(-0.2 * s) / s, [], 25),
    "Lennard-Jones": ("s^2/8 + 9*(s^-12 - 2*s^-6)", lambda s: s**2 / 8 + 9 * (s**-12 - 2 * s**-6), [1], 11),
}


def stepped_state(potential, time_step, r, volumes, psi, dimensions):
    """Where one step takes `psi`, by plain quadrature, at some of the points."""
    weight = np.exp(np.minimum(-time_step * potential(r) / 2, 100))
    some = np.flatnonzero(psi > 0.02)[::150]
    z, order = np.outer(r[some], r) / time_step, dimensions / 2 - 1
    kernel = (
        np.exp(-(np.subtract.outer(r[some], r) ** 2) / (2 * time_step)) * special.ive(order, z) / z**order
    )
    return psi[some], weight[some] * (kernel @ (volumes * weight * psi)) / time_step ** (dimensions / 2)


@pytest.mark.parametrize(
    ("name", "dimensions", "odd"),
    [
        *((name, 3, False) for name in SHAPES),
        ("hard core", 2, False),
        ("hard core", 3, True),
        long("thin shell", 2, True),
        long("thin shell", 1, False),
        ("Yukawa", 2, False),
        ("Yukawa", 1, True),
    ],
)
def test_a_step_keeps_the_exact_state_and_energy(name, dimensions, odd):
    formula, potential, marks, reach = SHAPES[name]
    config = {
        "system": {"dimensions": dimensions, "potential": "v(r)"},
        "functions": {"v": {"of": "s", "formula": formula}},
        "state": {"parity": {"x": "odd"} if odd else {}},
    }
    problem = problem_of(config)
    problem = problem.at_step(2 * problem.survey.scales.natural_step)
    assert len(problem.action.pair_terms) == 1
    space = dimensions + 2 * odd
    r, volumes, energy, psi = exact.on_mesh(potential, exact.graded_edges(0, reach, marks, 4000), 1, space)

    def along_x(r):
        return problem.action.potential(np.eye(dimensions)[:, :1] * r)

    before, after = stepped_state(along_x, problem.time_step, r, volumes, psi, space)
    plain = stepped_state(potential, problem.time_step, r, volumes, psi, space)[1]
    error, plain_error = (np.abs(a / before * np.exp(problem.time_step * energy) - 1) for a in (after, plain))
    assert np.median(error) < 1e-5 and error.max() < 1e-3 and error.max() < plain_error.max() / 30


def test_only_terms_with_structure_below_the_step_get_a_pair_action():
    def scaled(**system):
        return description(problem_of({"system": system}))["scaled_terms"]

    assert scaled(dimensions=1, potential="x^4 - x^2 + 0.1*cos(x)") == 0
    assert scaled(particles={"mass": 900}, potential="0.17*(1 - exp(-(r - 1.4)))^2") == 0
    assert scaled(particles=electrons(), nuclei={"charge": 2}) == 0
    assert scaled(dimensions=1, potential="x^2 + 1e5*exp(-((x - 0.37)/1e-6)^2)") == 1
    assert scaled(particles={"count": 3}, external="r^2", pair="wall(0.01 - r)") == 3
    assert scaled(dimensions=2, potential="wall(-x) + wall(-y) + wall(x + y - 1)") == 3
