"""Runs that cannot be trusted must say so, in the summary and in the file."""

from pathlib import Path

import numpy as np
import pytest

import mbda
from benchmarks.publish import shipped
from mbda.diagnosis.stops import sign_decayed
from mbda.dmc.population import Population
from mbda.dmc.simulation import Simulation
from mbda.dmc.walk import Walk
from tests import exact
from tests.helpers import CASES, OSCILLATOR, assert_energy, electrons, problem_of, simulate

ANION_TRIPLET = {"particles": electrons(), "nuclei": {"charge": 1}}
EVEN = {"parity": dict.fromkeys("xyz", "even")}
SIGNED = {"dimensions": 1, "potential": "x^2/2 + 2*sin(4*x)"}


def outcome(system, run=None, **sections):
    Path("out.h5").unlink(missing_ok=True)
    try:
        result = simulate(system, {"walkers": 2048} | (run or {}), output={"file": "out.h5"}, **sections)
    except mbda.RunError as error:
        result = error.result
        assert result.status == "failed" and result.energy is None
    assert mbda.load("out.h5").warnings == result.warnings
    assert "WARNING" in result.report()
    return result


@pytest.mark.parametrize(
    ("system", "run", "sections", "kind"),
    [
        (OSCILLATOR | {"potential": "-x^2"}, {}, {}, "no_bottom"),
        (OSCILLATOR | {"potential": "x^2/2 - 1e-4*x^4", "holes": "keep"}, {}, {}, "no_bottom"),
        ({"potential": "-1/r"}, {"duration": 20}, {"method": {"action": "trotter"}}, "singularity"),
        (
            {"particles": {"charge": -1}, "nuclei": {"charge": 1}},
            {},
            {"method": {"action": "trotter"}},
            "singularity",
        ),
        pytest.param(
            ANION_TRIPLET, {"duration": None}, {"state": EVEN}, "unbound", marks=pytest.mark.validation
        ),
        (ANION_TRIPLET, {"equilibration": 100, "duration": 300}, {"state": EVEN}, "spreading"),
        (ANION_TRIPLET, {"equilibration": 200}, {"trial": {"psi": "exp(-r1 - 0.3*r2)"}}, "tail"),
        ({"potential": "exp(-r^2)"}, {}, {}, "unbound"),
        (OSCILLATOR, {"time_step": 0.3, "duration": 5000}, {"trial": {"psi": "exp(-0.4*x^2)"}}, "time_step"),
        (
            {"particles": [{"count": 2, "charge": 1, "mass": 30}, {"charge": -1}]},
            {"start": [[0, 0, 0], [500, 0, 0], [0, 0, 0]], "equilibration": 50},
            {},
            "spreading",
        ),
        (OSCILLATOR, {"time_step": 1.0}, {}, "time_step"),
        ({"particles": {"charge": -1}, "nuclei": {"charge": 2}}, {"time_step": 0.5}, {}, "time_step"),
        (OSCILLATOR, {"duration": 2}, {}, "too_short"),
        (OSCILLATOR, {"equilibration": 1e6, "max_seconds": 0.2}, {}, "not_equilibrated"),
        (
            shipped("ortho_helium")["system"],
            {"walkers": 20, "equilibration": 50, "duration": 1000},
            {"state": EVEN},
            "population",
        ),
        (
            shipped("ortho_helium")["system"],
            {"equilibration": 30, "steps_per_leg": 400},
            {"state": EVEN},
            "collapse",
        ),
        (SIGNED, {}, {"method": {"mirrors": "full", "scheme": "switching"}}, "sign"),
        (
            OSCILLATOR,
            {"projection_time": 0.5, "steps_per_leg": 3},
            {"observables": {"x2": "x^2"}},
            "projection",
        ),
        (OSCILLATOR, {}, {"observables": {"root": "sqrt(x)"}}, "observable"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_untrustworthy_run_is_flagged(system, run, sections, kind):
    assert kind in outcome(system, run, **sections).warning_kinds


@pytest.mark.parametrize(
    ("potential", "message"),
    [("x^2/2 + sqrt(x + 2.5)", "NaN at x = -2."), ("x^2/2 - exp(1000*step(x - 2))", "infinite at x = 2.")],
)
def test_an_undefined_potential_fails_and_says_where(potential, message):
    result = outcome(OSCILLATOR | {"potential": potential})
    assert result.status == "failed" and f"system.potential is {message}"[:-2] in result.warnings[0]


def test_a_rare_undefined_point_keeps_the_last_good_state():
    result = outcome(OSCILLATOR | {"potential": "x^2/2 - 0.01*log(8 - x)"}, {"duration": 1e5})
    assert "NaN at x = 8." in result.warnings[0]
    assert len(result.series["energy"]) > 0


def test_a_potential_that_is_undefined_on_every_point_or_its_image_is_refused():
    with pytest.raises(mbda.InputError, match="system.potential: is undefined at x = -"):
        mbda.run(CASES / "undefined_everywhere.toml")
    with pytest.raises(mbda.InputError, match="system.potential: is undefined"):
        simulate(OSCILLATOR | {"potential": "log(-1 - x^2)"})


def test_no_remedy_is_already_in_use():
    def remedy(trial=None, **method):
        problem = problem_of(shipped("h2_triplet") | {"method": method, "trial": trial or {}})
        return sign_decayed(
            Simulation(Population(Walk(problem, problem.candidate_classes), 256, 1, 1), None)
        ).remedy

    poor, best = remedy(mirrors="full", scheme="switching"), remedy()
    assert '"auto"' in poor and '"auto"' not in remedy({"psi": "auto"})
    assert "averaged" in poor and "averaged" not in best and "mirrors" not in poor + best


@pytest.mark.parametrize(
    ("potential", "run", "cause"),
    [("x^2 - 1/x^2", {}, "no lowest state"), ("wall(abs(x) - 1)", {"start": 50}, "Move run.start")],
)
def test_a_collapse_names_its_true_cause(potential, run, cause):
    message = " ".join(outcome(OSCILLATOR | {"potential": potential}, run).warnings[:2])
    assert cause in message and "time_step" not in message


def test_the_helium_dimer_is_not_warned_of():
    """On the curve HFD-B3 the atoms keep some 100 bohr apart, and their cores are 5 wide."""
    core = "1.86924404e5*exp(-10.5717543*s - 2.07758779*s^2)"
    tail = "exp(-max(1.438/s - 1, 0)^2)*(1.35186623/s^6 + 0.41495143/s^8 + 0.17151143/s^10)"
    curve = eval(f"lambda s: {core} - {tail}".replace("^", "**"), {"exp": np.exp, "max": np.maximum})
    depth, length, mass, target = 10.956 * exact.KELVIN, 5.60927, 7296.3, 2e-5 * exact.KELVIN
    config = {
        "system": {
            "particles": {"count": 2, "mass": mass, "exchange": "symmetric"},
            "pair": f"{depth}*curve(r/{length})",
        },
        "functions": {"curve": {"of": "s", "formula": f"{core} - {tail}"}},
        "run": {"seed": 1, "target_error": target},
    }
    known = exact.radial(lambda r: depth * curve(r / length), mass / 2, 3, 900)
    assert_energy(mbda.run(config, threads=1), known, target, known_to=target / 2)


@pytest.mark.parametrize("outer", [0.048, 0.041])
def test_a_diatomic_double_well_is_not_warned_of(outer):
    def curve(r):
        return 0.5 * np.exp(-3 * r) - 0.05 * np.exp(-2 * (r - 2) ** 2) - outer * np.exp(-((r - 5) ** 2))

    pair = f"0.5*exp(-3*r) - 0.05*exp(-2*(r - 2)^2) - {outer}*exp(-(r - 5)^2)"
    system = {"particles": [{"mass": 1000}, {"mass": 2000}], "pair": pair}
    result = mbda.run({"system": system, "run": {"seed": 1, "target_error": 1e-6}}, threads=1)
    assert_energy(result, exact.radial(curve, 2000 / 3, 3, 10), 1e-6, known_to=1e-7)
