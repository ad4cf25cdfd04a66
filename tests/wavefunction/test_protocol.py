"""One check against finite differences, for every kind of wave function."""

from functools import cache

import numpy as np
import pytest

from benchmarks.publish import shipped
from mbda.parallel.control import Control, Stop
from mbda.vmc.building import Builder
from mbda.vmc.first_guesses import first_guesses
from mbda.wavefunction.algebra import Formula, Sum, Symmetrised, symmetrised
from mbda.wavefunction.automatic import AutomaticTrial
from mbda.wavefunction.protocol import Parameter
from tests.helpers import electrons, fermions, problem_of

LOPSIDED = {"dimensions": 2, "particles": electrons(), "external": "x^2 + y^2/2 + x*y/3 + x^3*exp(-r^2)"}
DOUBLE_DOT = LOPSIDED | {"external": "(x^2 - 9)^2/10 + x/5 + y^2"}
TRIO = {"dimensions": 2, "particles": [fermions(3)], "external": "r^2/2"}


def typed(system=LOPSIDED, psi="(x1 - x2 + c*(y1 - y2)) * exp(-a*(r1^2 + r2^2) + r12/(2 + b*r12))"):
    trial = {"psi": psi, "parameters": {"a": 0.6, "b": 0.8, "c": 0.3}}
    problem = problem_of({"system": system, "trial": trial})
    return problem, problem.trial_for(problem.candidate_classes[0])


def slater_jastrow(config):
    problem, random = problem_of(config, trial__psi="auto"), np.random.default_rng(1)
    guess = first_guesses(problem, problem.candidate_classes[:1], random)[0][0]
    form = guess.form.at_level(1)
    values = {name: form.values[name] + 0.1 * random.normal() for name in form.parameters}
    return problem, form.with_values(values | guess.values)


def summed():
    problem, psi = slater_jastrow({"system": LOPSIDED})
    other = Formula(
        psi.frame, psi.frame.formula("x1*exp(-k*r1^2 - r2^2)", ["k"], ""), {"k": 0.7}, {"k": Parameter()}
    )
    return problem, Sum([psi, other])


def mirrored():
    problem, psi = summed()
    part = symmetrised(psi, [(psi.frame.reversal(0), -1)], problem.survey.probes)
    assert isinstance(part, Symmetrised)
    return problem, part


def antisymmetrised():
    problem, psi = typed(TRIO, "x1 * y2 * exp(-a*r1^2 - b*r2^2 - c*r3^2)")
    assert isinstance(psi, Symmetrised)
    return problem, psi


def stored():
    problem = problem_of(shipped("mexican_hat"), trial__psi="auto", run__target_error=1)
    psi = Builder(problem, [0], 1, Control(1, Stop())).contenders()[0].trial
    return problem, AutomaticTrial.restored(psi.stored(), problem.frame)


KINDS = {
    "typed": typed,
    "Slater-Jastrow": lambda: slater_jastrow(shipped("lithium")),
    "with splines": lambda: slater_jastrow(shipped("mos2_trion")),
    "in several wells": lambda: slater_jastrow({"system": DOUBLE_DOT}),
    "with triplets": lambda: slater_jastrow(shipped("helium_trimer")),
    "sum": summed,
    "symmetrised": mirrored,
    "antisymmetrised": antisymmetrised,
    "automatic, as stored": stored,
}


@cache
def example(kind):
    problem, psi = KINDS[kind]()
    scales = problem.survey.scales
    return psi, scales.cloud(40, np.random.default_rng(2)), 1e-4 * scales.widths[:, 0].min()


def assert_close(found, expected, tolerance):
    """At nine points in ten, since a difference may straddle the knot of a spline."""
    assert np.quantile(np.abs(found - expected), 0.9) < tolerance * np.abs(expected).max()


def unscaled(psi, expression, points):
    """A formula that leaves out the factor exp(U), with that put back."""
    field = psi.field
    return field.with_expression(expression)(points) * np.exp(field.with_expression(psi.exponent)(points))


@pytest.mark.parametrize("kind", KINDS)
def test_its_derivatives_in_the_coordinates_are_those_of_its_values(kind):
    psi, points, h = example(kind)
    nudges = h * np.eye(psi.frame.size)[:, :, None]
    ahead, behind = (np.array([psi(points + sign * nudge) for nudge in nudges]) for sign in (1, -1))
    assert_close(psi.gradient(points), (ahead - behind) / (2 * h), 1e-6)
    kinetic = -0.5 / psi.frame.masses @ (ahead + behind - 2 * psi(points)) / h**2
    assert_close(unscaled(psi, psi.kinetic(), points), kinetic, 1e-4)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "stored" not in kind])
def test_its_derivatives_in_the_parameters_are_those_of_its_values(kind):
    psi, points, _ = example(kind)
    slopes = list(zip(psi.parameters.items(), psi.parameter_slopes(), strict=True))
    assert len(slopes) >= 3
    for (name, parameter), slope in slopes[:: 1 + len(slopes) // 8] + slopes[-1:]:
        ahead, behind = (psi.with_values({name: psi.values[name] + h})(points) for h in (1e-6, -1e-6))
        found = unscaled(psi, slope * psi.factor if parameter.in_exponent else slope, points)
        assert_close(found, (ahead - behind) / 2e-6, 1e-5)


def test_new_values_leave_the_original_alone():
    psi, points, _ = example("typed")
    before = psi(points)
    assert not np.allclose(psi.with_values({"a": 1.0})(points), before)
    np.testing.assert_array_equal(psi(points), before)
