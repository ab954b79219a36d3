"""The renewal model and sums over lags, against direct sums and simulated epidemics."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.cli import main, rt
from comparisons import smooths

Renewal = cb.models.Renewal
WEIGHTS = {1: 0.2, 2: 0.5, 3: 0.3}
CASES = np.array([3.0, 1, 2, 4, 3, 6, 0, 8, 7, 9, 14, 12, 0])


def infectious(cases):
    return np.convolve(cases, [0, *WEIGHTS.values()])[: len(cases)]


def test_flu2009_has_the_published_constant(reference_data):
    folder = reference_data / "epidemics"
    interval = pd.read_csv(folder / "flu2009_si.csv").set_index("lag")["weight"]
    fit = cb.fit(Renewal(interval, "constant"), pd.read_csv(folder / "flu2009.csv")["cases"])
    assert (round(fit.params["R"], 3), fit.nobs) == (1.008, 31)


@pytest.mark.parametrize(
    "model",
    [
        Renewal(WEIGHTS, "constant"),
        cb.Model.from_formula(f"y ~ R * lagsum(y, {WEIGHTS})", {"R": 1}, variance="mu"),
    ],
)
def test_a_constant_is_the_ratio_of_two_sums_and_a_last_zero_is_no_extinction(model):
    fit, total = cb.fit(model, CASES), infectious(np.append(CASES, 0))
    assert fit.params["R"] == pytest.approx(rate := CASES[1:].sum() / total[:-1].sum())
    assert fit.forecast(1, seed=1)["mean"].item() == pytest.approx(rate * total[-1], rel=0.02)
    paths = model.simulate({"R": 2}, 3, initial=100, replicates=4000, law="poisson", seed=1)
    assert paths.mean("replicate").values == pytest.approx([100, 40, 116, 146.4], abs=4 * 20 / 63)


def test_a_sum_over_lags_leaves_out_the_rows_that_read_a_blank():
    model = cb.Model.from_formula(f"y ~ R * lagsum(y, {WEIGHTS})", {"R": 1}, variance="mu")
    holed, total = np.where(np.arange(13) == 5, np.nan, CASES), infectious(CASES)
    kept = np.isfinite(holed + np.convolve(holed, np.ones(4))[:13]) & (total > 0)
    assert cb.fit(model, holed).params["R"] == pytest.approx(CASES[kept].sum() / total[kept].sum())


def test_imported_cases_infect_and_an_outbreak_under_way_waits():
    fit = cb.fit(Renewal(WEIGHTS, "constant", imported="z"), {"y": CASES, "z": np.ones(13)})
    assert fit.params["R"] == pytest.approx(CASES[1:].sum() / infectious(CASES + 1).sum())
    late = cb.fit(Renewal(WEIGHTS, "constant"), CASES + 500)
    assert late.params["R"] == pytest.approx(
        (CASES + 500)[3:].sum() / infectious(CASES + 500)[3:].sum()
    )


def test_weekday_effects_are_those_of_the_reporting():
    rng, shares = np.random.default_rng(1), np.resize([1, 0.9, 0.8, 0.9, 0.7, 0.3, 0.4], 100)
    cases = rng.binomial(
        smooths.epidemic(smooths.RATES["wave"], np.inf, rng, 2000).astype(int), shares
    )
    fit = cb.fit(Renewal(smooths.SERIAL_INTERVAL, weekday=True), cases)
    assert (np.abs(fit.params[1:] - np.log(shares[1:7])) < 4 * fit.se()[1:]).all()


@pytest.mark.parametrize(("shape", "least"), [("wave", 0.9), ("step", 0.85)])
def test_the_band_holds_on_overdispersed_counts(shape, least):
    found = smooths.reproduction(shape, 20, 40)
    # The share of one epidemic's days has a deviation of under 0.1.
    assert found["Days"] > least - 3 * 0.1 / 40**0.5
    assert found["Error"] < found["Cori's error"]


def test_limits_are_positive_and_the_posterior_agrees():
    cases = smooths.epidemic(np.r_[[2.0] * 20, [0.3] * 30], np.inf, np.random.default_rng(2))
    fit = cb.fit(Renewal(smooths.SERIAL_INTERVAL), cases)
    band, tree = fit.derive("R"), cb.sample(fit, seed=1)
    assert (band["lower"] > 0).all()
    middle = tree["posterior"]["R"].median(["chain", "draw"]).to_numpy()
    assert (np.abs(middle - band["estimate"]) < band["se"]).all()


def test_a_distribution_keeps_its_mean():
    model = Renewal(stats.gamma(9, scale=0.5), "constant")
    first = cb.fit(model, [1.0] + [0.0] * 5 + [1.0, 0.0] * 20, fixed={}).fitted
    assert first.iloc[:5].idxmax() == 4


@pytest.mark.parametrize(
    ("interval", "message"),
    [
        ([0.5, 0.5], "bare list"),
        ({0: 0.3, 1: 0.7}, "lag 0"),
        ({1: 0.3, 2: 0.3}, "add up to 0.6"),
        ({1: 1.5, 2: -0.5}, "at lag 2 is -0.5"),
        ({1: np.nan}, "at lag 1 is nan"),
        ({1.5: 1}, "whole days"),
        (stats.norm(0, 3), "between 1 and"),
    ],
)
def test_a_bad_serial_interval_is_named(interval, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        Renewal(interval)


def test_one_command_gives_the_rates_a_forecast_and_a_plot(tmp_path):
    cases = smooths.epidemic(smooths.RATES["wave"], 20, np.random.default_rng(1))
    data = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=100), "cases": cases})
    data.to_csv(tmp_path / "cases.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "rt",
                str(tmp_path / "cases.csv"),
                "--serial-interval",
                "4.7,2.2",
                "--out",
                str(tmp_path),
            ]
        )
    expected = cb.fit(Renewal(stats.gamma((4.7 / 2.2) ** 2, scale=2.2**2 / 4.7)), data).derive("R")
    assert pd.read_csv(tmp_path / "rt.csv")["estimate"].to_numpy() == pytest.approx(
        expected["estimate"]
    )
    assert pd.read_csv(tmp_path / "forecast.csv")["date"].iloc[-1] == "2020-06-15"
    assert (tmp_path / "rt.png").read_bytes().startswith(b"\x89PNG")


DATED = pd.DataFrame({"date": pd.date_range("2020-01-06", periods=42), "y": 5 + np.arange(42)})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (DATED.drop(14), "day after .*2020-01-19.* is missing"),
        (DATED.assign(y=DATED["y"].mask(DATED.index == 38)), "is missing"),
        (DATED.iloc[::7], "one step of the data is 1 week"),
        (DATED[DATED["date"].dt.day_of_week < 5], "a row for each day"),
    ],
)
@pytest.mark.parametrize("r", ["smooth", "constant"])
def test_a_series_without_a_count_for_each_day_is_refused(table, message, r):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.fit(Renewal(WEIGHTS, r), table)


def test_weekdays_are_not_mixed_across_groups():
    table = pd.concat([DATED.assign(town="a"), DATED.iloc[3:].assign(town="b")])
    with pytest.raises(cb.ClseBayesError, match="different days of the week"):
        cb.fit(Renewal(WEIGHTS, "constant", weekday=True), table, group="town")


def test_a_forecast_whose_mean_rests_on_a_few_runs_says_so(reference_data):
    folder = reference_data / "epidemics"
    model = Renewal(pd.read_csv(folder / "flu2009_si.csv"))
    fit = cb.fit(model, pd.read_csv(folder / "flu2009.csv")["cases"])
    with pytest.warns(cb.ClseBayesWarning, match="few explosive runs"):
        fit.forecast(7, seed=1)


def test_the_plot_puts_the_forecast_on_its_own_days_when_the_last_count_is_not_in():
    fit = cb.fit(Renewal(WEIGHTS), DATED.assign(y=DATED["y"].mask(DATED.index == 41)))
    cases = fit.forecast(3, seed=1)
    figure = rt._figure(fit, fit.derive("R"), cases, 0.95)
    assert list(figure.axes[0].lines[1].get_xdata()) == list(cases.index.to_numpy())
