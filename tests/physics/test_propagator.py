from functools import partial

import numpy as np
import pytest

import mbda
from benchmarks.publish import shipped
from tests import exact


@pytest.mark.parametrize(("exchange", "sign"), [("antisymmetric", -1), ("symmetric", 1)])
def test_free_pairs_match_the_image_sum_at_all_four_wall_combinations(exchange, sign):
    config = shipped("free_fermions")
    overrides = {"system.particles[0].exchange": exchange, "output.histograms[0].bins": 32}
    result = mbda.propagate(config, overrides=overrides, threads=1)
    start, plane, area = config["propagate"]["start"], result.histograms["plane"], 0.5**2
    assert len(plane.psi_sectors) == 2
    for sector, sampled in plane.psi_sectors.items():
        density = partial(exact.image_sum, start=start, time=3, sector=sector)
        expected = exact.bin_averages(density, plane.edges)
        assert np.abs(sampled - expected).sum() < 0.02 * expected.sum()
        integral = exact.bin_averages(density, [np.linspace(-16, 16, 161)] * 2).sum() * 0.2**2
        assert result.integrals[sector]["mean"] == pytest.approx(
            integral, abs=4 * result.integrals[sector]["error"] + 5e-5
        )
        assert result.integrals[sector]["error"] < 1e-3

    def free(a, b):
        return np.exp(-((a - start[0]) ** 2 + (b - start[1]) ** 2) / 6) / (6 * np.pi)

    whole = exact.bin_averages(lambda a, b: (free(a, b) + sign * free(b, a)) / 2, plane.edges)
    assert np.abs(plane.psi - whole).sum() * area < 0.02


@pytest.mark.parametrize("scheme", ["switching", "averaged"])
def test_a_displaced_oscillator_matches_mehlers_kernel(scheme):
    config = {
        "system": {"dimensions": 1, "potential": "(x + 1)^2 / 2"},
        "method": {"scheme": scheme},
        "propagate": {"start": 0.5, "time": 1.3},
        "run": {"walkers": 1e6, "seed": 1},
        "output": {"histograms": {"name": "x", "axes": "x", "range": [-5, 5], "bins": 100}},
    }
    histogram = mbda.propagate(config, threads=1).histograms["x"]
    x, start, time = histogram.centres[0] + 1, 1.5, 1.3
    kernel = np.exp(-((x**2 + start**2) * np.cosh(time) - 2 * x * start) / (2 * np.sinh(time)))
    kernel /= np.sqrt(2 * np.pi * np.sinh(time))
    assert np.abs(histogram.psi - kernel).sum() < 0.03 * kernel.sum()
