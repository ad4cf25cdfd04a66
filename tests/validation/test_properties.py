"""Properties from the bare Hamiltonian, against published values, theorems and grids."""

import math
import os
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import mbda
from benchmarks.publish import publish, publish_row
from mbda.report.numbers import with_error
from tests import random_properties
from tests.helpers import (
    PLANAR_PAIR,
    assert_agrees,
    atom,
    electrons,
    fermions,
    hydrogen_molecule,
    in_a_field,
    timed,
)
from tests.validation.test_spectra import row_of

pytestmark = pytest.mark.validation

SINGLET = electrons("symmetric")
PS2 = {"system": {"particles": SINGLET + electrons("symmetric", charge=1)}}
PSH = {"system": {"particles": [*SINGLET, {"charge": 1}], "nuclei": [{"charge": 1}]}}

# The config, and for each property its known value, the relative target, and how well it is known.
CASES = {
    "Planar pair": (PLANAR_PAIR, {"1/r12": (4, 3e-4, 0), "delta(r12)": (8 / math.pi, 1e-3, 0)}),
    "He": (
        atom(2),
        {
            "delta(r1)": (1.8104293185, 5e-4, 0),
            "delta(r12)": (0.1063453706, 2e-3, 0),
            "kinetic": (2.903724377, 1e-4, 0),
        },
    ),
    "Ps2": (PS2, {"delta(r13)": (0.0221151, 3e-3, 1e-7)}),
    "PsH": (PSH, {"delta(r13)": (0.02446, 3e-3, 1e-5)}),
    "He in a field": (in_a_field(atom(2)), {"curvature": (-1.383192174, 1e-3, 0)}),
    "Li in a field": (in_a_field(atom(3)), {"curvature": (-164.11, 1e-2, 0.03)}),
}


def to_targets(config, targets):
    result = timed(config | {"run": {"observable_errors": targets, "seed": 1, "max_seconds": 600}})
    return result, f"{result.seconds:.0f}"


def digits(entry):
    return with_error(entry["mean"], entry["error"])


@pytest.mark.parametrize("label", CASES)
def test_published_values(label):
    config, known = CASES[label]
    names = {text: text.replace("/", " over ") for text in known}
    observables = {names[text]: text for text in known if text != "curvature"}
    targets = {names[text]: abs(value) * share for text, (value, share, _) in known.items()}
    result, seconds = to_targets(config | {"observables": observables}, targets)
    found = result.observables | result.derivatives
    for text, (value, _, _) in known.items():
        publish_row("properties", (f"{label}: {text}", digits(found[names[text]]), f"{value:.7g}", seconds))
    assert result.warnings == []
    for text, (value, _, known_to) in known.items():
        assert_agrees(
            found[names[text]]["mean"], found[names[text]]["error"], value, targets[names[text]], known_to
        )


# The exact curve, by the distance in tenths of a bohr (Kolos and Wolniewicz; Sims and Hagstrom).
H2_CURVE = {
    **{7: -0.9220275, 8: -1.0200567, 9: -1.0836432, 10: -1.1245397, 11: -1.1500574, 12: -1.1649352},
    **{13: -1.1723471, 14: -1.1744757, 15: -1.1728551, 16: -1.1685834, 17: -1.1624587, 18: -1.1550687},
    **{20: -1.1381330, 22: -1.1201321, 24: -1.1024226, 26: -1.0857912},
}


def exact_force(distance):
    """From a polynomial through the nearest points of the curve, less the nuclei's repulsion."""
    places = np.array(sorted(H2_CURVE, key=lambda own: abs(own - 10 * distance))[:7])
    electronic = [H2_CURVE[own] - 10 / own for own in places]
    return distance**-2 - np.polyfit(places / 10 - distance, electronic, 6)[-2]


