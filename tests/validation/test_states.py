"""Problems with several wells, shells or springs, drawn at random, against energies that owe mbda nothing."""

import os
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import mbda
from benchmarks.publish import publish
from tests import random_wells

pytestmark = pytest.mark.validation

# Lower series were used in development, so they prove nothing. The environment may name another.
SERIES, PROBLEMS = int(os.environ.get("MBDA_SERIES", 40)), 300
MAX_SECONDS = 60


def run(drawn, limits, **arguments):
    result = mbda.run(drawn.config, overrides=limits, threads=1, **arguments)
    return result, (result.energy - drawn.energy) / np.hypot(result.error, drawn.error)


def score_when_resumed(number):
    """Take the same run on to a quarter of its error: luck fades, but a bias stands out."""
    drawn = random_wells.draw(SERIES, number)
    first, _ = run(drawn, {"run.max_seconds": MAX_SECONDS}, output=f"{number}.h5")
    return run(drawn, {"run.target_error": first.error / 4}, output=f"{number}.h5", resume=True)[1]


def solve(number):
    drawn, began = random_wells.draw(SERIES, number), time.monotonic()
    result, score = run(drawn, {"run.max_seconds": MAX_SECONDS})
    seconds = time.monotonic() - began
    error = result.error / random_wells.unit_of(drawn)
    print(
        f"{number} {drawn.kind} {score:.1f} {error:.0e} {seconds:.1f} s {result.trial}", *result.warning_kinds
    )
    return drawn.kind, bool(result.warnings), score, error, seconds, result.trial


def row_of(kind, outcomes):
    _, warned, scores, _, seconds, _ = map(np.array, zip(*outcomes, strict=True))
    scores = scores[~warned]
    figures = f"{scores.mean():+.2f}", f"{np.sqrt(np.mean(scores**2)):.2f}", f"{np.abs(scores).max():.1f}"
    return kind, len(warned), warned.sum(), *figures, f"{np.median(seconds):.1f}"


def test_no_state_in_several_wells_is_wrong_without_a_warning():
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        outcomes = list(pool.map(solve, range(PROBLEMS)))
    kinds = defaultdict(list)
    for outcome in outcomes:
        kinds[outcome[0].replace("_", " ")].append(outcome)
    header = "Kind", "Problems", "Warned", "Mean", "Root mean square", "Largest", "Median seconds"
    publish("wells", header, [row_of(*entry) for entry in (*kinds.items(), ("**all**", outcomes))])

    _, warned, scores, errors, _, trials = map(np.array, zip(*outcomes, strict=True))
    assert np.sqrt(np.mean(scores[~warned] ** 2)) <= 1.15
    # Errors from a dozen blocks follow Student's t, so one series in eight has a run four of them off.
    outliers = np.flatnonzero(~warned & (np.abs(scores) > 4))
    assert len(outliers) <= 1 and all(abs(score_when_resumed(int(number))) <= 3 for number in outliers)
    assert warned.sum() <= PROBLEMS / 20 and (trials == "auto").all()
    assert np.quantile(errors, 0.9) <= 1.001 * random_wells.TARGET
