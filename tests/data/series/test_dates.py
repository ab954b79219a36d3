import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import clsebayes as cb
from clsebayes.data.series.intake import as_observations
from clsebayes.errors import DataError, OptionError

AR = cb.Model.from_formula("y ~ a + b * y[-1]", {"a": 1, "b": 0.1})
GROWTH = cb.Model.from_formula("y ~ a * exp(b * date)", {"a": 1, "b": 0.01})
DAYS = np.array([0, 3, 4, 10, 17, 19, 30, 41, 47, 60])
DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(DAYS, "D")
SIZES = 5 * np.exp(0.03 * DAYS) + np.random.default_rng(1).normal(0, 0.2, len(DAYS))
EXPECTED = curve_fit(lambda x, a, b: a * np.exp(b * x), DAYS, SIZES, [5, 0.03])[0]


def series(times):
    return pd.DataFrame({"date": times, "y": np.random.default_rng(2).normal(5, 1, len(times))})


@pytest.mark.parametrize(
    "zone", ["Europe/London", "Europe/Paris", "America/New_York", "Australia/Sydney"]
)
@pytest.mark.parametrize(("frequency", "count"), [("B", 300), ("D", 300), ("W", 60), ("MS", 30)])
def test_local_midnights_in_utc(zone, frequency, count):
    local = pd.date_range("2023-03-01", periods=count + 6, freq=frequency, tz=zone)
    for times in (local, local.tz_convert("UTC")):
        fit = cb.fit(AR, series(times[:count]))
        assert fit.nobs == count - 1
        ahead = pd.DatetimeIndex(fit.forecast(6, draws=200, seed=1).index)
        # UTC does not tell when the clocks will next change.
        assert abs(ahead - times[count:]).max() <= pd.Timedelta(hours=int(times is not local))
    text = series(times).to_csv(index=False).encode()
    assert_array_equal(as_observations(cb.read_table(text), responses=["y"]).step, range(count + 6))


def test_steps_of_six_hours_across_a_change_of_clocks():
    local = pd.date_range("2024-03-25", "2024-11-05", freq="6h").tz_localize("Europe/London")
    for times in (local, local.tz_convert("UTC")):
        fit = cb.fit(AR, series(times))
        assert fit.nobs == len(times) - 1
        assert fit.forecast(1, draws=200).index[0] == times[-1] + pd.Timedelta(hours=6)


@pytest.mark.parametrize(
    "form", ["timestamp", "date", "zone", "index", "levels", "text", "nullable"]
)
def test_any_backing_gives_the_same_fit(form):
    pytest.importorskip("pyarrow")
    plain = series(pd.date_range("2024-01-01", periods=30).delete(7))
    text = io.StringIO(plain.to_csv(index=False))
    if form == "nullable":
        data = pd.read_csv(text, dtype_backend="numpy_nullable", parse_dates=["date"])
    elif form in ("text", "date"):
        data = pd.read_csv(
            text, dtype_backend="pyarrow", engine="c" if form == "text" else "pyarrow"
        )
    else:
        zoned = plain.assign(date=plain["date"].dt.tz_localize("UTC"))
        data = (zoned if form == "zone" else plain).convert_dtypes(dtype_backend="pyarrow")
    if form in ("index", "levels"):
        data = (
            data.set_index("date")
            if form == "index"
            else data.assign(site="a").set_index(["site", "date"])
        )
    for model in (AR, GROWTH):
        fit, expected = cb.fit(model, data), cb.fit(model, plain)
        assert fit.nobs == expected.nobs
        assert_allclose(fit.params, expected.params)
    if form != "text":
        assert "2024-01-31" in str(cb.fit(AR, data).forecast(1, draws=200).index[0])


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.tz_localize("Europe/London"),
        DATES.date,
        DATES.to_period("D"),
        DATES.strftime("%d %b %Y"),
        pd.Categorical(DATES),
        DATES - DATES[0],
    ],
    ids=["stamps", "zone", "objects", "periods", "text", "categories", "durations"],
)
def test_a_date_in_a_formula_counts_days(dates):
    fit = cb.fit(GROWTH, pd.DataFrame({"date": dates, "y": SIZES})[::-1])
    assert_allclose(fit.params, EXPECTED, rtol=1e-5)
    assert "The model reads 'date' as days" in str(fit.summary())


