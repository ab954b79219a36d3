"""Forecasts go on in the data's own calendar, and future covariates meet them by label."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import clsebayes as cb
from clsebayes.errors import OptionError

F = cb.Model.from_formula
AR = F("y ~ a + b * y[-1]", {"a": 0, "b": 0})
LINE = F("y ~ a + b * x", {"a": 0, "b": 0})
LAGGED = F("y ~ a + b * x + c * y[-1]", {"a": 0, "b": 0, "c": 0})
MONTHS = pd.date_range("2018-01-01", periods=50, freq="MS", name="date")
QUICK = {"draws": 200, "seed": 1}


def noise(count, seed=1):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize("time", ["year", None])
def test_a_trend_that_runs_newest_first_is_forecast_forward(time):
    years = np.arange(2020, 2000, -1)
    data = pd.DataFrame({"year": years, "y": 0.5 * years + noise(20)})
    table = cb.fit(F("y ~ a + b * year", {"a": 0, "b": 0}), data, time=time).forecast(2, **QUICK)
    assert table.index.tolist() == [2021, 2022]
    assert_allclose(table["mean"], np.polyval(np.polyfit(years, data["y"], 1), [2021, 2022]))


@pytest.mark.parametrize("times", [[3, 1, 2, 5, 4], [1, 2, 1, 2, 4], [4, 2, 2, 1, 1]])
def test_results_by_row_fit_beside_a_table_whose_time_is_only_a_covariate(times):
    data = pd.DataFrame({"t": times, "y": noise(5)})
    fit = cb.fit(F("y ~ a + b * t", {"a": 0, "b": 0}), data)
    assert fit.fitted.index.equals(data.index)
    assert_allclose(fit.fitted, np.polyval(np.polyfit(times, data["y"], 1), times))
    assert_allclose(fit.derive("a + b * t")["estimate"], fit.fitted)
    assert fit.forecast(**QUICK).index.tolist() == [max(times) + 1]


def test_row_names_do_not_displace_the_index_of_a_regression():
    data = pd.DataFrame({"rownames": range(1, 6), "x": noise(5, 2), "y": noise(5)})
    assert cb.fit(LINE, data).fitted.index.equals(data.index)


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (["2014-W51", "2014-W52", "2014-W53", "2015-W01"], "2015-01-11"),
        (["2020M11", "2020M12", "2020M13", "2021M01", "2021M02"], "2021-03-01"),
    ],
)
def test_the_cdc_s_weeks_and_annual_rows_in_one_column(labels, following):
    fit = cb.fit(F("y ~ b * y[-1]", {"b": 0}), {"date": labels, "y": noise(len(labels))})
    assert fit.nobs == 3
    assert fit.forecast(**QUICK).index.tolist() == [pd.Timestamp(following)]


@pytest.mark.parametrize("clock", [["year", "month"], ["date", "month"]])
@pytest.mark.parametrize("factor", [False, True])
def test_a_season_runs_on_with_the_months(clock, factor):
    data = pd.DataFrame({"date": MONTHS, "year": MONTHS.year, "month": MONTHS.month})[:47]
    data = data[clock].assign(y=3 * np.sin(np.pi * data["month"] / 6) + noise(47))[::-1]
    if factor:
        fit = cb.fit(F("y ~ a", {"a": 0}), data, by={"a": "month"})
        expected = data.groupby("month")["y"].mean()[[12, 1, 2]]
    else:
        fit = cb.fit(F("y ~ a + b * sin(pi * month / 6)", {"a": 0, "b": 1}), data)
        expected = fit.params["a"] + fit.params["b"] * np.sin(np.pi * np.array([12, 1, 2]) / 6)
    table = fit.forecast(3, **QUICK)
    months = [(2021, 12), (2022, 1), (2022, 2)] if "year" in clock else list(MONTHS[47:])
    assert table.index.tolist() == months
    assert_allclose(table["mean"], expected)
    assert fit.plot_forecast(3, **QUICK).axes[0].lines[0].get_xdata().dtype.kind == "M"


def test_a_count_of_days_is_not_taken_for_the_day_of_the_month():
    data = {"date": pd.date_range("2024-01-01", periods=30), "day": range(1, 31), "y": noise(30)}
    with pytest.raises(OptionError, match="future values of 'day'"):
        cb.fit(F("y ~ a + b * day", {"a": 0, "b": 0}), data, time="date").forecast(3)


@pytest.mark.parametrize(
    ("lengths", "expected"),
    [
        # The CDC gives 53 weeks to 2014, and ISO to 2015.
        ({2014: 53, 2015: 51}, [(2015, 52), (2016, 1), (2016, 2)]),
        ({2014: 52, 2015: 51}, [(2015, 52), (2015, 53), (2016, 1)]),
        ({2019: 52, 2020: 52}, [(2020, 53), (2021, 1), (2021, 2)]),
    ],
)
@pytest.mark.parametrize("model", [AR, F("y ~ a + b * cos(WEEK / 8.3)", {"a": 0, "b": 0})])
def test_weeks_run_on_in_their_own_numbering(lengths, expected, model):
    weeks = [(year, week + 1) for year, count in lengths.items() for week in range(count)]
    data = pd.DataFrame(weeks, columns=["YEAR", "WEEK"]).assign(y=noise(len(weeks)))
    fit = cb.fit(model, data)
    assert fit.nobs == len(weeks) - (model is AR)
    assert fit.forecast(3, **QUICK).index.tolist() == expected


@pytest.mark.parametrize("time", [None, "year,period"])
@pytest.mark.parametrize("model", [AR, F("y ~ a", {"a": 0})])
def test_the_thirteenth_period_is_no_month(model, time):
    rows = [(year, f"M{month:02}") for year in (2021, 2022, 2023) for month in range(1, 14)]
    data = pd.DataFrame(rows, columns=["year", "period"]).assign(y=noise(39))
    fit = cb.fit(model, data[::-1], time=time)
    assert_allclose(fit.params, cb.fit(model, data["y"][data["period"] != "M13"].values).params)
    assert fit.forecast(2, **QUICK).index.tolist() == [(2024, "M01"), (2024, "M02")]


FUTURE = pd.Series([3.0, -2.0, 7.0], MONTHS[47:], name="x")


@pytest.mark.parametrize("model", [LINE, LAGGED])
@pytest.mark.parametrize(
    "given",
    [
        FUTURE[::-1].to_frame(),
        FUTURE[::-1].reset_index(),
        {"x": FUTURE.iloc[[1, 2, 0]].rename_axis(None)},
        {"x": FUTURE[::-1].to_period("M")},
        {"x": FUTURE[::-1].to_xarray()},
        {"x": FUTURE.set_axis(FUTURE.index + pd.offsets.MonthEnd())[::-1]},
        {"x": FUTURE.set_axis(FUTURE.index.strftime("%b %Y"))[::-1]},
        {"x": FUTURE.reindex(MONTHS[::-1], fill_value=99.0)},
        {"date": MONTHS[:46:-1], "x": [7, -2, 3]},
        {"x": FUTURE.reset_index(drop=True)},
    ],
)
def test_future_covariates_are_aligned_by_label(model, given):
    fit = cb.fit(model, pd.DataFrame({"x": noise(47, 2), "y": noise(47)}, MONTHS[:47]))
    expected = fit.forecast(3, covariates={"x": [3, -2, 7]}, **QUICK)
    assert_frame_equal(fit.forecast(3, covariates=given, **QUICK), expected)


def test_other_times_than_the_next_serve_only_a_model_without_lags():
    data = pd.DataFrame({"year": range(2000, 2020), "x": noise(20, 2), "y": noise(20)})
    given = {"x": pd.Series([1.0, 2.0], [2030, 2025])}
    assert cb.fit(LINE, data).forecast(2, covariates=given, **QUICK).index.tolist() == [2030, 2025]
    with pytest.raises(OptionError, match="one row for 2020, which is step 1"):
        cb.fit(LAGGED, data).forecast(2, covariates=given)


@pytest.mark.parametrize("columns", [["site", "year", "x"], ["year", "x"], ["site", "x"]])
def test_each_group_gets_its_own_future_rows(columns):
    data = pd.DataFrame({"site": ["b", "a"] * 10, "year": np.arange(4000, 4020) // 2})
    fit = cb.fit(LAGGED, data.assign(x=noise(20, 2), y=noise(20)), group="site")
    future = pd.DataFrame({"site": list("abab"), "year": [2010, 2010, 2011, 2011], "x": range(4)})
    future = future[columns] if "site" in columns else future[columns][::2]
    values = [[1, 3], [0, 2]] if "site" in columns else [0, 2]
    assert_frame_equal(
        fit.forecast(2, covariates=future[::-1] if "year" in columns else future, **QUICK),
        fit.forecast(2, covariates={"x": values}, **QUICK),
    )
    if "site" in columns:
        only = fit.forecast(2, covariates=future[::2], **QUICK)
        assert only.index.tolist() == [("a", 2010), ("a", 2011)]


def test_a_holiday_among_the_future_rows_is_passed_over():
    days = pd.bdate_range("2023-11-01", "2023-12-27", name="date").drop("2023-12-25")
    data = pd.DataFrame({"x": noise(len(days), 2), "y": noise(len(days))}, days)
    table = cb.fit(LAGGED, data[:-3]).forecast(3, covariates=data[["x"]][-3:], **QUICK)
    assert table.index.tolist() == days[-3:].tolist()


def test_the_covariates_of_a_batch_are_aligned_by_label():
    x = pd.Series(noise(47, 2), MONTHS[:47])
    paths = pd.DataFrame(noise((2, 47)), columns=MONTHS[:47])
    fits = [cb.fit_many(LINE, paths, covariates={"x": given}) for given in (x[::-1], x.values)]
    assert_allclose(*(fit["estimate"] for fit in fits))


def test_a_window_is_given_in_the_data_s_calendar():
    data = pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "y": noise(50)})
    assert cb.fit(AR, data, window=((2019, 11), "2020-02")).nobs == 4


def test_a_comparison_of_the_seventeenth_century_is_saved(tmp_path):
    dates = np.arange("1610", "1650", dtype="datetime64[Y]").astype("datetime64[s]")
    comparison = cb.compare(AR, {"date": dates, "y": noise(40)}, methods=["qle"])
    loaded = cb.load(comparison.save(tmp_path / "sunspots.nc"))
    assert str(loaded) == str(comparison)
