"""The classic problems of diffusion Monte Carlo, and problems drawn at random, at default settings."""

import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import mbda
from benchmarks.publish import CONFIGS, publish, publish_row
from mbda.report.numbers import with_error
from tests import exact, random_problems
from tests.helpers import CASES, assert_energy

pytestmark = pytest.mark.validation

SERIES, PROBLEMS = 2, 200  # series 1 was used in development, so it proves nothing
MILLIKELVIN = exact.KELVIN / 1000

# The config, its energy, the largest error allowed, and the unit shown.
CLASSICS = {
    **{
        name: (CASES / f"{name}.toml", exact.CASES[name], error, 1)
        for name, error in {
            "box": 1.5e-3,
            "hard_core": 1e-3,
            "hard_spheres": 2e-3,
            "narrow_barrier": 1e-3,
            "unitary_pair": 0.04,
            "muonic_molecule": 0.1,
            "h2_triplet_pasted": 3e-3,
        }.items()
    },
    "helium_trimer (mK)": (
        CASES / "helium_trimer.toml",
        exact.CASES["helium_trimer"],
        3 * MILLIKELVIN,
        MILLIKELVIN,
    ),
    "helium_tetramer (mK)": (
        CONFIGS / "helium_tetramer.toml",
        exact.ENERGIES["helium_tetramer"],
        6 * MILLIKELVIN,
        MILLIKELVIN,
    ),
}
KNOWN_TO = {
    "muonic_molecule": 5e-4,
    "h2_triplet_pasted": 5e-5,
    "helium_trimer (mK)": 0.3 * MILLIKELVIN,
    "helium_tetramer (mK)": MILLIKELVIN,
}


def run_and_record(label, config, known, unit=1, **overrides):
    began = time.monotonic()
    result = mbda.run(config, overrides={"run.seed": 1, "run.target_error": "none"} | overrides, force=True)
    energy, bias = with_error(result.energy / unit, result.error / unit), result.time_step_error / unit
    publish_row("classics", (label, energy, known, f"{bias:.1g}", f"{time.monotonic() - began:.0f}"))
    return result


@pytest.mark.parametrize("label", CLASSICS)
def test_a_classic_problem(label):
    config, energy, largest_error, unit = CLASSICS[label]
    result = run_and_record(label, config, f"{energy / unit:.7g}", unit)
    assert_energy(result, energy, largest_error, KNOWN_TO.get(label, 5e-7))


def test_argon_is_below_its_bound_and_the_same_with_no_trial_function():
    known = f"below {exact.ARGON_13_BOUND}"
    result = run_and_record("argon_13", CASES / "argon_13.toml", known)
    more = {"trial.psi": "none", "run.seed": 2}
    larger = run_and_record("argon_13, no trial function", CONFIGS / "argon_13.toml", known, **more)
    assert result.warnings == larger.warnings == [] and result.error < 0.03
    assert result.energy < exact.ARGON_13_BOUND
    assert abs(result.energy - larger.energy) < 4 * np.hypot(result.error, larger.error)


def solve(psi, number):
    drawn = random_problems.draw(SERIES, number)
    try:
        result = mbda.run(drawn.config, overrides={"trial.psi": psi}, threads=1)
    except mbda.RunError:
        return drawn.kind, True, np.nan
    score = (result.energy - drawn.energy) / np.hypot(result.error, drawn.error)
    print(
        number,
        drawn.kind,
        f"{score:.1f}",
        result.warning_kinds,
        result.trial,
        f"{result.error / abs(drawn.energy):.0e}",
        flush=True,
    )
    return drawn.kind, bool(result.warnings), score


@pytest.mark.parametrize("psi", ["auto", "none"])
def test_no_random_problem_is_wrong_without_a_warning(psi):
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        outcomes = list(pool.map(solve, [psi] * PROBLEMS, range(PROBLEMS)))
    kinds = defaultdict(list)
    for kind, warned, score in outcomes:
        kinds[kind.replace("_", " ")].append((warned, score))
    kinds["**all**"] = [(warned, score) for _, warned, score in outcomes]
    rows = []
    for kind, found in kinds.items():
        scores = np.array([score for warned, score in found if not warned] or [np.nan])
        figures = (
            f"{scores.mean():+.2f}",
            f"{np.sqrt(np.mean(scores**2)):.2f}",
            f"{np.abs(scores).max():.1f}",
        )
        rows.append((kind, len(found), sum(warned for warned, _ in found), *figures))
    publish(f"random {psi}", ("Kind", "Problems", "Warned", "Mean", "Root mean square", "Largest"), rows)
    assert np.abs(scores).max() <= 4 and len(scores) >= 0.9 * PROBLEMS
