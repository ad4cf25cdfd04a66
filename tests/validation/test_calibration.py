"""Over many seeds, (energy - exact) / error must have a mean near 0 and a spread near 1."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import mbda
from benchmarks.publish import publish, publish_row, shipped
from tests.exact import ENERGIES, H2_TRIPLET_AT_2

pytestmark = pytest.mark.validation

PLAIN = {"time_step": 0.02}
# The config, the number of seeds, and [run].
CASES = {
    "double_well, 300 walkers, duration 500": ("double_well", 200, PLAIN | {"walkers": 300, "duration": 500}),
    "double_well, 300 walkers, target_error 0.004": (
        "double_well",
        200,
        PLAIN | {"walkers": 300, "target_error": 0.004},
    ),
    "ortho_helium, 4096 walkers, duration 600": (
        "ortho_helium",
        100,
        PLAIN | {"walkers": 4096, "duration": 600},
    ),
    "helium_1_1S, automatic, target_error 1e-4": ("helium_1_1S", 100, {"target_error": 1e-4}),
    "h2_singlet, automatic, target_error 3e-5": ("h2_singlet", 100, {"target_error": 3e-5}),
    "helium_trimer, automatic, target_error 1 mK": ("helium_trimer", 100, {"target_error": "0.001 K"}),
}


def scores_of(config, run, seeds, known):
    """(energy - exact) / error for each seed, whether it was warned, and its noise over its error."""
    configs = [config | {"run": run | {"seed": seed}, "output": {"histograms": []}} for seed in range(seeds)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = [job.result() for job in [pool.submit(mbda.run, config, threads=1) for config in configs]]
    each = (
        ((r.energy - known) / r.error, bool(r.warnings), r.estimators[r.estimator]["error"] / r.error)
        for r in results
    )
    return map(np.array, zip(*each, strict=True))


def record(label, scores, warned):
    publish_row(
        "calibration",
        (label, len(warned), f"{scores.mean():+.2f}", f"{scores.std(ddof=1):.2f}", warned.sum()),
    )


@pytest.mark.parametrize("label", CASES)
def test_error_bars_are_calibrated(label):
    name, seeds, run = CASES[label]
    scores, warned, noises = scores_of(shipped(name), run, seeds, ENERGIES[name])
    record(label, scores, warned)
    # A step that the run chooses may leave a bias of half an error.
    assert abs(scores.mean()) < 3.5 / seeds**0.5 + 0.5 * ("time_step" not in run)
    # An error that was raised to cover bounds on biases is meant to be too wide. Its noise is not.
    tolerance = 3.5 / (2 * seeds) ** 0.5 if "time_step" in run else 0.15
    assert scores.std(ddof=1) < 1 + tolerance and (scores / noises).std(ddof=1) > 1 - tolerance
    assert warned.sum() <= 0.03 * seeds


def test_the_earliest_stop_errs_no_more_often_than_students_t():
    config = shipped("ortho_helium_guided")
    tuned = {"a": 0.65, "c": 0.38, "d": 3.6, "e": 1.49, "z": 2, "k": 1.78}
    config["trial"] |= {"parameters": tuned, "optimize": False}
    run = {"walkers": 1024, "time_step": 0.01, "target_error": 1e-3}  # met as soon as a run may stop
    scores, warned, noises = scores_of(config, run, 200, ENERGIES["ortho_helium"])
    scores = scores / noises  # since so loose a target lets the error grow to cover the bounds on biases
    record("ortho_helium_guided, 1024 walkers, the earliest stop, noise alone", scores, warned)
    far = (abs(scores) > 3).sum()
    publish(
        "earliest stop", ("Seeds", "Three errors off", "The worst"), [(200, far, f"{abs(scores).max():.1f}")]
    )
    # With 12 degrees of freedom, t spreads by 1.1 and passes 3 in 2.2 of 200 draws; 9 has odds of 1 in 2,000.
    assert abs(scores.mean()) < 0.27 and abs(scores.std(ddof=1) - 1.1) < 0.22 and far < 9
    assert warned.sum() <= 6


@pytest.mark.parametrize(
    ("label", "sections", "run"),
    [
        ("automatic, target_error 2e-4", {}, {"target_error": 2e-4}),
        (
            "switching with no trial function, 8192 walkers, duration 600",
            {"method": {"scheme": "switching"}},
            {"walkers": 8192, "duration": 600, "time_step": 0.04},
        ),
    ],
)
def test_a_decaying_sign_selects_nothing(label, sections, run):
    config = shipped("h2_triplet") | {"parameters": {"R": 2}} | sections
    scores, warned, _ = scores_of(config, run, 50, H2_TRIPLET_AT_2)
    record(f"h2_triplet at 2 bohr, {label}", scores[~warned], warned)
    assert (
        warned.sum() <= 5 and abs(scores[~warned].mean()) < 0.5 and abs(scores[~warned].std(ddof=1) - 1) < 0.3
    )
