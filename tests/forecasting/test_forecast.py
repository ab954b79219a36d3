import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.api import VAR

import clsebayes as cb
from clsebayes.inference.resampling import draw_count
from clsebayes.models.catalogue import CATALOGUE

F = cb.Model.from_formula
AR = F("y ~ c + a * y[-1]", {"c": 0, "a": 0.5})
LINE = F("y ~ a + b * x", {"a": 0, "b": 1})
GW = cb.models.GaltonWatson()
COUNTS = F("y ~ a + b * y[-1]", {"a": 1, "b": 0.5}, variance="mu")


def test_a_regression_has_its_exact_prediction_interval():
    data = LINE.simulate({"a": 1, "b": 2}, covariates={"x": np.arange(10.0)}, seed=1)
    table = cb.fit(LINE, data).forecast(2, covariates={"x": [10, 20]}, draws=200_000, seed=1)
    oracle = sm.OLS(data.y, sm.add_constant(data.x)).fit().get_prediction([[1, 10], [1, 20]])
    np.testing.assert_allclose(table["mean"], oracle.predicted_mean)
    # The 2.5% quantile of t(8) from 200,000 draws has a standard error of 0.009.
    misses = (table[["lower", "upper"]] - oracle.conf_int(obs=True)).T / oracle.se_obs
    assert np.abs(misses).max(axis=None) < 0.036


def test_a_branching_process_has_its_closed_form_variance():
    sizes = GW.simulate({"m": 1.2}, 12, initial=30, seed=1).to_numpy()
    fit = cb.fit(GW, sizes, dispersion=4)
    row = fit.forecast(1, draws=100_000, seed=1).iloc[0]
    assert row["mean"] == pytest.approx(fit.params["m"] * sizes[-1])
    variance = 4 * sizes[-1] + (sizes[-1] * fit.se()["m"]) ** 2
    assert row["sd"] ** 2 == pytest.approx(variance, rel=4 * np.sqrt(2 / 100_000))
    assert row["lower"] % 1 == 0


@pytest.mark.parametrize(("mean", "variance"), [(0.5, 2), (20, 20), (20, 80), (1e6, 300), (40, 15)])
def test_counts_have_the_moments_asked_for(mean, variance):
    drawn = draw_count(np.full(100_000, float(mean)), variance, np.random.default_rng(1))
    squares = (drawn - mean) ** 2
    assert drawn.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 100_000))
    assert squares.mean() == pytest.approx(variance, abs=4 * squares.std() / np.sqrt(100_000))


@pytest.mark.parametrize("n", [120, 1000])
def test_a_moving_average_carries_its_last_error(n):
    model = cb.models.ARMAX(1, 1)
    data = model.simulate({"intercept": 1, "ar1": 0.5, "ma1": 0.6}, n, seed=1)
    fit = cb.fit(model, data)
    table, p = fit.forecast(2, draws=4000, seed=1), fit.params
    error = data.iloc[-1] - fit.fitted.iloc[-1]
    first = p["intercept"] + p["ar1"] * data.iloc[-1] + p["ma1"] * error
    # The mean over the parameters' draws differs from the plug-in value by O(1 / n).
    assert table["mean"].iloc[0] == pytest.approx(first, abs=5 / n)
    variances = fit.dispersion * np.array([1, 1 + (p["ar1"] + p["ma1"]) ** 2])
    np.testing.assert_allclose(table["sd"] ** 2, variances, rtol=4 * np.sqrt(2 / 4000) + 6 / n)


def test_garch_forecasts_returns_with_their_next_variance():
    model = cb.models.GARCH()
    data = (
        model.simulate({"omega": 0.1, "alpha1": 0.2, "beta1": 0.7}, 1500, seed=1).to_numpy().copy()
    )
    data[-1] = 5
    fit = cb.fit(model, data)
    variance = fit.params @ [1, 25, fit.fitted.iloc[-1]]
    row = fit.forecast(seed=1).iloc[0]
    assert row["sd"] ** 2 == pytest.approx(variance, rel=4 * np.sqrt(2 / 10_000))
    assert row["lower"] < -4 < 4 < row["upper"]


def test_a_vector_autoregression_agrees_with_statsmodels():
    entry = CATALOGUE["var"]
    data = entry.simulate(n=1000, seed=1)
    data["y2"] = 3 * data["y2"] + 2 * data["y1"]
    table = cb.fit(entry.build(), data).forecast(3, draws=40_000, seed=1)
    oracle = VAR(data.to_numpy()).fit(1)
    spread = np.sqrt(np.diagonal(oracle.mse(3), axis1=1, axis2=2))
    misses = table.xs("mean", axis=1, level=1) - oracle.forecast(data.to_numpy()[-1:], 3)
    assert np.abs(misses / spread).max(axis=None) < 4 / np.sqrt(40_000)
    np.testing.assert_allclose(table.xs("sd", axis=1, level=1), spread, rtol=0.02)


LOGGED = F("log(y) ~ c + a * log(y[-1])", {"c": 0, "a": 0.5})


