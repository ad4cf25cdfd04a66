"""Problems drawn at random, each with an energy from a grid that owes nothing to mbda.

They are made and solved in reduced units, and then given to mbda with a random mass and length.
"""

from typing import NamedTuple

import numpy as np

from tests import exact

REACH, HARD = 8.0, 1e16  # of the grids; what a wall is worth on them
NUMPY = {
    **{name: getattr(np, name) for name in ("exp", "abs", "tanh", "sqrt")},
    "step": lambda u: np.heaviside(u, 0),
    "wall": lambda u: HARD * np.heaviside(u, 0),
}


class Shape(NamedTuple):
    """A formula in s, and the places at which a grid must be fine."""

    text: str
    marks: tuple = ()

    def __call__(self, s):
        with np.errstate(all="ignore"):
            return np.minimum(eval(self.text.replace("^", "**"), NUMPY | {"s": s}) + 0 * s, HARD)

    def __add__(self, other):
        return Shape(f"{self.text} + {other.text}", self.marks + other.marks)

    def edges(self, fineness, low=0.0, cells=3000):
        return exact.graded_edges(low, REACH, self.marks, cells * fineness, 1e-6)

    def radial_energy(self, fineness, mass, dimensions):
        return exact.on_mesh(self, self.edges(fineness), mass, dimensions)[2]

    def levels(self, fineness, count=1):
        return exact.lowest_levels(self, self.edges(fineness, -REACH), 1, count)


class Drawn(NamedTuple):
    kind: str
    config: dict
    energy: float
    error: float  # of the grids


def spread(random, low, high):
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")


def bump(random, place):
    """A well or a barrier whose area is of order one, or more for a barrier, at any width."""
    width = spread(random, 1e-4, 1)
    area = spread(random, 0.05, 30) if random.random() < 0.55 else -spread(random, 0.05, 2.5)
    u = f"((s - {place})/{width})"
    forms = [
        f"exp(-{u}^2)",
        f"step(1 - abs({u}))",
        f"(1 - tanh({u})^2)",
        f"exp(-abs({u}))",
        f"1/(1 + {u}^2)^2",
    ]
    return Shape(f"{area / (2 * width):.5g}*{random.choice(forms)}", (place - width, place, place + width))


def barrier(random, place, side):
    u = f"{side}*(s - {place})"
    heights = [
        f"wall({u})",
        f"{spread(random, 1, 1e9)}*step({u})",
        f"{spread(random, 1, 1e5)}*({u})*step({u})",
    ]
    return Shape(str(random.choice(heights)), (place,))


def feature(random, low, high):
    place, kind = round(random.uniform(low, high), 3), random.random()
    if kind < 0.6:
        return bump(random, place)
    if kind < 0.8:
        return Shape(f"{spread(random, 0.1, 5)}*abs(s - {place})", (place,))
    side = 1 if low >= 0 else random.choice([-1, 1])
    return barrier(random, round(side * (0.6 + abs(place)), 3), side)


def core(random, dimensions):
    size, kind = spread(random, 1e-4, 1), random.integers(6 if dimensions > 1 else 4)
    if kind < 2:
        return barrier(random, size, -1)
    if kind == 2:
        return Shape(f"{spread(random, 0.02, 0.8) / size**2:.5g}*(({size}/s)^12 - 2*({size}/s)^6)", (size,))
    if kind == 3:
        depth = {1: size, 2: 0.3 / (1 - np.log(size)), 3: 1.0}[dimensions] * random.uniform(0.1, 1.1)
        return Shape(f"{-depth / size**2:.5g}*exp(-(s/{size})^2)", (size,))
    return Shape(f"{random.choice([-1, 1]) * spread(random, 0.1, 1.5)}*exp(-s/{spread(random, 0.1, 10)})/s")


def features(random, first, low, high, most):
    return sum((feature(random, low, high) for _ in range(random.integers(most + 1))), first)


def trap(random, line):
    walls = Shape("wall(abs(s) - 1.7)", (-1.7, 1.7) if line else (1.7,))
    return [Shape("0.5*s^2"), Shape("0.3*s^4"), Shape("2*abs(s)", (0,)), walls][random.integers(4)]


def on_a_line(random):
    return features(random, trap(random, True) + feature(random, -1.2, 1.2), -1.2, 1.2, 2)


def central(random, dimensions):
    first = core(random, dimensions) if random.random() < 0.7 else feature(random, 0.2, 1.5)
    return features(random, first, 0.2, 1.5, 1)


def single_on_a_line(random, fineness):
    v = on_a_line(random)
    return {"dimensions": 1, "potential": "v(x)"}, {"v": v}, {}, v.levels(fineness)[0]


def single_radial(random, fineness):
    dimensions, odd = int(random.integers(2, 4)), random.random() < 0.3
    v = trap(random, False) + central(random, dimensions)
    system = {"dimensions": dimensions, "potential": "v(r)"}
    return system, {"v": v}, {"x": "odd"} if odd else {}, v.radial_energy(fineness, 1, dimensions + 2 * odd)


def slanted_plane(random, fineness):
    v, w, angle = on_a_line(random), on_a_line(random), random.uniform(0, np.pi)
    c, s = float(np.cos(angle)), float(np.sin(angle))
    system = {"dimensions": 2, "potential": f"v({c}*x + {s}*y) + w({c}*y - {s}*x)"}
    return system, {"v": v, "w": w}, {}, v.levels(fineness)[0] + w.levels(fineness)[0]


