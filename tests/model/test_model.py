import numpy as np
import pytest
from scipy import integrate

from benchmarks.publish import shipped
from mbda.action.core import calibrated_core
from mbda.diagnosis.setup import setup_cautions
from mbda.model.frame import previous
from mbda.model.interaction import Interaction
from tests.helpers import electrons, problem_of


@pytest.mark.parametrize(("step", "kappa"), [(0.01, 0.5988), (0.04, 0.5303), (0.16, 0.4501)])
@pytest.mark.parametrize(("charge", "mass"), [(1, 1), (3, 0.5)])
def test_the_coulomb_core_matches_an_independent_radial_calibration(step, kappa, charge, mass):
    core = calibrated_core(Interaction(None), -charge, mass, 3, step / (mass * charge**2))
    assert core.radius * mass * charge == pytest.approx(kappa * step**0.75, rel=2e-3)


def test_the_potential_adds_charges_nuclei_and_the_formula():
    nuclei = [{"charge": 2, "position": [0, 1]}, {"charge": 3, "position": [2, -1]}]
    system = {"dimensions": 2, "particles": electrons("symmetric"), "nuclei": nuclei, "dielectric": 2}
    problem = problem_of({"system": system | {"potential": "x1*y1 + x2*y2 + r12"}})
    a, b, distance = np.array([0.3, -0.4]), np.array([1.1, 0.6]), np.linalg.norm
    charges = (
        1 / distance(a - b)
        + 6 / 8**0.5
        - sum(n["charge"] / distance(p - n["position"]) for n in nuclei for p in (a, b))
    )
    point = problem.frame.from_cartesian @ np.concatenate([a, b])[:, None]
    assert problem.hamiltonian.exact(point) == pytest.approx(
        charges / 2 + a.prod() + b.prod() + distance(a - b)
    )


def test_the_semiclassical_action_is_the_average_along_the_step():
    problem = problem_of(
        shipped("ortho_helium"), method__action="semiclassical", system__potential="r1^4 + r2^4"
    )
    before, after = np.random.default_rng(1).normal(size=(2, 6, 1))
    along = problem.action.potential.with_values(
        dict(zip(map(previous, problem.frame.names), before, strict=True))
    )
    expected = integrate.quad(lambda t: problem.hamiltonian.exact(before + t * (after - before))[0], 0, 1)[0]
    assert along(after) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("dimensions", "potential", "kinds"),
    [
        (1, "x^3", ["no_bottom"]),
        (1, "x^2 - 0.001*x^4", ["no_bottom"]),
        (3, "x^2 + y^2 + 0.01*z", ["no_bottom"]),
        (3, "-1/sqrt(x^2 + 4*y^2 + z^2)", ["singularity"]),
        (3, "r^2 - 0.2/r^2", ["singularity"]),
        (3, "r^2 - 1e-3/r^3", ["singularity"]),
        (1, "-1/abs(x - 2)", ["singularity"]),
        (3, "r^2 - 0.1/r^2", []),
        (1, "wall(-x) - 1/x", []),
        (3, "-1/r", []),
        (3, "-exp(-r)/r", []),
        (2, "r^2 - 0.1/sqrt((x - 1)^2 + y^2)", []),
        (1, "x^2 - 1e7*exp(-((x - 0.3)/1e-5)^2)", []),
        (2, "r^2 - 1e6*exp(-(x^2 + 3*y^2)/1e-4)", []),
        (2, "r^2 + 1/sqrt(x^2 + 3*y^2)", []),
        (2, "r^2 + 1e4*exp(-((x - y^2/5)/1e-3)^2)", ["unresolved"]),
        (2, "r^2 + wall(1e-6 - (x - 0.5)^2 - 3*y^2)", ["unresolved"]),
        (3, "-1/sqrt(r^2 + 0.0001)", []),
        (3, "1/r + r^2", []),
        (2, "log(r)", []),
        (1, "x^4 - 200*x^2", []),
        (1, "(x - 2000)^2 - 4e6", []),
        (1, "-5000*exp(-100*(x - 3)^2)", []),
    ],
)
def test_only_faulty_potentials_are_flagged(dimensions, potential, kinds):
    problem = problem_of({"system": {"dimensions": dimensions, "potential": potential, "holes": "keep"}})
    assert [caution.kind for caution in setup_cautions(problem)] == kinds


@pytest.mark.parametrize(
    ("mass", "frequency", "centre"), [(1, 1, 0), (1836, 0.01, 30), (0.05, 1e-4, 0), (1, 300, -2)]
)
def test_defaults_follow_the_scales_of_the_system(mass, frequency, centre):
    potential = f"{mass * frequency**2 / 2} * (x - {centre})^2"
    problem = problem_of({"system": {"dimensions": 1, "particles": {"mass": mass}, "potential": potential}})
    cloud, width = problem.survey.scales.cloud(4000, np.random.default_rng(1)), (mass * frequency) ** -0.5
    assert 0.015 < problem.time_step * frequency < 0.07
    assert (cloud.mean() - centre) / width == pytest.approx(0, abs=0.3)
    assert cloud.std() / width == pytest.approx(1, abs=0.3)
