"""A new estimator needs nothing but its own class. This is the one in docs/architecture.md."""

import numpy as np

import mbda
from mbda.estimators import measurements
from tests.helpers import OSCILLATOR, manual_example


def test_the_manuals_estimator_is_accumulated_summarised_and_resumed(monkeypatch):
    monkeypatch.setattr(measurements, "ESTIMATORS", [*measurements.ESTIMATORS, manual_example("Spread")])

    def spread(path, *durations):
        for duration in durations:
            run = {"walkers": 4096, "duration": duration, "time_step": 0.05, "seed": 1}
            result = mbda.run({"system": OSCILLATOR, "trial": {}, "run": run}, output=path, resume=True)
        return result.summary["spread"]

    whole = spread("whole.h5", 200)
    np.testing.assert_allclose(whole, 1.0, atol=0.02)  # <x^2> over psi, which is exp(-x^2/2)
    assert spread("parts.h5", 120, 200) == whole
