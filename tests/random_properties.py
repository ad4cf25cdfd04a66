"""Seeded problems whose averages and derivatives are known from grids, as differences of their levels."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tests import exact_levels as grids
from tests.random_spectra import filled, function, uniform, wells_along_x

RELATIVE = 3e-3  # the target, over the size of a property or 0.1
KNOWN_TO = 3e-6  # likewise, for the grids


class Drawn(NamedTuple):
    kind: str
    config: dict
    known: list[dict]  # for each level, by name, a value and the error of its differences


class Family(NamedTuple):
    """A system with a mass m and a parameter a, and its levels with s times an observable added."""

    system: dict
    levels: object  # of (m, a, s)
    observable: str
    count: int = 1
    state: dict | None = None


def on_grid(formula, observable, names, axes_for, count):
    return lambda m, a, s: grids.levels(
        function(f"{formula.replace('@', f'({a!r})')} + {s!r} * ({observable})", names), axes_for(m), count
    )


def line(random):
    formula = (
        f"{wells_along_x(random)} + 0.07 * x + @ * {random.choice(['x', 'x^2 / 4', 'exp(-(x - 0.5)^2)'])}"
    )
    observable = random.choice(["x", "x^2", "x^4", "exp(-x^2)", "x^3 / (1 + x^2)"])
    count = int(random.integers(1, 4))
    system = {"dimensions": 1, "particles": [{"mass": "m"}], "external": formula.replace("@", "a")}
    return Family(
        system,
        on_grid(formula, observable, "x", lambda m: [grids.line(12, 0.1, m)], count),
        observable,
        count,
    )


def plane(random):
    """The parameter and the observable may each break the mirrors."""
    formula = filled(
        "{} * x^2 + {} * y^2 + {} * (x^2 + y^2)^2 + {} * x^2 * y^2",
        random,
        (-0.3, 0.3),
        (0.6, 1),
        (0.03, 0.1),
        (0, 0.2),
    )
    formula += f" + (@ - 0.2) * {random.choice(['x', 'x * y', 'y^2', 'x * exp(-y^2)'])}"
    observable, count = (
        random.choice(["x^2", "x^2 * y^2", "(x + y - 1)^2", "exp(-x^2 - y^2)"]),
        int(random.integers(1, 3)),
    )
    system = {"dimensions": 2, "particles": [{"mass": "m"}], "external": formula.replace("@", "a")}
    levels = on_grid(
        formula, observable, "xy", lambda m: [grids.line(5.6, 0.28, m), grids.line(4.8, 0.28, m)], count
    )
    return Family(system, levels, observable, count)


def shells(random):
    dimensions, momentum, count = (
        int(random.integers(2, 4)),
        int(random.integers(3)),
        int(random.integers(1, 3)),
    )
    formula = filled("{} * r^2 + {} * exp(-(r^2 - 5 * @)^2 / {})", random, (0.2, 0.6), (-4, 4), (2, 8))
    observable = random.choice(["r^2", "r^4", "1 / (1 + r^2)", "exp(-r^2)"])
    system = {"dimensions": dimensions, "particles": [{"mass": "m"}], "external": formula.replace("@", "a")}
    levels = on_grid(
        formula, observable, "r", lambda m: [grids.ray(11, 0.08, m, momentum + dimensions / 2 - 1)], count
    )
    return Family(
        system, levels, observable, count, {"angular_momentum" + "_z" * (dimensions == 2): momentum}
    )


def pair(random):
    """Two on a line that interact, with either statistics."""
    sign, well = (
        int(random.choice([1, -1])),
        filled("{} * x^2 + 0.04 * x^4 + {} * x", random, (-0.2, 0.5), (0, 0.3)),
    )
    between = filled("({} + @) / sqrt((x - y)^2 + {})", random, (-1.5, 1.5), (1, 2))
    observable = random.choice(["(x - y)^2", "x^2", "x * y", "exp(-(x - y)^2)"])
    even = f"({observable} + {observable.translate(str.maketrans('xy', 'yx')).replace('eyp', 'exp')}) / 2"

    def levels(m, a, s):
        x, kinetic = grids.line(5.5, 0.25, m)
        whole = f"{well} + {well.replace('x', 'y')} + {between.replace('@', repr(a))} + {s!r} * {even}"
        one, swap = np.eye(len(x)), np.arange(len(x) ** 2).reshape(len(x), -1).T.ravel()
        matrix = (
            np.kron(kinetic, one)
            + np.kron(one, kinetic)
            + np.diag(function(whole, "xy")(x[:, None], x).ravel())
        )
        i, j = np.triu_indices(len(x), sign < 0)
        rows, norms = i * len(x) + j, np.where(i == j, 2**-0.5, 1)
        return np.linalg.eigvalsh(
            (matrix[rows][:, rows] + sign * matrix[rows][:, swap[rows]]) * np.outer(norms, norms)
        )[:1]

    particles = [{"count": 2, "mass": "m", "exchange": "symmetric" if sign > 0 else "antisymmetric"}]
    system = {
        "dimensions": 1,
        "particles": particles,
        "external": well,
        "pair": between.replace("@", "a").replace("(x - y)", "r"),
    }
    return Family(
        system,
        levels,
        observable.replace("exp", "E").replace("x", "x1").replace("y", "x2").replace("E", "exp"),
    )


def diatomic(random):
    """A free molecule. The mass is one atom's, over 10."""
    other, count = uniform(random, 5, 30), int(random.integers(1, 4))
    formula = filled("{} * (1 - exp(-({} + @) * (r - 2.5)))^2", random, (4, 10), (0.6, 1.1))
    observable = random.choice(["r", "r^2", "1 / (0.1 + r^2)"])
    system = {"particles": [{"mass": "10 * m"}, {"mass": other}], "pair": formula.replace("@", "a")}
    levels = on_grid(
        formula, observable, "r", lambda m: [grids.ray(12, 0.05, 1 / (0.1 / m + 1 / other), 0.5)], count
    )
    return Family(system, levels, observable.replace("r", "r12"), count, {"angular_momentum": 0})