def test_dates_count_from_the_same_day_everywhere():
    data = pd.DataFrame({"date": DATES, "y": SIZES})
    fit = cb.fit(GROWTH, [data[5:], data[:5]])
    assert_allclose(fit.params, EXPECTED, rtol=1e-5)
    assert [note for note in fit.notes if "as days" in note] == [
        "The model reads 'date' as days since its first date, 2024-03-01."
    ]
    many = cb.fit_many(GROWTH, [SIZES, SIZES], covariates={"date": DATES})
    assert_allclose(many["estimate"][0], EXPECTED, rtol=1e-5)
    paths = [
        GROWTH.simulate({"a": 5, "b": 0.03}, covariates={"date": x}, seed=1) for x in (DATES, DAYS)
    ]
    assert_array_equal(*paths)

    fit, later = cb.fit(GROWTH, data), pd.to_datetime(["2024-05-10", "2024-05-20"])
    for given in (later, ["2024-05-10", "2024-05-20"], [70, 80]):
        ahead = fit.forecast(2, covariates={"date": given}, seed=1)
        assert list(ahead.index) == list(later)
        assert_allclose(ahead["mean"], EXPECTED[0] * np.exp(EXPECTED[1] * np.array([70, 80])), 0.01)
    with pytest.raises(OptionError, match="numbers and not dates"):
        cb.fit(GROWTH, data.assign(date=DAYS)).forecast(2, covariates={"date": later})


def test_residuals_and_studies_follow_the_dates():
    assert list(cb.fit(GROWTH, {"date": DATES, "y": SIZES}).residuals().index) == list(DATES)
    options = {"n": 10, "replicates": 4, "methods": ["qle"], "workers": 1, "seed": 1}
    found = [
        cb.run_study(GROWTH, {"a": 5, "b": 0.03}, covariates={"date": each}, **options).summary()
        for each in (DATES, DAYS)
    ]
    assert found[0].table.equals(found[1].table)


def test_a_forecast_continues_a_date_that_is_both_time_and_trend():
    model = cb.Model.from_formula("y ~ a + b * y[-1] + c * date", {"a": 1, "b": 0.1, "c": 0})
    data = series(pd.date_range("2024-01-01", periods=30, freq="W"))
    ahead = [
        cb.fit(model, each).forecast(3, seed=1, draws=200).to_numpy()
        for each in (data, data.assign(date=7 * np.arange(30)))
    ]
    assert_allclose(*ahead)


def test_a_doubtful_date_is_not_guessed_for_a_formula():
    with pytest.raises(DataError, match="--dayfirst"):
        cb.fit(GROWTH, {"date": ["01/02/2024", "03/02/2024", "04/05/2024"], "y": [1, 2, 3]})


@pytest.mark.parametrize(
    ("frequency", "spelling", "time"),
    [
        ("MS", "%Y,%m", "column1,column2"),
        ("MS", "%Y %b", "column1,column2"),
        ("MS", "%m,%Y", "column1,column2"),
        ("W", "%G,%V", "column1,column2"),
        ("D", "%Y,%j", "column1,column2"),
        ("D", "%Y,%m,%d", "column1,column2,column3"),
        ("D", "%d,%m,%Y", "column1,column2,column3"),
        ("h", "%Y-%m-%d,%H", "column1,column2"),
    ],
)
def test_the_parts_of_a_date_without_a_header(frequency, spelling, time):
    steps = np.delete(np.arange(70), 20)
    dates = pd.date_range("2022-12-01", periods=70, freq=frequency)[steps].strftime(spelling)
    mark = " " if " " in spelling else ","
    table = cb.read_table(
        "".join(f"{x}{mark}{n}.5\n" for x, n in zip(dates, steps, strict=True)).encode()
    )
    found = as_observations(table, responses=["y"], time=time)
    assert_array_equal(found.step, steps)
    assert_array_equal(found.columns["y"][0], steps + 0.5)