@pytest.mark.parametrize(
    ("model", "truth", "n", "initial", "law"),
    [
        (LOGGED, {"c": 1, "a": 0.5, "dispersion": 0.2}, 40, 5, None),
        (COUNTS, {"a": 100, "b": 0.5, "size": 60}, 60, 200, "negative-binomial"),
        (cb.models.PCR("M1"), {"K": 1e4}, 25, 100, None),
    ],
)
def test_the_intervals_cover(model, truth, n, initial, law):
    count, inside = 200, []
    paths = model.simulate(truth, n + 4, initial=initial, law=law, replicates=count, seed=1).values
    for seed, path in enumerate(paths):
        table = cb.fit(model, path[:-4]).forecast(4, 0.9, draws=1000, seed=seed)
        inside.append((table["lower"] <= path[-4:]) & (path[-4:] <= table["upper"]))
    np.testing.assert_allclose(np.mean(inside, axis=0), 0.9, atol=3 * np.sqrt(0.09 / count))


@pytest.mark.parametrize(
    "times",
    [
        pd.RangeIndex(1900, 2065, 5),
        pd.date_range("2020-01-31", periods=33, freq="ME"),
        pd.bdate_range("2020-01-01", periods=33),
        pd.period_range("2001Q1", periods=33, freq="Q"),
    ],
)
def test_the_forecast_continues_the_times(times):
    values = AR.simulate({"c": 1, "a": 0.5}, 29, initial=0, seed=1).to_numpy()
    fit = cb.fit(AR, pd.Series(values, times[:30].rename("time")))
    assert list(fit.forecast(3, seed=1).index) == list(times[30:])


def test_each_path_is_forecast_from_its_own_end_and_extinction_lasts():
    frame = pd.DataFrame({"site": list("aaaabbbb"), "y": [5, 2, 1, 0, 20, 31, 44, 70]})
    fit = cb.fit(GW, frame, group="site")
    table = fit.forecast(2, seed=1)
    assert not table.loc["a"].any(axis=None)
    assert table.loc["b", "mean"].iloc[0] == pytest.approx(70 * fit.params["m"], rel=0.01)
    pd.testing.assert_frame_equal(table, fit.forecast(2, seed=1))


def test_a_trend_and_a_lagged_input_need_no_future_values():
    model = F("y ~ a * step + b * x[-2]", {"a": 0, "b": 1})
    x = np.random.default_rng(0).normal(size=40)
    fit = cb.fit(model, model.simulate({"a": 1, "b": 2}, covariates={"x": x}, seed=1))
    expected = fit.params["a"] * np.array([40, 41]) + fit.params["b"] * x[-2:]
    np.testing.assert_allclose(fit.forecast(2, seed=1)["mean"], expected)
    with pytest.raises(cb.ClseBayesError, match="future values of 'x'"):
        fit.forecast(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "whole number"),
        ({"prob": 95}, "between 0 and 1"),
        ({"covariates": {"z": 1}}, "no covariate 'z'"),
        ({"covariates": {"x": [1, 2, 3]}}, "one for each"),
        ({"steps": 10**9}, "limit"),
    ],
)
def test_bad_requests_are_explained(options, message):
    fit = cb.fit(LINE, {"x": [0, 1, 2, 3], "y": [1, 3, 4, 8]})
    with pytest.raises(cb.ClseBayesError, match=message):
        fit.forecast(**options)


@pytest.mark.parametrize(
    "model",
    [
        AR,
        cb.models.ARMAX(2, 0),
        cb.models.with_ar_errors(F("y ~ a", {"a": 0})),
        cb.models.state_space(AR, 0.1),
        F("y ~ a - 0.01 * step**2 * b**2", {"a": 1, "b": 0.1}),
    ],
)
def test_counts_with_no_stated_variance_stay_in_their_range(model):
    counts = np.random.default_rng(1).poisson(np.linspace(2, 0.2, 60))
    assert cb.fit(model, counts).forecast(40, draws=400, seed=1).min(axis=None) == 0


def test_counts_with_no_stated_variance_get_the_limits_of_their_distribution():
    level, rng = F("y ~ a", {"a": 0}), np.random.default_rng(1)
    # Poisson(1) has 92.0% up to 2 and 98.1% up to 3, so its 95% point is well away from a jump.
    for data, limits in [(rng.poisson(1, 2000), [0, 3]), (rng.binomial(1, 0.8, 50), [0, 1])]:
        assert cb.fit(level, data).forecast(1, 0.9, seed=1).iloc[0, -2:].tolist() == limits
    signed = F("y ~ a", {"a": 0}, laws="normal")
    assert cb.fit(signed, rng.poisson(1, 100)).forecast(seed=1)["lower"].item() < 0


@pytest.mark.parametrize("groups", [None, 3])
def test_the_draws_are_those_behind_the_table(groups):
    data = AR.simulate({"c": 1, "a": 0.5}, n=30, initial=0, groups=groups, seed=1)
    fit = cb.fit(AR, data, group=groups and "group")
    drawn = fit.forecast_draws(4, draws=1000, seed=1)["predictions"]["y"]
    assert drawn.shape == (1, 1000, 4 * (groups or 1))
    np.testing.assert_allclose(drawn.std(("chain", "draw")), fit.forecast(4, draws=1000, seed=1).sd)


def test_a_filtered_forecast_holds_only_a_part_of_its_runs_at_a_time():
    model = cb.models.state_space(cb.models.ARMAX(1, 0))
    truth = dict(zip(model.names, (0.3, 0.7, 0.04, 0.04), strict=True))
    fit = cb.fit(model, model.simulate(truth, 200, seed=1))
    tracemalloc.start()
    fit.forecast(5, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
