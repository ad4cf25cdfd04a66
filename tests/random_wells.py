"""Problems with several wells, shells or springs, drawn at random, with energies that owe nothing to mbda.

They are made and solved in reduced units, and a quarter are then given a random mass and length. A family
returns a system, the formulas of its functions, and its energy as a function of the grids' fineness. The
arguments of a formula are a, b and c for the axes, or s for a distance.
"""

import itertools
import re
from functools import partial

import numpy as np
from scipy.stats import special_ortho_group

from tests import exact_levels
from tests.exact_levels import ground, levels, line, round_levels, sums
from tests.random_problems import NUMPY, Drawn, spread

BINDING, TARGET = 0.3, 2e-4  # the least distance from a continuum; the error asked of mbda
FUNCTIONS = NUMPY | {"cos": np.cos, "sech": lambda u: 1 / np.cosh(u)}
SIGNS = {"antisymmetric": -1, "symmetric": 1, None: 0}


class Unbound(Exception):
    """The state is too near a continuum, so the problem is drawn again."""


def require_bound(energy, continuum):
    if energy > continuum - BINDING:
        raise Unbound


def function(text, names):
    return eval(f"lambda {', '.join(names)}: {text.replace('^', '**')}", dict(FUNCTIONS))


def uniform(random, low, high):
    return round(float(random.uniform(low, high)), 3)


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def spacing(fineness, mass):
    return 0.36 / fineness / mass**0.4


def axis(reach, fineness, mass=1, tail=8):
    return line(reach + tail * fineness / mass**0.5, spacing(fineness, mass), mass)


def called(name, coordinates, particle=""):
    return f"unit*{name}({', '.join(f'{letter}{particle}/length' for letter in coordinates)})"


# Wells


def profile(random, depth=None):
    """A well, to be formatted with a squared distance. The deeper ones tend to be the narrower."""
    width = spread(random, 0.9, 2.2)
    depth = round((depth or random.uniform(3, 7)) * random.uniform(0.85, 1.15) * (1 + 0.5 / width**2), 3)
    return f"-{depth}*" + pick(random, f"exp(-({{}})/{width}^2)", f"sech(sqrt({{}})/{width})^2")


def places(random, count, farthest=7.5):
    x = np.cumsum([random.uniform(2.5, farthest) for _ in range(count)])
    return np.round(x - (x[0] + x[-1]) / 2, 3)


def squared_distance(random, centre, turned):
    """From a centre, along axes that may be stretched and, in a plane, turned."""
    u = [f"({name} - {place})" if place else name for name, place in zip("ab", centre, strict=False)]
    if len(u) == 1:
        return f"{u[0]}^2"
    stretch = pick(random, 1, spread(random, 0.35, 1.3))
    if turned and stretch != 1:
        angle = random.uniform(0, np.pi)
        c, s = round(np.cos(angle), 4), round(np.sin(angle), 4)
        u = [f"({c}*{u[0]} + {s}*{u[1]})", f"({c}*{u[1]} - {s}*{u[0]})"]
    return f"{u[0]}^2 + {stretch}*{u[1]}^2"


