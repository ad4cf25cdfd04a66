"""Fitted potentials, which are sound only near their wells."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mbda
from benchmarks.publish import CONFIGS
from mbda.config.batched import load_surface
from mbda.config.reader import read_settings
from mbda.problem import Problem
from tests import exact
from tests.helpers import CASES, assert_energy, command, long

WAVENUMBER = exact.WAVENUMBER


def line(potential, mass=1):
    return {"system": {"dimensions": 1, "particles": {"mass": mass}, "potential": potential}}


def pair(potential, mass=20_000):
    return {"system": {"particles": {"count": 2, "mass": mass}, "pair": potential}}


def run(config, target, **keys):
    return mbda.run(config, overrides={"run.target_error": target, "run.seed": 1, **keys}, force=True)


def holes(notes):
    return [own for own in notes if "has a hole" in own]


@pytest.mark.parametrize(
    ("name", "energy"), [("series_turnover", 1079.7816), ("damped_dispersion", -16.72017)]
)
def test_a_fitted_curve_gives_the_level_of_its_well(name, energy):
    result = run(CASES / f"{name}.toml", 1e-3 * WAVENUMBER)
    assert_energy(result, energy * WAVENUMBER, 1e-3 * WAVENUMBER, known_to=1e-4 * WAVENUMBER)
    assert len(holes(result.summary["notes"])) == 1


IONS = [{"mass": "Na", "charge": 1}, {"mass": "Cl", "charge": -1}]
TRIATOMIC = "0.27 * (r12 - 1.8)^2 + 0.27 * (r13 - 1.8)^2 + 0.07 * (angle(2, 1, 3) - 1.82)^2"
COUPLED = f"{TRIATOMIC} - 0.1 * (r12 - 1.8) * (r13 - 1.8) * (r12 + r13 - 3.6)"


@pytest.mark.parametrize(
    "config",
    [
        pair("400 * exp(-2 * r) - 60 / r^6"),
        {"system": {"particles": IONS, "pair": "60 * exp(-r / 0.6)"}},
        line("x^2 / 2 - 0.002 * x^4"),
        {"system": {"particles": [{"mass": 29000}, {"mass": 1837, "count": 2}], "potential": COUPLED}},
        CONFIGS / "water_dimer.toml",
    ],
    ids=["exp-6", "ions", "quartic", "force field", "charges outside a core"],
)
def test_a_hole_is_noted_unless_it_is_to_be_kept(config):
    found = mbda.check(config)
    assert len(holes(found.notes)) == 1 and found.warnings == []
    assert not holes(mbda.check(config, overrides={"system.holes": "keep"}).notes)


@pytest.mark.parametrize(
    "config",
    [
        line("5 * (x^2 - 9)^2 + 40 * x"),
        pair("0.2 * (1 - exp(2 - r))^2 + 0.01 * exp(-(r - 7)^2) - 1e-3 * exp(-(r - 11)^2)"),
        pair("-3 * exp(-r^2) + exp(-(r - 3)^2) - 0.01 * exp(-(r - 8)^2)"),
        {"system": {"potential": "-10 / r - exp(-(r - 30)^2)"}},
        {"system": pair("r^2 - 0.01 * r^3")["system"] | {"external": "r^4"}},
    ],
    ids=["lopsided", "chemisorbed", "Gaussian core", "caged ion", "held by a trap"],
)
def test_a_deep_well_that_may_be_meant_is_no_hole(config):
    assert not holes(mbda.check(config).notes)


def test_a_well_that_is_left_out_but_may_be_real_gets_a_warning():
    config = pair("-1 / r + 1.5 * exp(-((r - 5) / 1.5)^2) + 0.02 * (r - 9)^2 * step(r - 9)", mass=20)
    assert run(config, 1e-3).warning_kinds == ["hole"]
    assert run(config, 1e-3, **{"system.holes": "fill"}).warnings == []
    assert_energy(run(config, 1e-3, **{"system.holes": "keep"}), -4.999953, 1e-3, known_to=1e-6)


@pytest.mark.parametrize(
    ("config", "may_be_meant"),
    [
        (pair("(1 - 5 * exp(-r)) / r + 1e-5 * r^2", mass=10), True),
        (line("x^2 / 2 - 20000 * exp(-((x - 6) / 0.3)^2)"), True),
        (line("x^2 / 2 - 0.05 * x^3 + 0.0003 * x^4"), True),
        ({"system": {"particles": IONS, "pair": "60 * exp(-r / 0.6)"}}, False),
        (pair("400 * exp(-2 * r) - 60 / r^6"), False),
        (CONFIGS / "water_dimer.toml", False),
    ],
    ids=["Coulomb barrier", "narrow", "far", "ions", "exp-6", "charges outside a core"],
)
def test_which_holes_may_be_real_wells(config, may_be_meant):
    barriers = Problem(read_settings(config)).hamiltonian.basin.barriers
    assert barriers and any(own.may_be_meant for own in barriers) == may_be_meant


def test_a_low_barrier_gets_a_warning_that_covers_the_error():
    """Complex scaling puts the resonance at 0.484316."""
    result = run(line("x^2 / 2 - 0.1 * x^3"), 1e-6)
    doubt = float(result.warnings[0].split("by about ")[1].split()[0])
    assert result.warning_kinds == ["hole"] and abs(result.energy - 0.484316) < doubt < 1e-3


def test_a_hole_between_coordinates_leaves_the_well():
    def henon_heiles(x, y):
        return (x**2 + y**2) / 2 + 0.08 * (x**2 * y - y**3 / 3)

    config = {"system": {"dimensions": 2, "potential": "(x^2 + y^2) / 2 + 0.08 * (x^2 * y - y^3 / 3)"}}
    assert_energy(run(config, 1e-5), exact.on_grid(henon_heiles, [1, 1], 6, 30)[0][0], 1e-5, known_to=1e-8)


@pytest.mark.parametrize("has_start", [True, long(False)])
@pytest.mark.slow
def test_a_surface_that_turns_over_gives_the_level_of_its_well(has_start):
    def series(geometries):
        u = 1 - np.exp(
            -2.3 * (np.linalg.norm(geometries[:, 0] - geometries[:, 1], axis=1) * 0.52917721 - 1.128)
        )
        return (90000 * u**2 + 4000 * u**3 + 9000 * u**4 + 7000 * u**5) * WAVENUMBER

    system = {"particles": [{"mass": "12 amu"}, {"mass": "15.994915 amu"}], "potential": mbda.batched(series)}
    config = {"system": system, "run": {"start": [[0, 0, 0], [0, 0, 2.1]]} if has_start else {}}
    assert_energy(run(config, 0.1 * WAVENUMBER), 1079.7816 * WAVENUMBER, 0.1 * WAVENUMBER)


@pytest.mark.parametrize("seed", [1, *map(long, range(2, 9))])
def test_a_well_that_is_reached_by_tunnelling_is_no_hole(seed):
    keys = {"system.surface": load_surface(f"{CASES / 'tilted_well.py'}:energy"), "run.seed": seed}
    result = run(CASES / "tilted_well.toml", 0.2 * WAVENUMBER, **keys)
    assert_energy(result, 928.695 * WAVENUMBER, 0.2 * WAVENUMBER)


@pytest.mark.validation
def test_the_binding_energy_of_the_water_dimer():
    kcal, dimer = 1 / 627.50947, mbda.run(CONFIGS / "water_dimer.toml")
    assert_energy(dimer, 2 * exact.ENERGIES["water"] - 4.55 * kcal, 0.02 * kcal, known_to=0.02 * kcal)


@pytest.mark.slow
def test_a_potential_with_no_well_is_refused_once():
    with open("bad.toml", "w") as file:  # noqa: PTH123
        file.write('[system]\ndimensions = 1\npotential = "-x^2"\n[run]\ntime_step = 0.01')
    assert command("run", "bad.toml", status=1)[1].count("has no bottom") == 1


TERMS = st.builds(
    "{} * {}".format,
    st.sampled_from([1, -1, 0.02, -0.02, 50, -50]),
    st.sampled_from(
        [
            "x",
            "x^2",
            "x^3",
            "x^4",
            "r^2",
            "r^-1",
            "r^-6",
            "exp(x)",
            "exp(-r^2)",
            "log(r)",
            "cos(3 * x)",
            "sqrt(x)",
        ]
    ),
)


def ends_without_a_traceback(terms, dimensions, step):
    system = {"dimensions": dimensions, "potential": " + ".join(terms)}
    run = {"time_step": step, "walkers": 256, "max_seconds": 0.2, "seed": 1}
    try:
        result = mbda.run({"system": system, "run": run}, threads=1)
    except (mbda.InputError, mbda.RunError) as error:
        assert str(error)
    else:
        assert result.warnings or np.isfinite(result.energy)


DRAWN = st.tuples(st.lists(TERMS, min_size=1, max_size=3), st.integers(1, 3), st.sampled_from([None, 0.01]))


@pytest.mark.parametrize("count", [2, long(100)])
def test_no_formula_ends_in_a_traceback(count):
    @settings(max_examples=count)
    @example((["-x^4"], 1, 0.01))
    @given(DRAWN)
    def each(drawn):
        ends_without_a_traceback(*drawn)

    each()


@pytest.mark.validation
def test_a_lattice_with_no_trap_ends_in_no_traceback():
    ends_without_a_traceback(["cos(3 * x)"], 2, None)
