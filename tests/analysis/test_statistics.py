import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from mbda.analysis.energy import EnergyAnalysis
from mbda.analysis.extrapolate import Orders, extrapolate, observed_order
from mbda.analysis.reblock import Linear, error_with_slow_mode, estimate, optimal_block, ratio, reblock
from mbda.analysis.series import Series
from mbda.analysis.transient import Pooled, levelling
from mbda.diagnosis.statistics import statistical_cautions
from mbda.report.numbers import with_error

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from pyblock import blocking


def correlated(shape, memory, seed=1):
    """Noise whose mean over n samples has the error 1/sqrt(n)."""
    return lfilter([1 - memory], [1, -memory], np.random.default_rng(seed).normal(size=shape))


def of_mean(series):
    return Linear(series.mean(), series - series.mean())


@pytest.mark.parametrize(("count", "memory"), [(4096, 0), (10001, 0.9), (777, 0.5), (200, 0.995)])
def test_reblocking_matches_pyblock(count, memory):
    series = correlated(count, memory)
    ours, theirs = reblock(series), blocking.reblock(series)
    assert [level.error for level in ours] == pytest.approx([float(level.std_err) for level in theirs])
    assert [level.uncertainty for level in ours] == pytest.approx(
        [float(level.std_err_err) for level in theirs]
    )
    (level,) = blocking.find_optimal_block(count, theirs)
    assert optimal_block(ours, count) == (None if np.isnan(level) else 2**level)


def test_errors_are_calibrated_even_with_a_slow_mode_under_fast_noise():
    runs = correlated((300, 3000), 0.97) + correlated((300, 3000), 0, seed=2)
    errors = np.array([estimate(of_mean(series), shortest_block=100).error for series in runs])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(np.sqrt(2 / 3000), rel=0.06)


@pytest.mark.parametrize("slow", [0, 3])
def test_blocks_as_short_as_a_slow_mode_still_give_its_error(slow):
    runs = slow * correlated((400, 1800), 0.99)[:, 400:] + correlated((400, 1400), 0, seed=2)
    errors = np.array([error_with_slow_mode(series, 100, 100) for series in runs])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(runs.mean(axis=1).std(), rel=0.15)


def test_a_ratio_knows_that_its_parts_are_correlated():
    denominator = 1 + 0.5 * correlated(20000, 0)
    result = estimate(ratio(3 * denominator + 0.01 * correlated(20000, 0, seed=2), denominator))
    assert result.error == pytest.approx(0.01 / 20000**0.5, rel=0.15)


def test_degenerate_series_do_not_pretend():
    assert estimate(of_mean(np.full(100, 2.0)))[:2] == (2, 0)
    assert np.isnan(estimate(of_mean(np.ones(1))).error)
    assert np.isnan(estimate(ratio(np.ones(4), np.array([1.0, -1, 1, -1]))).mean)


def analysis_of(energies, tau=1.0, mixed=None):
    growth, ones = np.exp(-energies), np.ones(len(energies))
    columns = dict.fromkeys(("importance", "amplitude", "magnitude", "overlap"), growth)
    columns |= dict.fromkeys(("entering", "opened", "closing"), ones) | {"offered": 0 * ones}
    columns |= {
        "importance_squared": growth**2,
        "local_energy": growth * (0 if mixed is None else mixed),
    }
    return EnergyAnalysis(Series(columns, 1.0, 1, 0.0, mixed is not None), tau, 1000)


def kinds(analysis):
    return [caution.kind for caution in statistical_cautions(analysis, 0.0, False)]


@pytest.mark.parametrize("fast", [0.0, 0.3, 0.6, 1.0])
def test_the_bias_of_a_growth_energy_that_overshoots_is_bounded(fast):
    """With no trial function, a fast fall can hide a slow rise from the mean of the earliest legs."""
    tau, length, left_out = 20, 300, 36
    ages = np.tile(np.arange(1, length + 1), 4)
    series = analysis_of(0.01 * (fast * np.exp(-ages / 4) - 0.1 * np.exp(-ages / tau))).kept
    pool = Pooled.of(series, [0, length, 2 * length, 3 * length])
    bias = abs(pool.aged(left_out).pooled_energy(1).mean)
    assert 0.8 * bias < levelling(pool, left_out, None, np.inf, tau, 1).bias < 3 * bias


def test_each_fault_of_a_series_has_its_warning():
    noise = 0.01 * correlated(2000, 0.5)
    assert kinds(analysis_of(noise)) == []
    assert kinds(analysis_of(noise[:12])) == ["too_short"]
    assert kinds(analysis_of(noise, tau=500)) == ["too_short"]
    assert "drift" in kinds(analysis_of(noise + 0.05 * np.exp(-np.arange(2000) / 200)))
    assert kinds(analysis_of(noise, mixed=0.01 + noise[::-1] / 10)) == ["estimators"]
    assert "population" in kinds(analysis_of(100 * noise, tau=10))


def test_a_lucky_error_bar_does_not_reach_the_target():
    true_error = 0.01 / 400**0.5
    runs = [analysis_of(0.01 * series, tau=5) for series in correlated((200, 400), 0.8)]
    lucky = [run for run in runs if run.best.error < 0.8 * true_error]
    assert len(lucky) > 15
    assert sum(run.share_done(0.8 * true_error) >= 1 for run in lucky) < len(lucky) / 3
    assert analysis_of(np.zeros(20)).share_done(1.0) < 1


def test_extrapolation_finds_the_intercept_the_order_and_a_bad_fit():
    steps, errors = np.array([0.16, 0.08, 0.04, 0.02, 0.01]), np.full(5, 1e-5)
    noise = errors * np.random.default_rng(1).normal(size=5)
    fit = extrapolate(steps, 2 - 0.3 * steps**2 + noise, errors, Orders((2,), 2))
    assert fit.orders == [2] and abs(fit.energy - 2) < 3 * fit.error < 3e-5
    assert extrapolate(steps, 2 - steps + 2 * steps**2 + noise, errors, Orders((1,), 1)).orders == [1, 2]
    assert extrapolate(steps, 2 - steps + noise, errors, Orders((2,), 2)).p_value < 1e-6
    assert observed_order(steps, 2 - steps**1.5 + noise, errors)[0] == pytest.approx(1.5, abs=0.01)
    assert observed_order(steps, 2 + noise, errors) is None


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-2.17523, 0.00088, "-2.1752(9)"),
        (-2.17441, 0.00121, "-2.1744(12)"),
        (1.23456, 0.00097, "1.2346(10)"),
        (-555.017, 1.24, "-555.0(1.2)"),
        (12345.6, 420, "12300(400)"),
        (-0.00001, 0.004, "0.000(4)"),
        (0.5, 0, "0.5(0)"),
        (None, None, "none"),
    ],
)
def test_numbers_show_the_digits_that_their_errors_support(value, error, text):
    assert with_error(value, error) == text