@pytest.mark.parametrize("distance", [1.0, 1.4, 2.0])
def test_the_force_in_the_hydrogen_molecule_is_the_slope_of_a_scan(distance):
    """The scan has no perturbation in it, and takes the other of the two walks. The curve is sharper."""
    result, seconds = to_targets(hydrogen_molecule(distance) | {"output": {"forces": True}}, {"forces": 1e-4})
    step, stencil = 0.1 * distance, np.array([1, -8, 8, -1]) / 12
    places = [distance + n * step for n in (-2, -1, 1, 2)]
    scan = mbda.scan(
        hydrogen_molecule(distance) | {"run": {"target_error": 5e-5, "seed": 1}}, "parameters.R", places
    )
    nuclear = (
        stencil @ (1 / np.array(places)) / step + distance**-2
    )  # what the stencil makes wrongly of 1 / R
    slope, noise = stencil @ scan.energies / step - nuclear, np.linalg.norm(stencil * scan.errors) / step
    force, error = result.forces["mean"][1][2], result.forces["error"][1][2]
    publish_row(
        "properties",
        (
            f"H2, R = {distance}: force",
            with_error(force, error),
            f"{exact_force(distance):.5f}; {with_error(-slope, noise)} by a scan",
            seconds,
        ),
    )
    assert result.warnings == scan.warnings == [] and error <= 1e-4
    assert_agrees(force, math.hypot(error, noise), -slope, 6e-4)
    assert_agrees(force, error, exact_force(distance), 1e-4, known_to=5e-6)


def test_the_six_electron_dot_obeys_the_virial_theorem():
    """With Coulomb forces in a parabola, E + <T> is three times the trap's energy."""
    system = {"dimensions": 2, "particles": [fermions(3, charge=-1)] * 2, "external": "r^2 / 2"}
    result, seconds = to_targets(
        {"system": system, "observables": {"size": "r1^2", "T": "kinetic"}}, {"size": 2.6e-3}
    )
    size, kinetic = result.observables["size"], result.observables["T"]
    virial, noise = (result.energy + kinetic["mean"]) / 9, (result.error + kinetic["error"]) / 9
    publish_row(
        "properties",
        ("Dot of 3 + 3: r^2", digits(size), f"{with_error(virial, noise)} by the virial theorem", seconds),
    )
    assert result.warnings == [] and size["error"] <= 1e-3 * size["mean"]
    assert_agrees(size["mean"], size["error"] + noise, virial, 6e-3)


# Lower series were used in development, so they prove nothing. The environment may name another.
SERIES, PROBLEMS = int(os.environ.get("MBDA_SERIES", 11)), 200


def solve(number):
    """The kind, the scores of the properties that stand, how many do not, and the seconds."""
    drawn, began = random_properties.draw(SERIES, number), time.process_time()
    result = mbda.run(drawn.config, overrides={"run.max_seconds": 80}, threads=1)
    scores, warned = [], 0
    for level, known in zip(result.levels, drawn.known, strict=True):
        for name, own in (level["observables"] | level["derivatives"]).items():
            if own["warning_kinds"] or level["warning_kinds"]:
                warned += 1
                continue
            size = drawn.config["run"]["observable_errors"][name] / random_properties.RELATIVE
            value, doubt = known[name]
            scores.append(
                (own["mean"] - value) / math.hypot(own["error"], doubt, random_properties.KNOWN_TO * size)
            )
    seconds = time.process_time() - began
    print(number, drawn.kind, f"{seconds:.0f} s", np.round(scores, 1), *result.warning_kinds, flush=True)
    return drawn.kind, scores, warned, seconds


def test_no_property_of_a_random_problem_is_wrong_without_a_warning():
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        outcomes = list(pool.map(solve, range(PROBLEMS)))
    kinds = defaultdict(list)
    for outcome in outcomes:
        kinds[outcome[0]].append(outcome)
    header = "Kind", "Problems", "Values", "Warned", "Mean", "Root mean square", "Largest", "Median seconds"
    publish(
        "random properties", header, [row_of(*entry) for entry in (*kinds.items(), ("**all**", outcomes))]
    )
    scores = np.concatenate([outcome[1] for outcome in outcomes])
    assert (
        np.sqrt(np.mean(scores**2)) <= 1.15 and np.abs(scores).max() < 4.5
    )  # one in 1,400 passes it at odds of 1%
    assert sum(outcome[2] for outcome in outcomes) <= len(scores) / 20