def fermions(random):
    """Three that do not interact, in a plane, so that their levels and their averages are sums."""
    formula = filled("{} * x^2 + {} * x^4 + (@ - 0.2) * x", random, (0.1, 0.3), (0.01, 0.04))
    stiffness, observable = uniform(random, 0.45, 0.6), random.choice(["x^2", "exp(-x^2)"])
    along = on_grid(formula, f"{observable} / 3", "x", lambda m: [grids.line(9, 0.12, m)], 4)

    def levels(m, a, s):
        return grids.sums([along(m, a, s), (2 * stiffness / m) ** 0.5 * np.arange(0.5, 4)], 3).sum(
            keepdims=True
        )

    particles = [{"count": 3, "mass": "m", "exchange": "antisymmetric"}]
    system = {
        "dimensions": 2,
        "particles": particles,
        "external": f"{formula.replace('@', 'a')} + {stiffness} * y^2",
    }
    return Family(system, levels, observable.replace("x^", "x1^"))


KINDS = (*(line, plane, shells, pair, diatomic) * 3, line, shells, pair, line, fermions)


def derivative(function, order, step):
    """From five points, with its difference from that at twice the step as its error."""
    stencil, values = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]][order - 1]) / 12, cache(function)
    fine, coarse = (stencil @ [values(h * n) for n in range(-2, 3)] / h**order for h in (step, 2 * step))
    return np.array([fine, abs(fine - coarse)])


def draw(series, number):
    kind, random = KINDS[number % len(KINDS)], np.random.default_rng([series, number, 22])
    family, m, a = kind(random), uniform(random, 0.8, 1.6), 0.2
    known = {
        "average": derivative(lambda h: family.levels(m, a, h), 1, 1e-4),
        "slope": derivative(lambda h: family.levels(m, a + h, 0.0), 1, 1e-4),
        "curvature": derivative(lambda h: family.levels(m, a + h, 0.0), 2, 1e-3),
        "mass": derivative(lambda h: family.levels(m + h, a, 0.0), 1, 1e-3),
    }
    config = {
        "system": family.system,
        "parameters": {"m": m, "a": a},
        "state": (family.state or {}) | {"levels": family.count},
        "observables": {"average": str(family.observable)},
        "derivatives": {
            "slope": "parameters.a",
            "curvature": {"of": "parameters.a", "order": 2},
            "mass": "parameters.m",
        },
        "run": {
            "seed": number,
            "observable_errors": {
                name: RELATIVE * max(np.abs(own[0]).max(), 0.1) for name, own in known.items()
            },
        },
    }
    return Drawn(
        kind.__name__, config, [{name: own[:, n] for name, own in known.items()} for n in range(family.count)]
    )
