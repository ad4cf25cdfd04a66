"""Seeded problems whose lowest levels are known from grids: tunnelling pairs, shells, spins and fields."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tests import exact_levels as grids

TARGET = 3e-4
KNOWN_TO = 2e-7


class Drawn(NamedTuple):
    kind: str
    config: dict
    levels: np.ndarray


def function(formula, names):
    """A formula of this module's own making, on arrays."""
    known = {"exp": np.exp, "sqrt": np.sqrt}
    return lambda *values: eval(formula.replace("^", "**"), known | dict(zip(names, values, strict=True)))


def uniform(random, low, high):
    return round(random.uniform(low, high), 3)


def filled(text, random, *ranges):
    return text.format(*(uniform(random, *own) for own in ranges))


def wells_along_x(random):
    """One to three wells in a trap. Half are mirror images, or nearly so, and have tunnelling pairs."""
    if random.random() < 0.5:
        place, tilt = uniform(random, 1.2, 2.2), random.choice([0, 0, 0.002, 0.05])
        return f"{uniform(random, 0.1, 0.5)} * (x^2 - {place}^2)^2 + {tilt} * x"
    dips = (
        filled(" - {} * exp(-((x - {}) / {})^2)", random, (1, 6), (-3, 3), (0.6, 1.3))
        for _ in range(random.integers(1, 4))
    )
    return f"{uniform(random, 0.15, 0.4)} * x^2" + "".join(dips)


def line(random):
    formula, mass, count = wells_along_x(random), uniform(random, 0.7, 3), int(random.integers(2, 17))
    system = {"dimensions": 1, "particles": [{"mass": mass}], "external": formula}
    return system, {}, grids.levels(function(formula, "x"), [grids.line(14, 0.08, mass)], count)


def plane(random):
    """Axes that do not separate, and whose frequencies may be nearly equal."""
    stiffness = round(0.5 + random.choice([0.001, 0.02, 0.3]) * random.random(), 5)
    first = wells_along_x(random) if random.random() < 0.6 else "x^2 / 2 + 0.02 * x^4"
    coupling = random.choice(["x * y", "x^2 * y / sqrt(1 + y^2)", "x^2 * y^2"])
    formula = f"{first} + {stiffness} * y^2 + 0.02 * y^4 + {uniform(random, 0.02, 0.12)} * {coupling}"
    axes, count = [grids.line(9, 0.18), grids.line(6, 0.25)], int(random.integers(2, 9))
    return {"dimensions": 2, "external": formula}, {}, grids.levels(function(formula, "xy"), axes, count)


def shells(random):
    dimensions, count = int(random.integers(2, 4)), int(random.integers(2, 11))
    bump = f"{uniform(random, -4, 4)} * exp(-(r^2 - {uniform(random, 0, 3)})^2 / {uniform(random, 2, 8)})"
    formula = f"{uniform(random, 0.2, 0.6)} * r^2 + {bump}"
    system, potential = {"dimensions": dimensions, "external": formula}, function(formula, "r")
    if random.random() < 0.6:
        return system, {}, grids.round_levels(potential, [], 10, 0.06, 1, dimensions, count)
    momentum, key = int(random.integers(4)), "angular_momentum" + "_z" * (dimensions == 2)
    axis = grids.ray(11, 0.06, 1, momentum + dimensions / 2 - 1)
    return system, {key: momentum}, grids.levels(potential, [axis], min(count, 5))


def field(random):
    strength, charge, count = uniform(random, -2, 2), random.choice([-1, 1]), int(random.integers(1, 7))
    formula = f"{uniform(random, 0.02, 0.1)} * r^4 + {uniform(random, -0.4, 0.4)} * r^2"
    found = [
        grids.levels(
            function(f"{formula} + {strength**2 / 8} * r^2 - {charge * strength * m / 2}", "r"),
            [grids.ray(9, 0.08, 1, abs(m))],
            count,
        )
        for m in range(-14, 15)
    ]
    particles = [{"charge": int(charge)}]
    system = {"dimensions": 2, "particles": particles, "external": formula, "magnetic_field": strength}
    return system, {}, np.sort(found, axis=None)[:count]