def wells(random, axes, count, mirrored=False, scattered=False):
    """A formula in a, or in a and b, and how far its centres reach along each."""
    centres = np.zeros((count, axes))
    centres[:, 0] = places(random, count, pick(random, 4.5, 7.5, 24 / count))
    if scattered:
        angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.5, count)) / count + random.uniform(0, 7)
        radii = random.uniform(2.5, 6, count)
        centres = np.round(radii * [np.cos(angles), np.sin(angles)], 3).T
    if mirrored:
        centres[:, 0] = np.abs(centres[:, 0]) + 1.2 * scattered
        centres = centres[: (count + 1) // 2]
        centres[count // 2 :, 0] = 0
    depth, terms = random.uniform(3, 7), []
    alike = random.random() < 0.7
    for centre in centres:
        distance = squared_distance(random, centre, scattered and not (mirrored and centre[0] == 0))
        terms.append(profile(random, depth if alike else None).format(distance))
        if mirrored and centre[0]:
            terms.append(terms[-1].replace("(a - ", "(-a - "))
    return " ".join(terms), np.abs(centres).max(axis=0)


def quartic(random, squared="a^2"):
    radius, height = uniform(random, 1.8, 4.5), spread(random, 2, 14)
    tilt = pick(random, "", f" + {spread(random, 0.01, 0.4)}*a")
    return f"{height}*(({squared})/{radius}^2 - 1)^2{tilt}", radius


def ripple(random):
    """A trap with two to five minima."""
    while True:
        period, height, trap = uniform(random, 2.5, 5), spread(random, 1, 4), spread(random, 0.08, 0.5)
        phase = pick(random, 0, np.pi, uniform(random, 0, 6.28))
        text = f"{trap}*a^2 + {height}*cos({2 * np.pi / period:.4f}*a + {phase})"
        slopes = np.sign(np.diff(function(text, "a")(np.linspace(-40, 40, 2000))))
        if 2 <= (np.diff(slopes) > 0).sum() <= 5:
            return text, (12 / trap) ** 0.5


# One particle. Each gives the dimensions, a formula, and levels(fineness, mass, count) with their continuum.


def on_axes(text, reaches, continuum=0, tail=8):
    def solve(fineness, mass, count):
        axes = [axis(reach, fineness, mass, tail) for reach in reaches]
        return levels(function(text, "ab"[: len(axes)]), axes, count), continuum

    return len(reaches), text, solve


def about_an_axis(text, reaches, continuum=0, tail=8):
    """In space, where b becomes the distance from the x axis."""

    def solve(fineness, mass, count):
        along, across = (axis(reach, fineness, mass, tail) for reach in reaches)
        radial = across[0][-1], spacing(fineness, mass), mass
        return round_levels(function(text, "ab"), [along], *radial, 2, count), continuum

    return 3, text.replace("b^2", "(b^2 + c^2)"), solve


def wells_on_a_line(random):
    return on_axes(*wells(random, 1, random.integers(2, 6), random.random() < 0.3))


def square_wells(random):
    count, mirrored = random.integers(2, 5), random.random() < 0.25
    centres = 1.2 * places(random, count, 6)
    halves, depths = random.uniform(0.4, 1.4, count), random.uniform(3, 8, count)
    if mirrored:
        centres, halves, depths = centres - centres[::-1], halves + halves[::-1], depths + depths[::-1]
        centres, halves, depths = centres / 2, halves / 2, depths / 2
    centres, halves, depths = np.round([centres, halves, depths], 3)
    text = " ".join(f"-{d}*step({h} - abs(a - {x}))" for x, h, d in zip(centres, halves, depths, strict=True))

    def solve(fineness, mass, count):
        reach = centres[-1] + 16 * fineness
        ends = np.sort([-reach, reach, *(centres - halves), *(centres + halves)])
        return exact_levels.stepped_levels(function(text, "a"), ends, 0.01 / fineness, mass, count), 0

    return 1, text, solve


def wells_in_a_plane(random):
    return on_axes(*wells(random, 2, random.integers(2, 6), random.random() < 0.3, scattered=True))


def row_in_a_plane(random):
    return on_axes(*wells(random, 2, random.integers(2, 5), random.random() < 0.3))


def row_in_space(random):
    return about_an_axis(*wells(random, 2, random.integers(2, 5), random.random() < 0.3))


def separable(random, dimensions, text, reach, continuum, doubled):
    """Adds a trap or a well on each other axis, or two on one if `doubled`, and may turn the whole."""
    parts = [on_axes(text, [reach], continuum)]
    for i in range(dimensions - 1):
        trap = f"{spread(random, 0.2, 2.5)}*a^2", [0], np.inf
        across = pick(random, trap, trap, (profile(random).format("a^2"), [0]))
        parts.append(
            on_axes(*(wells(random, 1, 2) if i == 0 and doubled and random.random() < 0.3 else across))
        )
    names = "abc"[:dimensions]
    if dimensions > 1 and random.random() < 0.35:
        turn = special_ortho_group.rvs(dimensions, random_state=random)
        names = [f"({' + '.join(f'{t}*{n}' for t, n in zip(row, names, strict=True))})" for row in turn]

    def solve(fineness, mass, count):
        ladders, continua = zip(*(part[2](1.3 * fineness, mass, count) for part in parts), strict=True)
        lowest = np.array([ladder[0] for ladder in ladders])
        return sums(ladders, count), lowest.sum() + min(continua - lowest)

    terms = [re.sub(r"\ba\b", name, part[1]) for name, part in zip(names, parts, strict=True)]
    return dimensions, " + ".join(terms), solve


def separable_wells(random):
    count = random.integers(2, 6)
    text, (reach,) = wells(random, 1, count, random.random() < 0.3)
    return separable(random, pick(random, 2, 3, 3), text, reach, 0, count == 2)


def quartic_wells(random):
    return separable(random, pick(random, 1, 2, 3), *quartic(random), np.inf, True)


def rippled_trap(random):
    return separable(random, pick(random, 1, 1, 2, 3), *ripple(random), np.inf, False)


def shells(random):
    dimensions, centre, depth = pick(random, 2, 3), random.random() < 0.6, random.uniform(3, 7)
    radii = np.round(np.cumsum(random.uniform(3, 5.5, random.integers(2, 4) - centre)), 3)
    terms = [profile(random, depth * random.uniform(1, 1.6)).format("s^2")] if centre else []
    for radius in radii:
        # In s^2, so that there is no cusp at the origin.
        height, width = uniform(random, 0.8 * depth, 1.2 * depth), spread(random, 0.8, 1.6)
        terms.append(f"-{height}*exp(-((s^2 - {radius}^2)/{2 * radius * width:.3f})^2)")
    text = " ".join(terms)

    def solve(fineness, mass, count):
        radial = radii[-1] + 10 * fineness, spacing(1.5 * fineness, mass), mass
        return round_levels(function(text, "s"), [], *radial, dimensions, count), 0

    return dimensions, text, solve


def tilted_ring(random):
    """In space it is a tilted shell."""
    text, radius = quartic(random, "a^2 + b^2")
    text += "" if text.endswith("*a") else f" + {spread(random, 0.01, 0.4)}*a"
    return pick(random, on_axes, on_axes, about_an_axis)(text, [1.4 * radius] * 2, np.inf, 2.5)


# Families


def group(random, count, mass=1):
    exchange = {"exchange": pick(random, *3 * ["antisymmetric"], "symmetric")} if count > 1 else {}
    return {"count": count, "mass": mass} | exchange


def held(random, groups, coordinates):
    """The function v for every particle, as `external` or typed out."""
    count = sum(group["count"] for group in groups)
    if count > 2 or random.random() < 0.6:
        return {"external": called("v", coordinates)}
    return {"potential": " + ".join(called("v", coordinates, i) for i in ([""] if count == 1 else "12"))}


def independent(landscape, random):
    dimensions, text, solve = landscape(random)
    most = 4 if dimensions == 3 else 6
    groups = [group(random, min(pick(random, 1, 2, 2, 2, 3, 3, 3, 4, 4, 5, 6), most))]
    if random.random() < 0.25:
        masses = 1, pick(random, 1, spread(random, 0.5, 2.5))
        groups = [group(random, pick(random, 1, 2, 2, 3), mass) for mass in masses]

    def energy(fineness):
        total = 0
        for each in groups:
            fermions = each.get("exchange") == "antisymmetric"
            filled, continuum = solve(fineness, each["mass"], each["count"] if fermions else 1)
            require_bound(filled[-1], continuum)
            total += each["count"] * filled.mean()
        return total

    coordinates = "r" if landscape is shells else "xyz"[:dimensions]
    system = {"dimensions": dimensions, "particles": groups} | held(random, groups, coordinates)
    return system, {"v": ("s" if landscape is shells else "abc"[:dimensions], text)}, energy


def two_particles(random):
    exchange = pick(random, "antisymmetric", "antisymmetric", "symmetric", None)
    masses = 1, 1 if exchange else spread(random, 0.5, 2.5)
    like = [{"count": 2, "mass": 1, "exchange": exchange}]
    return like if exchange else [{"count": 1, "mass": mass} for mass in masses], masses, SIGNS[exchange]


def gaussian(random):
    return f"{pick(random, -1, 1) * spread(random, 0.5, 4)}*exp(-(s/{spread(random, 1, 3)})^2)"


def interaction(random):
    """A formula in s without a cusp, and its limit far away."""
    coulomb = f"{pick(random, -1, 1, 1) * spread(random, 0.5, 3)}/sqrt(s^2 + {uniform(random, 0.8, 2)})"
    stretch = f"(sqrt(s^2 + 1) - {uniform(random, 1.5, 4)})"
    decay = f"exp(-{uniform(random, 0.4, 0.8)}*{stretch})"
    return pick(
        random,
        *2 * [(coulomb, 0), (gaussian(random), 0)],
        (f"{spread(random, 1, 5)}*({decay}^2 - 2*{decay})", 0),
        (f"{spread(random, 0.03, 0.6)}*{pick(random, 's', stretch)}^2", np.inf),
    )


def lowest_on_a_line(v, w, far, reach, masses, sign, fineness):
    """The energy of a pair, and the continuum in which one or both have left the wells."""
    axes = [axis(reach, fineness, mass) for mass in masses]
    alone = min(levels(v, [each], 1)[0] for each in axes)
    together = levels(w, [axis(20, 1, 1 / sum(1 / mass for mass in masses))], 2)[int(sign < 0)]
    return ground(lambda a, b: v(a) + v(b) + w(a - b), axes, sign), min(alone + far, together)


def pair_on_a_line(random):
    groups, masses, sign = two_particles(random)
    text, (reach,) = wells(random, 1, random.integers(2, 5), random.random() < 0.3)
    pair, far = interaction(random)
    v, w = function(text, "a"), function(pair, "s")

    def energy(fineness):
        lowest, continuum = lowest_on_a_line(v, w, far, reach, masses, sign, fineness)
        require_bound(lowest, continuum)
        return lowest

    system = {"dimensions": 1, "particles": groups, "pair": called("w", "r")} | held(random, groups, "x")
    return system, {"v": ("a", text), "w": ("s", pair)}, energy


def pair_in_a_channel(random):
    """Wells along x and a trap along y. The centre's y separates, and with a spring the relative y too."""
    exchange = pick(random, "antisymmetric", "antisymmetric", "symmetric")
    groups, sign = [{"count": 2, "mass": 1, "exchange": exchange}], SIGNS[exchange]
    spring, k, omega = random.random() < 0.5, spread(random, 0.03, 0.6), uniform(random, 0.8, 2)
    text, (reach,) = wells(random, 1, random.integers(2, 4) if spring else 2, random.random() < 0.3)
    pair = f"{k}*s^2" if spring else gaussian(random)
    v, w = function(text, "a"), function(pair, "s")

    def tied(fineness):
        across = np.sqrt(omega**2 + 4 * k)
        (same, continuum), (other, beyond) = (
            lowest_on_a_line(v, w, np.inf, reach, (1, 1), each, fineness) for each in (sign, -sign)
        )
        lowest = min(same, other + across)
        require_bound(lowest, min(continuum, beyond + across))
        return lowest + (omega + across) / 2

    def relative(x, y):
        return w(np.hypot(x, y)) + (omega * y) ** 2 / 4

    def colliding(fineness):
        x = axis(reach, fineness, tail=6)
        y = line(6 * fineness**0.5 / omega**0.5, 1.6 * spacing(fineness, 1), 0.5)
        lowest = ground(lambda a, b, c: v(a) + v(b) + relative(a - b, c), [x, x, y], sign)
        # The free pair's lowest state of either symmetry lies no higher than its continuum.
        require_bound(lowest, min(levels(v, [x], 1)[0] + omega / 2, ground(relative, [axis(8, 1, 0.5), y])))
        return lowest + omega / 2

    system = {"dimensions": 2, "particles": groups, "pair": called("w", "r")} | held(random, groups, "xy")
    formulas = {"v": ("ab", f"{text} + ({omega}*b)^2/2"), "w": ("s", pair)}
    return system, formulas, tied if spring else colliding


def springs(random):
    dimensions = pick(random, 1, 2, 3)
    counts = pick(
        random, (1, 1), (1, 1, 1), (2, 1), (2, 1), (3, 1), (2, 2), (3, 2), (2, 1, 1), (3, 1, 1), (2, 2, 1)
    )
    groups = [
        group(random, count, spread(random, 0.15, 6) if i else 1) | {"name": "ABC"[i]}
        for i, count in enumerate(counts)
    ]
    system, formulas = {"dimensions": dimensions, "particles": groups, "pair": []}, {}
    stiffness, traps = np.zeros((len(counts),) * 2), np.zeros((len(counts), dimensions))
    for i, j in itertools.combinations_with_replacement(range(len(counts)), 2):
        # Neighbours in the list are always tied, so that the whole holds together.
        if j == i + 1 or ((i != j or counts[i] > 1) and random.random() < 0.4):
            stiffness[i, j] = stiffness[j, i] = spread(random, 0.2, 3)
            formulas[f"w{i}{j}"] = "s", f"{stiffness[i, j]}*s^2/2"
            system["pair"].append({"between": ["ABC"[i], "ABC"[j]], "potential": called(f"w{i}{j}", "r")})
    for i in pick(random, [], [], range(len(counts)), [random.integers(len(counts))]):
        traps[i] = [spread(random, 0.2, 3) for _ in range(pick(random, 1, dimensions))]
        names = "abc"[:dimensions]
        formulas[f"v{i}"] = names, " + ".join(f"{k}*{n}^2/2" for k, n in zip(traps[i], names, strict=True))
        trap = {"on": "ABC"[i], "potential": called(f"v{i}", "xyz"[:dimensions])}
        system.setdefault("external", []).append(trap)
    return system, formulas, lambda _: exact_levels.normal_modes(groups, stiffness, traps)


LANDSCAPES = [
    *2 * [wells_on_a_line],
    square_wells,
    *2 * [wells_in_a_plane],
    row_in_a_plane,
    row_in_space,
    separable_wells,
    quartic_wells,
    rippled_trap,
    shells,
    tilted_ring,
]
FAMILIES = [
    *((kind.__name__, partial(independent, kind)) for kind in LANDSCAPES),
    *((kind.__name__, kind) for kind in [*4 * [pair_on_a_line], pair_in_a_channel, *3 * [springs]]),
]


def converged(energy):
    """The energy on the first grid that agrees with the one before it, and their difference."""
    coarse = energy(0.85)
    for fineness in (1, 1.2, 1.45, 1.75):
        fine = energy(fineness)
        if (error := abs(fine - coarse)) < 1e-6:
            break
        coarse = fine
    return fine, max(error, 1e-9)


def unit_of(drawn):
    return drawn.config["parameters"]["unit"]


def draw(series, number):
    (kind, family), random = FAMILIES[number % len(FAMILIES)], np.random.default_rng([series, number])
    scaled = random.random() < 0.25
    mass, length = (spread(random, 1e-2, 1e2), spread(random, 1e-2, 1e2)) if scaled else (1, 1)
    unit = 1 / (mass * length**2)
    while True:
        system, formulas, solve = family(random)
        try:
            energy, error = converged(solve)
            break
        except Unbound:
            continue
    config = {
        "system": system
        | {"particles": [each | {"mass": mass * each["mass"]} for each in system["particles"]]},
        "parameters": {"unit": unit, "length": length},
        "functions": {name: {"of": list(names), "formula": text} for name, (names, text) in formulas.items()},
        "run": {"seed": number, "target_error": TARGET * unit},
    }
    return Drawn(kind, config, float(energy * unit), float(error * unit))
