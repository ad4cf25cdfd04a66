"""Over many seeds, (energy - exact) / error must have a mean near 0 and a spread near 1."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import mbda
from benchmarks.publish import publish_row, shipped
from tests.exact import ENERGIES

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
    "helium_trimer, automatic, target_error 1 mK": ("helium_trimer", 100, {"target_error": "0.001 K"}),
}


@pytest.mark.parametrize("label", CASES)
def test_error_bars_are_calibrated(label):
    name, seeds, run = CASES[label]
    configs = [
        shipped(name) | {"run": run | {"seed": seed}, "output": {"histograms": []}} for seed in range(seeds)
    ]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = [job.result() for job in [pool.submit(mbda.run, config, threads=1) for config in configs]]
    scores = np.array([(result.energy - ENERGIES[name]) / result.error for result in results])
    warned = sum(bool(result.warnings) for result in results)
    publish_row("calibration", (label, seeds, f"{scores.mean():+.2f}", f"{scores.std(ddof=1):.2f}", warned))
    # A step that the run chooses may leave a bias of half an error.
    assert abs(scores.mean()) < 3.5 / seeds**0.5 + 0.5 * ("time_step" not in run)
    assert abs(scores.std(ddof=1) - 1) < (3.5 / (2 * seeds) ** 0.5 if "time_step" in run else 0.15)
    assert warned <= 0.03 * seeds