def ideal_gas(random):
    """Particles that do not interact, whose levels are sums."""
    number, dimensions, count = (int(random.integers(*bounds)) for bounds in ((2, 5), (1, 3), (2, 9)))
    formula = wells_along_x(random)
    ladders = [grids.levels(function(formula, "x"), [grids.line(14, 0.08)], 14)]
    if dimensions == 2:
        stiffness = uniform(random, 0.4, 2)
        formula, ladders = (
            f"{formula} + {stiffness} * y^2",
            [*ladders, (2 * stiffness) ** 0.5 * np.arange(0.5, 9)],
        )
    orbitals = grids.sums(ladders, 14)
    key, value, fillings = [
        ("spin", 0.5, itertools.combinations(np.repeat(orbitals, 2), number)),
        ("exchange", "antisymmetric", itertools.combinations(orbitals, number)),
        ("exchange", "symmetric", itertools.combinations_with_replacement(orbitals, number)),
    ][random.integers(3)]
    system = {"dimensions": dimensions, "particles": [{"count": number, key: value}], "external": formula}
    return system, {}, np.sort([sum(filling) for filling in fillings])[:count]


def pair(random):
    """Two that interact on a line, with any statistics."""
    formula, count = wells_along_x(random), int(random.integers(2, 7))
    between = f"{uniform(random, -1.5, 2)} / sqrt(r^2 + {uniform(random, 0.7, 1.5)})"
    (x, kinetic), potential = grids.line(7.5, 0.2), function(formula, "x")
    one, (energies, orbitals) = np.eye(30), linalg.eigh(kinetic + np.diag(potential(x)))
    products = (orbitals[:, :30, None] * orbitals[:, None, :30]).reshape(len(x), -1)
    coupling = products.T @ function(between, "r")(x[:, None] - x) @ products
    matrix = coupling.reshape([30] * 4).swapaxes(1, 2).reshape(900, 900)
    matrix += np.kron(np.diag(energies[:30]), one) + np.kron(one, np.diag(energies[:30]))
    swap = np.eye(900).reshape([30] * 4).swapaxes(0, 1).reshape(900, 900)
    even, odd = (linalg.eigvalsh(matrix + 1e3 * (np.eye(900) - sign * swap))[:count] for sign in (1, -1))
    group, levels = [
        ({"spin": 0.5}, [even, odd, odd, odd]),
        ({"exchange": "symmetric"}, [even]),
        ({"exchange": "antisymmetric"}, [odd]),
        ({}, [even, odd]),
    ][random.integers(4)]
    system = {"dimensions": 1, "particles": [{"count": 2, **group}], "external": formula, "pair": between}
    return system, {}, np.sort(levels, axis=None)[:count]


def diatomic(random):
    masses, count = [uniform(random, 5, 30) for _ in range(2)], int(random.integers(2, 6))
    formula = filled("{} * (1 - exp(-{} * (r - {})))^2", random, (4, 10), (0.8, 1.3), (2, 3))
    system = {"particles": [{"mass": mass} for mass in masses], "pair": formula}
    reduced, potential = 1 / sum(1 / mass for mass in masses), function(formula, "r")
    if random.random() < 0.4:
        return system, {}, grids.round_levels(potential, [], 16, 0.04, reduced, 3, 2 * count)
    momentum = int(random.integers(3))
    axis = grids.ray(22, 0.04, reduced, momentum + 0.5)
    return system, {"angular_momentum": momentum}, grids.levels(potential, [axis], min(count, 4))


def coupled_modes(random):
    """Anharmonic modes along turned axes, so that no term is in one particle's coordinate."""
    size, count = int(random.integers(2, 5)), int(random.integers(2, 9))
    turn, terms, ladders = linalg.qr(random.normal(size=(size, size)))[0], [], []
    for row in turn:
        mode = filled("{} * u^2 + {} * u^3 + {} * u^4", random, (0.4, 0.7), (-0.08, 0.08), (0.02, 0.1))
        terms.append(mode.replace("u", f"({' + '.join(f'{c:.17g} * x{i}' for i, c in enumerate(row, 1))})"))
        ladders.append(grids.levels(function(mode, "u"), [grids.line(8, 0.1)], count))
    system = {"dimensions": 1, "particles": [{"count": size}], "potential": " + ".join(terms)}
    return system, {}, grids.sums(ladders, count)


KINDS = (line, plane, shells, field, ideal_gas, pair, diatomic, coupled_modes)


def draw(series, number):
    kind = KINDS[number % len(KINDS)]
    system, state, levels = kind(np.random.default_rng([series, number]))
    run = {"target_error": TARGET, "seed": number}
    config = {"system": system, "state": state | {"levels": len(levels)}, "run": run}
    return Drawn(kind.__name__.replace("_", " "), config, levels)
