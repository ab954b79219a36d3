"""Uneven times, and states that meet a gap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import clsebayes as cb
from clsebayes.errors import DataError

F = cb.Model.from_formula
WALK = F("y ~ drift + y[-1]", {"drift": 0})
SIR = F(
    "y ~ I",
    {"beta": 0.45, "gamma": 0.15},
    states={
        "new": "beta * (1 - 0.5 * lockdown) * S[-1] * I[-1] / 1000",
        "S": "S[-1] - new",
        "I": "I[-1] + new - gamma * I[-1]",
    },
    presample={"S": 995, "I": 5},
)


@pytest.mark.parametrize("apart", [(2, 3, 5), (4, 5), (2, 7), (1, 3, 3, 4, 5)])
@pytest.mark.parametrize("dated", [False, True])
def test_uneven_surveys_are_fitted_as_with_the_other_years_blank(apart, dated):
    years = 1900 + np.cumsum(np.resize(apart, 30))
    every = np.arange(years[0], years[-1] + 1)
    rng = np.random.default_rng(1)
    walk = pd.Series(np.cumsum(rng.normal(0.5, 1, len(every))), every).rename_axis("year")
    surveys = walk[years] + rng.normal(0, 0.3, len(years))
    model = cb.models.state_space(WALK, 0.09)
    expected = cb.fit(model, surveys.reindex(walk.index))
    if dated:
        surveys.index = pd.to_datetime([f"{year}-06-01" for year in years])
    fit = cb.fit(model, surveys)
    assert_frame_equal(fit.conf_int(kind="wald"), expected.conf_int(kind="wald"))
    assert_allclose(fit.states, expected.states)
    assert_allclose(*(each.forecast(2, draws=200, seed=1) for each in (fit, expected)))
    times = fit.states.index.append(fit.forecast(draws=200).index)
    assert list(times.year if dated else times) == [*every, years[-1] + 1]


def test_a_model_that_needs_neighbours_is_sent_to_state_space():
    with pytest.raises(DataError, match=r"state_space.* at steps of 1\."):
        cb.fit(WALK, {"year": [1990, 1992, 1995, 2000, 2002], "y": [1, 2, 4, 5, 7]})


def test_a_state_that_follows_from_its_start_needs_its_covariate_on_every_day():
    truth, lockdown = {"beta": 0.5, "gamma": 0.2}, np.arange(60) >= 15
    data = SIR.simulate(truth | {"dispersion": 1e-4}, covariates={"lockdown": lockdown}, seed=1)
    data = pd.DataFrame({"day": range(60), "lockdown": lockdown * 1.0, "y": data["y"].values})
    for gappy in (data.drop(20), data.assign(lockdown=data["lockdown"].drop(20))):
        with pytest.raises(DataError, match=r"needs 'lockdown' at every step.*\(day 19\)"):
            cb.fit(SIR, gappy)
    assert_allclose(cb.fit(SIR, data.assign(y=data["y"].drop(20))).params, [0.5, 0.2], rtol=1e-3)


@pytest.mark.parametrize("added", ["x", "y[-1]"])
def test_a_running_total_does_not_start_again(added):
    model = F("y ~ a * total", {"a": 1}, states={"total": f"total[-1] + {added}"})
    with pytest.raises(DataError, match=f"'total' needs '{added[0]}' at every step"):
        cb.fit(model, {"t": [1, 2, 3, 5, 6, 7], "x": [1, 0, 2, 1, 3, 1], "y": [1, 1, 3, 5, 8, 9]})


def test_a_state_reads_the_season_in_a_gap_and_is_forecast_from_its_start():
    months = pd.date_range("1990-01-01", periods=303, freq="MS")
    model = F("y ~ S", {"b": 1}, states={"S": "S[-1] + b * month"}, presample={"S": 0})
    total = np.cumsum(months.month)
    y = 2 * total + np.random.default_rng(1).normal(0, 1, 303)
    data = pd.DataFrame({"year": months.year, "month": months.month, "y": y})[:300].drop([5, 280])
    fit = cb.fit(model, data)
    seen = total[data.index].to_numpy(float)
    assert fit.params["b"] == pytest.approx(seen @ data["y"] / (seen @ seen))
    assert_allclose(fit.forecast(3, draws=200, seed=1)["mean"], fit.params["b"] * total[300:])


def test_a_list_of_series_has_one_step_as_groups_do():
    y = np.random.default_rng(1).normal(size=20)
    data = pd.DataFrame(
        {"year": [*range(10), *range(0, 20, 2)], "y": y, "site": [0] * 10 + [1] * 10}
    )
    parts = [rows.drop(columns="site") for _, rows in data.groupby("site")]
    assert cb.fit(WALK, parts).nobs == cb.fit(WALK, data, group="site").nobs == 9