def elliptical_plane(random, fineness):
    """A central feature in a trap that is not round, which does not separate."""
    v, stretch = central(random, 2), round(random.uniform(0.3, 1.5), 2)
    momenta, angles = np.arange(0, 14, 2), np.linspace(0, 2 * np.pi, 64, endpoint=False)
    harmonics = np.cos(np.outer(momenta, angles))
    harmonics /= np.linalg.norm(harmonics, axis=1, keepdims=True)
    along_y = harmonics * np.sin(angles) ** 2 @ harmonics.T

    def coupling(r):
        r = r[:, None, None]
        return (v(r) + r**2 / 2) * np.eye(7) + np.diag(momenta**2) / (2 * r**2) + stretch * r**2 * along_y

    round_trap = (v + Shape("0.5*s^2")).radial_energy(fineness, 1, 2)
    energy = exact.with_channels(coupling, v.edges(fineness, cells=1500), 1, 2, round_trap - 0.1)
    system = {"dimensions": 2, "potential": f"h(r) + {2 * stretch}*h(y) + v(r)"}
    return system, {"v": v, "h": Shape("0.5*s^2")}, {}, energy


def trapped_pair(random, fineness):
    dimensions, exchange = (
        int(random.integers(1, 4)),
        str(random.choice(["none", "symmetric", "antisymmetric"])),
    )
    v, other = central(random, dimensions), spread(random, 0.1, 10) if exchange == "none" else 1
    reduced = other / (1 + other)
    particles = [{"mass": 1}, {"mass": other}] if exchange == "none" else [{"count": 2, "exchange": exchange}]
    relative = v + Shape(f"{reduced / 2}*s^2")
    edges = exact.graded_edges(0, REACH / reduced**0.5, v.marks, 3000 * fineness, 1e-6)
    energy = exact.on_mesh(relative, edges, reduced, dimensions + 2 * (exchange == "antisymmetric"))[2]
    system = {
        "dimensions": dimensions,
        "particles": particles,
        "potential": f"h(r1) + {other}*h(r2) + v(r12)",
    }
    return system, {"v": v, "h": Shape("0.5*s^2")}, {}, energy + dimensions / 2


def pair_in_a_quartic_trap(random, fineness):
    """Its centre of mass does not separate."""
    v, odd = central(random, 1), random.random() < 0.4
    grid, kinetic = exact.sinc_grid(2.7, 22, mass=2)

    def coupling(r):
        held = 0.3 * ((grid + r[:, None] / 2) ** 4 + (grid - r[:, None] / 2) ** 4) + v(r)[:, None]
        return kinetic + held[:, :, None] * np.eye(22)

    floor = (v + Shape("0.0375*s^4")).radial_energy(fineness, 0.5, 1 + 2 * odd)
    energy = exact.with_channels(coupling, v.edges(fineness, cells=800), 0.5, 1 + 2 * odd, floor)
    particles = [{"count": 2, "exchange": "antisymmetric" if odd else "symmetric"}]
    system = {"dimensions": 1, "particles": particles, "external": "q(x)", "pair": "v(r)"}
    return system, {"v": v, "q": Shape("0.3*s^4")}, {}, energy


def fermions_on_a_line(random, fineness):
    """The second fills a level for which no weight was made."""
    v = trap(random, True) + feature(random, -1.2, 1.2)
    system = {"dimensions": 1, "particles": [{"count": 2, "exchange": "antisymmetric"}], "external": "v(x)"}
    return system, {"v": v}, {}, v.levels(fineness, 2).sum()


def uneven_ridge(random, fineness):
    """A feature whose height varies along it, so that it is no term in one coordinate."""
    v, tilt = bump(random, round(random.uniform(-1, 1), 3)), round(random.uniform(0.1, 0.5), 2)
    grid, kinetic = exact.sinc_grid(5.2, 26, mass=1)

    def coupling(x):
        held = (x[:, None] ** 2 + grid**2) / 2 + v(x)[:, None] * (1 + tilt * np.tanh(grid / 2))
        return kinetic + held[:, :, None] * np.eye(26)

    energy = exact.with_channels(coupling, v.edges(fineness, -REACH, 600), 1, 1, -10)
    system = {"dimensions": 2, "potential": "h(r) + v(x)*g(y)/g(0)"}
    return system, {"v": v, "h": Shape("0.5*s^2"), "g": Shape(f"1 + {tilt}*tanh(s/2)")}, {}, energy


KINDS = [
    *4 * [single_on_a_line],
    *4 * [single_radial],
    *2 * [slanted_plane],
    *2 * [elliptical_plane],
    *4 * [trapped_pair],
    *2 * [pair_in_a_quartic_trap],
    fermions_on_a_line,
    uneven_ridge,
]


def draw(series, number):
    kind = KINDS[number % len(KINDS)]
    # The grids are of second order. Finer ones than these lose more to rounding than they gain.
    coarse, middle = (kind(np.random.default_rng([series, number]), fineness)[-1] for fineness in (0.25, 0.5))
    system, shapes, parity, fine = kind(random := np.random.default_rng([series, number]), 1)
    energy, check = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
    mass, length = spread(random, 1e-2, 1e2), spread(random, 1e-2, 1e2)
    unit = 1 / (mass * length**2)
    particles = [group | {"mass": mass * group.get("mass", 1)} for group in system.get("particles", [{}])]
    functions = {}
    for name, shape in shapes.items():
        functions[f"{name}0"] = {"of": ["s"], "formula": shape.text}
        functions[name] = {"of": ["s"], "formula": f"unit * {name}0(s / length)"}
    config = {
        "system": system | {"particles": particles},
        "parameters": {"unit": unit, "length": length},
        "functions": functions,
        "state": {"parity": parity},
        "run": {"seed": number},
    }
    return Drawn(kind.__name__, config, float(energy * unit), float(abs(energy - check) * unit))
