"""Shipped configs against exact values. Each run also writes its row in docs/validation.md."""

import math
from functools import cache

import pytest

from benchmarks.paper import PRINTED, exact_energy, simulated
from benchmarks.publish import publish_row, shipped
from mbda.report.numbers import with_error
from tests import exact
from tests.exact import ENERGIES, MEV
from tests.helpers import assert_agrees, assert_energy, timed

pytestmark = pytest.mark.validation

# The largest error allowed, for the configs whose time-step bias is measured too.
WITH_BIAS = {
    "ortho_helium": 1e-3,
    "ortho_helium_guided": 3e-5,
    "helium_1_1S": 1e-4,
    "helium_2_3P": 1e-4,
    "helium_2_1P": 1e-4,
    "helium_3_3D": 2e-4,
    "h2_singlet": 2e-4,
    "h2_triplet": 2e-4,
    "lithium": 1e-4,
}
OTHERS = {
    "ortho_helium_32": PRINTED["ortho_helium_32"][1],
    "anisotropic_fermions": PRINTED["anisotropic_fermions"][1],
    "hookes_atom": 1e-5,
    "quartic_fermions": 1e-5,
    "hydrogen_anion": 5e-5,
    "positronium_anion": 5e-5,
    "positronium_molecule": 1e-4,
    "mos2_exciton": 0.05 * MEV,
}
ROUNDED = {"helium_3_3D": 5e-7, "mos2_exciton": 5e-8, "quartic_fermions": 1e-6}  # of the known values
KNOWN = ENERGIES | {"quartic_fermions": exact.quartic_fermions(0.1)}


@cache
def run(name, *overrides):
    return timed(shipped(name), **dict(overrides))


def record(label, value, error, known, *results, bias="", unit=1):
    seconds = sum(result.seconds for result in results)
    publish_row("references", (label, with_error(value / unit, error / unit), known, bias, f"{seconds:.0f}"))


@pytest.mark.parametrize("name", WITH_BIAS)
def test_energy_and_time_step_bias(name):
    result = run(name)
    coarse = run(name, ("run.time_step", 3 * result.time_step), ("run.seed", 2))
    # Order 3/2 is below the true one, 2, and so overstates the bias.
    bias, bias_error = (
        value / (3**1.5 - 1)
        for value in (coarse.energy - result.energy, math.hypot(coarse.error, result.error))
    )
    known = f"{KNOWN[name]:.6f}" if name in KNOWN else "{:.4f} to {:.4f}".format(*exact.H2_TRIPLET)
    record(name, result.energy, result.error, known, result, bias=with_error(bias, bias_error))

    low, high = (KNOWN[name],) * 2 if name in KNOWN else exact.H2_TRIPLET
    assert_energy(result, min(max(result.energy, low), high), WITH_BIAS[name], ROUNDED.get(name, 0))
    assert abs(bias) < result.error + 2 * bias_error and bias_error < WITH_BIAS[name]
    assert abs(result.population_bias["correction"]) < WITH_BIAS[name]
    assert abs(result.population_bias["remaining"]) < result.error


@pytest.mark.parametrize("name", OTHERS)
def test_energy(name):
    result = run(name)
    if name not in PRINTED:  # those stand with the paper's figures
        record(name, result.energy, result.error, f"{KNOWN[name]:.6f}", result)
    assert_energy(result, KNOWN[name], OTHERS[name], ROUNDED.get(name, 0))


def test_the_fff_sector_survives_and_only_one_helium_class_does():
    assert run("anisotropic_fermions").sectors["fff"] > 20 * run("anisotropic_fermions").sector_errors["fff"]
    sectors = run("ortho_helium_32").sectors
    assert len(sectors) == 32 and sum(sectors[name] for name in run("ortho_helium").sectors) > 0.99


@pytest.mark.parametrize("case", [case for case in PRINTED if isinstance(case, tuple)], ids=str)
def test_tables_1_and_2(case):
    name, b, mirrors = case
    result = simulated(*case)
    assert_energy(result, exact_energy(name, b), PRINTED[case][1])
    if mirrors == "full":
        assert max(result.sectors.values()) == pytest.approx(
            exact.SYMMETRIC_SHARE[name] if b else 1, abs=1e-3
        )


def difference(upper, lower, multiple=1):
    return multiple * upper.energy - lower.energy, math.hypot(multiple * upper.error, lower.error)


@pytest.mark.parametrize(
    ("name", "excitons", "binding"), [("mos2_trion", 1, 33.8), ("mos2_biexciton", 2, 22.7)]
)
def test_binding_in_mos2(name, excitons, binding):
    exciton, result = run("mos2_exciton"), run(name)
    value, error = difference(exciton, result, excitons)
    record(f"{name}: binding (meV)", value, error, f"{binding} +- 1", exciton, result, unit=MEV)
    assert result.warnings == [] and error < 0.3 * MEV
    assert abs(value / MEV - binding) < 1 + 2 * error / MEV  # the published model differs by about 1 meV


def test_the_singlet_triplet_gap_of_a_dot():
    states = [
        run("quantum_dot", ("system.particles[0].exchange", x), ("run.seed", seed))
        for seed, x in enumerate(("symmetric", "antisymmetric"))
    ]
    known = [exact.elliptical_dot(0.067, 12.9, 4 * MEV, 6 * MEV, triplet) for triplet in (0, 1)]
    record(
        "quantum_dot: gap (meV)",
        *difference(*states[::-1]),
        f"{(known[1] - known[0]) / MEV:.4f}",
        *states,
        unit=MEV,
    )
    for result, energy in zip(states, known, strict=True):
        assert_energy(result, energy, 1e-4 * MEV, known_to=1e-5 * MEV)


def test_the_tunnelling_splitting():
    odd, even = run("tunnelling"), run("tunnelling", ("state.parity.x", "even"), ("run.seed", 2))
    known = exact.DOUBLE_WELL_ODD - exact.UNTILTED["double_well"]
    record("tunnelling: splitting", *difference(odd, even), f"{known:.6f}", odd, even)
    assert odd.warnings == even.warnings == []
    assert_agrees(*difference(odd, even), known, 2e-6, known_to=1e-8)


@pytest.mark.parametrize("name", exact.DOUBLE_WELL_MOMENTS)
def test_moments_of_the_double_well(name):
    result, known = run("double_well_observables"), exact.DOUBLE_WELL_MOMENTS[name]
    found = result.observables[name]
    record(f"double_well_observables: {name}", found["mean"], found["error"], known, result)
    assert result.warnings == []
    assert_agrees(found["mean"], found["error"], known, 1e-3)
